"""The defaults that several public functions and the command share."""

ALPHA = 0.01
MAX_COMPONENTS = 20
N_CHAINS = 4
N_DRAWS = 1000
"""Draws a chain, for the calls that draw a fixed number."""
