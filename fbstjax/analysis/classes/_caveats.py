"""What else than groups a family's components may describe, and what a table cannot show."""

import math
from collections.abc import Iterator

import numpy as np

from fbstjax import _rules as rules
from fbstjax.analysis.classes._model import ClassModel
from fbstjax.analysis.results._display import count
from fbstjax.core._asymptotics import chi_square_quantile
from fbstjax.engine._tree import Tree

SPREADS = np.geomspace(1e-3, 1e4, 57)
"""The variances that are tried for a factor on each unit's rate."""


def is_identified(n_levels: list[int], m: int) -> bool:
    """Whether the table's probabilities determine those of m classes, at a random point."""
    sizes = [size for size in n_levels if size > 1]
    free = m * (1 + sum(sizes) - len(sizes)) - 1
    if m == 1 or len(sizes) >= 2 * math.ceil(math.log2(m)) + 1:  # Allman, Matias and Rhodes, 2009
        return True
    if free >= math.prod(sizes) or free > 500:
        return free < math.prod(sizes) and len(sizes) > 2
    rng = np.random.default_rng(0)
    cells = np.transpose([rng.integers(size, size=20 * free) for size in sizes])
    shares = [rng.dirichlet(np.full(size, 2.0), m) for size in sizes]
    pairs = list(zip(shares, cells.T, strict=True))
    joint = np.prod([own[:, column] for own, column in pairs], axis=0).T
    posterior = joint / joint.sum(1, keepdims=True)
    scores = [posterior[:, 1:] - 1 / m]
    for own, column in pairs:
        residuals = (column[:, None, None] == np.arange(1, own.shape[1])) - own[None, :, 1:]
        scores.append((posterior[..., None] * residuals).reshape(len(cells), -1))
    return bool(np.linalg.matrix_rank(np.hstack(scores)) == free)


def _about_identification(model: ClassModel) -> Iterator[str]:
    design, m = model._design, len(model.weights)
    if design.family != "categorical" or design.subject is not None:
        return
    sizes = [len(levels or ()) for levels in design.levels]
    if not is_identified(sizes, m):
        yield (
            f"These columns cannot identify {m} classes: other profiles would fit exactly as well. "
            "Add columns, or fit fewer with n_components= (--components)."
        )
    elif not is_identified(sizes, m + 1):
        classes = count(m, "class", "es")
        yield f"These columns cannot identify more than {classes}, so there may be more."


def _with_gamma_rates(counts: np.ndarray, means: np.ndarray) -> float:
    """What totals gain in log-likelihood if each has a gamma factor on its Poisson mean."""
    from scipy.special import gammaln

    pairs, repeats = np.unique(counts + 1j * means, return_counts=True)
    (y, mean), r = (pairs.real, pairs.imag), 1 / SPREADS[:, None]
    each = gammaln(r + y) - gammaln(r) - y * np.log(r + mean) - r * np.log1p(mean / r) + mean
    return float((each @ repeats).max())


def _about_dispersion(
    model: ClassModel, one: ClassModel, x: np.ndarray, tree: Tree
) -> Iterator[str]:
    """Whether a spread of rates does as well, at the price of a choice of structure."""
    design, gain = model._design, model.log_likelihood - one.log_likelihood
    needed, units = (
        gain - rules.PENALTY * (model.n_parameters - one.n_parameters - 1),
        design.units(x),
    )
    if design.response:
        counts, means = (
            units[..., :1],
            np.exp(one._numbers[:, 0] + units[..., 2:] @ one._numbers[:, 1:].T),
        )
    else:
        counts, means = units, one._numbers[0] + 0 * units
    counts, means = np.nansum(counts, axis=1), np.nansum(means, axis=1)
    apart = sum(map(_with_gamma_rates, counts.T, means.T)) - rules.PENALTY * (len(counts.T) - 1)
    if max(apart, _with_gamma_rates(counts.sum(1), means.sum(1))) >= needed:
        who = "rates vary smoothly" if design.subject is None else "subjects merely differ in level"
        yield (
            f"One population whose {who} (a negative binomial) fits about as well, so the "
            "components may describe overdispersion, and not separate groups."
        )
    elif not design.response and np.nanmax(tree.overlaps) > rules.BLEND:
        yield "Some components overlap much, and may describe overdispersion within one group."


def _about_levels(model: ClassModel, n_rows: int) -> Iterator[str]:
    """Whether what parts the subjects is their level, and not their slopes."""
    slopes, (within, between) = model._numbers[:, 1:-2], np.exp(2 * model._numbers.T[-2:])
    if len(slopes) == 1 and between[0] > within[0]:
        yield (
            "The subjects merely differ in level. Their levels vary smoothly about one line, as "
            "'sd of levels' says, which is not counted as groups."
        )
    elif len(slopes) > 1 and slopes.size:
        precisions = n_rows * model.weights / within
        offsets = slopes - np.average(slopes, axis=0, weights=precisions)
        if precisions @ np.square(offsets).sum(1) < chi_square_quantile(1e-3, offsets[1:].size):
            yield (
                "The groups have about the same slopes, so their subjects merely differ in level "
                "or in scatter. One population with skewed levels would look the same."
            )


def about_family(model: ClassModel, one: ClassModel, x: np.ndarray, tree: Tree) -> Iterator[str]:
    """`one` is the fit of a single component."""
    design = model._design
    yield from _about_identification(model)
    if design.family == "poisson" and len(model.weights) > 1:
        yield from _about_dispersion(model, one, x, tree)
    if design.family == "gaussian" and design.subject is not None:
        yield from _about_levels(model, len(x))
