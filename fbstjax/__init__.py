"""The Full Bayesian Significance Test for mixtures, in JAX."""
