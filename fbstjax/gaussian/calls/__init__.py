"""The public pure functions for Gaussian mixtures."""
