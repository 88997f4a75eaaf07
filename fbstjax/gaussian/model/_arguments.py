"""The arguments that name a model, checked before anything is traced."""

import numbers
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from fbstjax._errors import InputError
from fbstjax.core._marks import Marks
from fbstjax.gaussian.model._conjugate import Natural
from fbstjax.gaussian.model._covariance import KINDS, check_covariance
from fbstjax.gaussian.model._data import Data, Reading, prepare
from fbstjax.gaussian.model._priors import FITTED_NAMES, PRIOR_NAMES, base_prior
from fbstjax.gaussian.model._scale import POWERS
from fbstjax.gaussian.model._types import Model, Prior

MOST_MARKED = 30
"""Columns, with errors or limits. Each row then costs the cube of their number."""


class Names(NamedTuple):
    """The names that pick a compiled program. The values of a "custom" prior are traced."""

    prior: str
    covariance: str

    def set_up(
        self,
        x: Array,
        custom: Prior | None,
        slots: int,
        n_rows: ArrayLike | None = None,
        reading: Reading | None = None,
        most_missing: int = 0,
    ) -> tuple[Data, Natural]:
        """The data as the kernels want it, and the prior before any fit."""
        data = prepare(x, n_rows, KINDS[self.covariance].diagonal, reading, most_missing)
        return data, base_prior(custom or self.prior, data, slots, self.covariance)


def refuse_models(name: str, *arguments: object) -> None:
    if any(isinstance(argument, Model) for argument in arguments):
        raise InputError(
            f"{name} takes a Mixture of normal components, not a Model. Pass model.mixture, with "
            "rows on its scale; or use fb.pure.refit and fb.pure.draws, which keep scales and tails"
        )


def check_prior_name(prior: object) -> str:
    if not isinstance(prior, str) or prior not in PRIOR_NAMES:
        raise InputError(f"prior must be a Prior or one of {', '.join(PRIOR_NAMES)}, not {prior!r}")
    return prior


def check_scale(scale: Any, d: int) -> str | tuple[str, ...]:
    """ "auto", or a name for each column."""
    if isinstance(scale, str) and scale == "auto":
        return scale
    names = [scale] * d if isinstance(scale, str) or not isinstance(scale, Iterable) else [*scale]
    if len(names) != d or not all(isinstance(name, str) and name in POWERS for name in names):
        raise InputError(
            f"scale must be auto, or one of {', '.join(POWERS)} for all columns or for each of "
            f"the {d}, not {scale!r}"
        )
    return tuple(map(str, names))


def check_tails(tails: Any) -> str | float:
    """ "auto", "normal" or a finite ν."""
    if isinstance(tails, str) and tails in ("auto", "normal"):
        return tails
    if isinstance(tails, bool) or not isinstance(tails, numbers.Real) or not float(tails) >= 1:
        raise InputError(
            f"tails must be auto, normal, or degrees of freedom of at least 1, not {tails!r}"
        )
    return float(tails) if float(tails) < 1e6 else "normal"


def split_model(prior: str | Prior, covariance: str = "full") -> tuple[Names, Prior | None]:
    """The arguments as their static names and their traced values."""
    if covariance == "auto":
        raise InputError(
            "covariance='auto' needs a calibrated test, such as fb.select or fb.decide"
        )
    check_covariance(covariance)
    if isinstance(prior, Prior):
        return Names("custom", covariance), Prior(*(jnp.asarray(field) for field in prior))
    return Names(check_prior_name(prior), covariance), None


def split_fixed_model(prior: str | Prior, covariance: str = "full") -> tuple[Names, Prior | None]:
    """The same for functions that run no search, and so cannot work out a fitted prior."""
    model, custom = split_model(prior, covariance)
    if model.prior in FITTED_NAMES:
        raise InputError(
            f"the {model.prior} prior comes from a search, which this function does not run: "
            f"pass prior=fb.{model.prior}_prior(key, x, n_components)"
        )
    return model, custom


def suited_to(marks: Marks, d: int, scale: Any, tails: Any) -> tuple[Any, Any]:
    """The scale and the tails that errors and limits leave open. Any others are refused."""
    if not marks.of_cells:
        return scale, tails
    name = "censored cells" if marks.errors is None else "errors="
    if d > MOST_MARKED:
        raise InputError(f"a fit with {name} takes at most {MOST_MARKED} columns, not {d}")
    if tails is not None and check_tails(tails) not in ("auto", "normal"):
        raise InputError(f"tails={tails!r} cannot be combined with {name}; only 'normal' can")
    if marks.errors is None:
        return scale, "normal"
    names = scale.values() if isinstance(scale, Mapping) else np.ravel(scale).tolist()
    if set(names) - {None, "auto", "linear"}:
        raise InputError(
            f"scale={scale!r} cannot be combined with errors=. Take the logarithms yourself, and "
            "give their errors"
        )
    return "linear", "normal"
