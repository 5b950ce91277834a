"""Private rules that an estimator runs around the user's rule."""
