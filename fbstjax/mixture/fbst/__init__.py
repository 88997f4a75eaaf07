"""The test: the peak f* on the hypothesis, and the posterior mass above it."""
