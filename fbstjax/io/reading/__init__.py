"""The steps from a file's bytes to a `Table`, which `_read.py` puts in order."""
