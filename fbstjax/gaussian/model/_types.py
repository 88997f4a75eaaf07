"""The public containers. They are plain pytrees and validate nothing."""

from typing import Any, NamedTuple

from jax.typing import ArrayLike


class Mixture(NamedTuple):
    """A Gaussian mixture of m components in d dimensions, in the units of the data.

    The pure functions return JAX arrays in it, and the eager ones NumPy arrays.

    Attributes:
        weights: Shape (m,), summing to 1 (the papers' w).
        means: Shape (m, d) (b).
        covariances: Shape (m, d, d) (R⁻¹).
    """

    weights: Any
    means: Any
    covariances: Any


class Prior(NamedTuple):
    """A Dirichlet-Normal-Wishart prior, in the units of the data.

    Any field may have a leading axis of length m, to differ by component. Sampling and
    fitting allow that; the test does not.

    Attributes:
        concentration: The Dirichlet parameter (the papers' ẏ).
        mean_precision: How many rows the prior mean is worth (ṅ).
        mean: The prior mean, shape (d,) (u̇).
        degrees_of_freedom: Of the Wishart distribution of each precision (ė).
        scatter: The inverse of the Wishart's scale matrix, shape (d, d) (Ṡ).
    """

    concentration: ArrayLike
    mean_precision: ArrayLike
    mean: ArrayLike
    degrees_of_freedom: ArrayLike
    scatter: ArrayLike


class Model(NamedTuple):
    """A whole fit: normal or Student's t components, on a scale for each column.

    Attributes:
        mixture: The components on the fitted scale. With finite `tails` its `covariances` are the
            scale matrices of t distributions.
        powers: Shape (d,): 1 for a column as recorded, 0.5 for its square root, 0 for its log.
        floors: Shape (d,): the value below which a root or a log goes on as a straight line.
        tails: The degrees of freedom ν, or infinity for normal components.
    """

    mixture: Mixture
    powers: Any
    floors: Any
    tails: Any
