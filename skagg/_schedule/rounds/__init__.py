"""The scheduler of the aggregators: each round's outcomes come after a fixed delay."""
