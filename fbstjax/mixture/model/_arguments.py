"""The `prior=` and `covariance=` of the pure functions, checked before anything is traced."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from fbstjax._errors import InputError
from fbstjax.mixture.model._conjugate import Natural
from fbstjax.mixture.model._covariance import KINDS, check_covariance
from fbstjax.mixture.model._data import Data, prepare
from fbstjax.mixture.model._priors import FITTED_NAMES, PRIOR_NAMES, base_prior
from fbstjax.mixture.model._types import Prior


class Model(NamedTuple):
    """The names that pick a compiled program. The values of a "custom" prior are traced."""

    prior: str
    covariance: str

    def set_up(
        self, x: Array, custom: Prior | None, slots: int, n_rows: ArrayLike | None = None
    ) -> tuple[Data, Natural]:
        """The data as the kernels want it, and the prior before any fit."""
        data = prepare(x, n_rows, squares_only=KINDS[self.covariance].diagonal)
        return data, base_prior(custom or self.prior, data, slots, self.covariance)


def check_prior_name(prior: object) -> str:
    if not isinstance(prior, str) or prior not in PRIOR_NAMES:
        raise InputError(f"prior must be a Prior or one of {', '.join(PRIOR_NAMES)}, not {prior!r}")
    return prior


def split_model(prior: str | Prior, covariance: str = "full") -> tuple[Model, Prior | None]:
    """The arguments as their static names and their traced values."""
    if covariance == "auto":
        raise InputError(
            "covariance='auto' needs a calibrated test, such as fb.select or fb.decide"
        )
    check_covariance(covariance)
    if isinstance(prior, Prior):
        return Model("custom", covariance), Prior(*(jnp.asarray(field) for field in prior))
    return Model(check_prior_name(prior), covariance), None


def split_fixed_model(prior: str | Prior, covariance: str = "full") -> tuple[Model, Prior | None]:
    """The same for functions that run no search, and so cannot work out a fitted prior."""
    model, custom = split_model(prior, covariance)
    if model.prior in FITTED_NAMES:
        raise InputError(
            f"the {model.prior} prior comes from a search, which this function does not run: "
            f"pass prior=fb.{model.prior}_prior(key, x, n_components)"
        )
    return model, custom
