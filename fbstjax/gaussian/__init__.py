"""The family of normal and Student's t components, and all else that is Gaussian."""
