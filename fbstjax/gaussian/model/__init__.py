"""The posterior: parameters, data, covariance structures, priors and densities."""
