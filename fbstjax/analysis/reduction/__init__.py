"""Fewer columns to fit, chosen without labels, and the way back to the user's columns."""
