"""Selections built round a known model, so that no fit has to compile."""

from dataclasses import replace

import numpy as np

import fbstjax as fb
from fbstjax.analysis.results import _caveats, _predict
from tests.helpers import ROOT, draw_rows


def model_of(means, weights=None, widths=1.0, powers=1.0, tails=np.inf):
    """Round components."""
    means = np.array(means, float).reshape(len(means), -1)
    m, d = means.shape
    weights = np.ones(m) if weights is None else np.array(weights, float)
    covariances = (np.ones(m) * np.square(widths))[:, None, None] * np.eye(d)
    mixture = fb.Mixture(weights / weights.sum(), means, covariances)
    return fb.Model(mixture, np.ones(d) * powers, np.full(d, 1e-9), tails)


def rows_of(model, n):
    """Normal rows, whatever the tails."""
    y = draw_rows(np.random.default_rng(0), model.mixture, n)
    return np.where(
        model.powers == 1, y, np.where(model.powers == 0, np.exp(y.clip(max=99)), y * y)
    )


def built(model, x, rival=None, columns=None, **fields):
    """As if the last test had accepted `model`: narrowly, if it has a `rival`."""
    old, larger = fb.load(ROOT / "tests/fixtures/pickle-0.2.0/Selection.json"), rival or model
    columns = columns or tuple(f"x{j}" for j in range(x.shape[1]))
    last = replace(
        old.tests[-1],
        columns=columns,
        rejected=False,
        clear=rival is None,
        n_components=len(model.mixture.weights) + 1,
        null_fit=_predict.summary(model, x),
        fit=_predict.summary(larger, x),
        _models=(model, larger),
    )
    result = replace(
        old,
        tests=(last,),
        data=x,
        n_rows=len(x),
        columns=columns,
        rounding=None,
        _named=False,
        _joined=None,
    )
    result = replace(result, **fields)._grouped()
    return replace(result, warnings=_caveats.with_doubt((), result._tally()))
