"""A forecast hub's files, configuration, series and outcomes."""
