"""The private candidates that the default rule is made of."""
