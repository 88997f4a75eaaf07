"""The eager layer: checked inputs, decisions, batches and result objects."""
