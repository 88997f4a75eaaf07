"""The eager calls for the families other than the Gaussian, written once for all of them."""
