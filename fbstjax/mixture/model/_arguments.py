"""The `prior=` argument of the public pure functions, checked before anything is traced."""

import jax.numpy as jnp

from fbstjax._errors import InputError
from fbstjax.mixture.model._priors import PRIOR_NAMES
from fbstjax.mixture.model._types import Prior


def split_prior(prior: str | Prior) -> tuple[str, Prior | None]:
    """A `prior=` argument as its static name and its traced values."""
    if isinstance(prior, Prior):
        return "custom", Prior(*(jnp.asarray(field) for field in prior))
    if not isinstance(prior, str) or prior not in PRIOR_NAMES:
        raise InputError(f"prior must be a Prior or one of {', '.join(PRIOR_NAMES)}, not {prior!r}")
    return prior, None


def split_fixed_prior(prior: str | Prior) -> tuple[str, Prior | None]:
    """The same for functions that run no search, and so cannot work out the adaptive prior."""
    name, custom = split_prior(prior)
    if name == "adaptive":
        raise InputError(
            "the adaptive prior comes from a search, which this function does not run: "
            "pass prior=fb.adaptive_prior(key, x, n_components)"
        )
    return name, custom
