"""Questions that take many tests to answer."""
