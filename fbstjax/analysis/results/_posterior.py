"""Draws from the posterior of a chosen fit, in the user's units."""

import jax
import numpy as np

from fbstjax._errors import NumericalError
from fbstjax.analysis.results import _predict
from fbstjax.analysis.results._caveats import about_mixing, failure
from fbstjax.analysis.results._groups import Groups
from fbstjax.analysis.results._moments import drawn_moments
from fbstjax.analysis.run._context import in_float64
from fbstjax.analysis.run._seeds import key_of
from fbstjax.engine._tree import STRAY
from fbstjax.gaussian.calls._relabel import relabel
from fbstjax.gaussian.calls._sample import gibbs_from_fit
from fbstjax.gaussian.model._data import Reading
from fbstjax.gaussian.model._rows import scale_of
from fbstjax.gaussian.model._tails import tails_of
from fbstjax.gaussian.model._types import Mixture, Model, Prior


def draw(
    seed: int,
    x: _predict.Rows,
    steps: np.ndarray,
    model: Model,
    summary: Mixture,
    prior: Prior,
    covariance: str,
    n_chains: int,
    n_draws: int,
) -> tuple[Mixture, np.ndarray, str | None]:
    """Mixtures with leading axes (chains, draws), matched to the fit's components, log f, and a
    warning if the chains have mixed poorly."""
    if not (plain := _predict.is_plain(model)):  # As in `summary`, strays take no part.
        x = x[Groups(model, np.arange(len(summary.weights)), len(x)).labels(x) != STRAY]
    marks, x = _predict.marks_on(x), np.asarray(x)
    most_missing, reading = int(np.isnan(x).sum(1).max()), None
    if most_missing or steps.any() or not (plain and marks.plain):
        reading = Reading(scale_of(model), steps, tails_of(model.tails, x.shape[1], float), marks)
    with in_float64():
        chains = gibbs_from_fit(
            key_of(seed),
            x,
            reading,
            most_missing,
            model.mixture,
            prior,
            covariance,
            n_chains,
            n_draws,
        )
        if reason := failure(int(chains.status)):
            raise NumericalError(f"the posterior cannot be sampled: {reason}")
        draws = jax.device_get(relabel(chains.draws.mixture, model.mixture))
    mixture = draws if plain else drawn_moments(seed, model, summary, draws, x)
    return mixture, np.asarray(chains.draws.log_posterior), about_mixing(draws)
