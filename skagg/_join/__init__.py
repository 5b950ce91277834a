"""Other libraries' forecasts, read as they write them and joined into one frame."""
