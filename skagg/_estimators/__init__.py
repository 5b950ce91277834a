"""The public estimators: from a call's arguments to rows, and back."""
