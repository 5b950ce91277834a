"""The record of what a model has issued, and all the tables that are read from it."""
