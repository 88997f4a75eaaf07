"""One pass over the data, and the EM and Gibbs steps built on it."""
