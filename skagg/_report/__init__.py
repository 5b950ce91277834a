"""What a model tells of itself: its history, summaries and intervals."""
