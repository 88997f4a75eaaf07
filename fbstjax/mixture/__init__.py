"""The pure Gaussian mixture: one dataset and one start, batched by `vmap`."""
