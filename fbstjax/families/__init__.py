"""Families of components other than the Gaussian."""
