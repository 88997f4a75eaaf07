"""The search, the test and the sequence of tests. They know a component only by its `Family`."""
