"""What is computed from the experts' forecasts, apart from when it is computed.

A model is an immutable value: some rules with what they have learnt, and a
function that joins their results. `base.py` has the protocol that all of them follow.
"""
