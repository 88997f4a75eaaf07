"""What a single component can and cannot rule out."""

import math

import numpy as np
from numpy.polynomial import hermite_e

from fbstjax import _rules as rules
from fbstjax.analysis.results._decision import Decision


def least_separation(test: Decision) -> float:
    """The deviations between two equal normal groups at which the test would mostly find them.

    There their expected gain over one normal is the gap that the test needs.
    """
    assert test.replicates is not None
    scores, weights = hermite_e.hermegauss(60)
    half = np.linspace(0, 15, 601)[:, None]
    doubt = np.logaddexp(0, -2 * half * (half + scores)) @ weights / weights.sum()
    gains = np.log1p(np.square(half[:, 0])) / 2 - math.log(2) + doubt
    return float(np.interp(test.replicates.critical / test.n_rows, gains, 2 * half[:, 0]))


def about_one_component(test: Decision) -> list[str]:
    if not test.replicates or test.rejected or (apart := least_separation(test)) <= rules.BLENDED:
        return []
    return [
        f"That is no proof of one group: {test.n_rows:,} rows could not show more, unless two "
        f"groups of equal size lay about {apart:.1f} standard deviations apart or further."
    ]
