"""Gaps filled in from a fit."""
