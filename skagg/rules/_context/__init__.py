"""Weights and corrections that depend on a row's context."""
