"""The search for the posterior's modes, one component at a time."""
