"""Accuracy studies and speed benchmarks. Each writes its table into docs/."""
