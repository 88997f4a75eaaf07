"""Critical levels: how an e-value becomes a verdict."""
