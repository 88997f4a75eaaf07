"""Posterior draws for ArviZ."""

from typing import Any

import numpy as np

from fbstjax._errors import InputError, import_extra
from fbstjax.analysis.inputs._table import default_names
from fbstjax.analysis.results._intervals import Posterior
from fbstjax.analysis.results._selection import Selection
from fbstjax.gaussian.calls._sample import Chains, Draw


def to_arviz(source: Selection | Posterior | Chains) -> Any:
    """Draws as ArviZ data, with `weights`, `means` and `covariances`, and log f as `lp`.

    A `Selection` is sampled by its `posterior` method, whose draws are relabelled. The `Chains`
    of `gibbs` are exported as they are.
    """
    arviz = import_extra("arviz", "arviz", "Exporting draws")
    if isinstance(source, Selection):
        source = source.posterior()
    elif isinstance(source, Chains) and isinstance(source.draws, Draw):
        mixture = source.draws.mixture
        source = Posterior(
            mixture, np.asarray(source.draws.log_posterior), default_names(mixture.means.shape[-1])
        )
    if not isinstance(source, Posterior):
        raise InputError("to_arviz takes a Selection, a Posterior, or Chains that kept whole draws")
    groups = {
        "posterior": {name: np.asarray(field) for name, field in source.mixture._asdict().items()},
        "sample_stats": {"lp": np.asarray(source.log_posterior)},
    }
    labels = {
        "coords": {"column": list(source.columns), "other_column": list(source.columns)},
        "dims": {
            "weights": ["component"],
            "means": ["component", "column"],
            "covariances": ["component", "column", "other_column"],
        },
    }
    # ArviZ 1 takes the groups as one mapping.
    if arviz.__version__.startswith("0."):
        return arviz.from_dict(**groups, **labels)
    return arviz.from_dict(groups, **labels)
