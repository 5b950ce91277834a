"""What an aggregator has learnt, as immutable values.

Learning returns a new value and leaves the old one alone. An estimator swaps the two
in one assignment, so a call that fails or is interrupted changes nothing.
"""
