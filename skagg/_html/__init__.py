"""The report: one HTML file, made from an estimator's public tables and plots."""
