"""Rows of cells as files that a spreadsheet opens, with every value as it was."""
