"""What the eager functions return, and how it prints."""
