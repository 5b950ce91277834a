"""What only old files need. Nothing here is imported until one is opened."""
