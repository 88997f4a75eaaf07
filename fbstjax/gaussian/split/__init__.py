"""The family's own ways to cut a component in two."""
