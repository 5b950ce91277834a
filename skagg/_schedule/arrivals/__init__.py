"""The scheduler of the combiner: each forecast waits until its own outcome arrives.

The distinct cutoffs are numbered as *rounds*, in the order in which they were issued.
"""
