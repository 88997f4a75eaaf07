"""A user's data as a checked table of numbers."""
