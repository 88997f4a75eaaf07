"""A whole analysis as one file, for a reader who has no Python."""
