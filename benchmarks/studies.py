"""The default procedure beside its peers: `python -m benchmarks.studies [name ...]`.

Each study returns the limits that it missed. The defaults were tuned on other seeds than these.
"""

from collections.abc import Sequence
from functools import partial
from itertools import product
from typing import Any, NamedTuple

import numpy as np
from sklearn.datasets import load_wine
from sklearn.metrics import adjusted_rand_score
from sklearn.mixture import GaussianMixture

import fbstjax as fb
from benchmarks.shared import (
    DESIGNS,
    HERE,
    SIDES,
    Answer,
    above,
    design_data,
    each,
    mclust,
    publish,
    rscript,
    run_named,
    simulate,
)
from benchmarks.suite import SHAPES, Case, cases

PAGE = "accuracy.md"
SEED = 2030
FEW_DRAWS = {"n_draws": 4}
"""Draws change no calibrated verdict, so the studies spare them."""
CLOSE = ("faithful",)
"""Designs on which 100 alternative datasets cannot tell whether the power is within its limit."""


class Found(NamedTuple):
    n_components: int
    n_groups: int
    labels: np.ndarray
    groups: np.ndarray
    unsure: bool
    covariance: str


def _select(seed: int, x: np.ndarray, covariance: str = "auto") -> Found:
    r = fb.select(seed, x, covariance=covariance, **FEW_DRAWS)
    return Found(r.n_components, r.n_groups, r.labels, r.groups, "(unsure)" in str(r), r.covariance)


def _ours(name: str, xs: Sequence[np.ndarray], first_seed: int = 0) -> list[Found]:
    return each(name, _select, enumerate(xs, first_seed))


def _mclust(name: str, xs: Sequence[np.ndarray]) -> list[Answer]:
    parts = [(xs[start : start + 10],) for start in range(0, len(xs), 10)]
    return [answer for part in each(f"mclust-{name}", mclust, parts, False) for answer in part]


def _scikit_learn(x: np.ndarray) -> int:
    fits = (
        GaussianMixture(m, covariance_type=kind, random_state=0).fit(x)
        for m, kind in product(range(1, 10), ("full", "tied", "diag", "spherical"))
    )
    return min(fits, key=lambda fit: fit.bic(x)).n_components


def _by_shape(hits: Sequence[bool]) -> np.ndarray:
    """The share overall, then for each shape."""
    return np.r_[np.mean(hits), np.reshape(hits, (len(SHAPES), -1)).mean(axis=1)]


def _right(chosen: Sequence[int], truths: Sequence[Case]) -> np.ndarray:
    return _by_shape([m == case.n_groups for m, case in zip(chosen, truths, strict=True)])


def _publish_shares(name: str, first: str, rows: dict[str, np.ndarray]) -> None:
    header = [first, "all", *(f"{n}×{d}" for n, d in SHAPES)]
    cells = [[label, f"**{s[0]:.3f}**", *(f"{v:.2f}" for v in s[1:])] for label, s in rows.items()]
    publish(PAGE, name, header, cells)


def suite() -> list[str]:
    truths = list(cases(SEED, per_cell=20))
    xs, half = [case.x for case in truths], truths[::2]
    ours = _ours("suite", xs)
    smallest = [(i, c.x, c.structure.replace("proportional", "full")) for i, c in enumerate(truths)]
    told = each("told", _select, smallest)
    full = each("full", _select, [(i, case.x, "full") for i, case in enumerate(half)])
    again = _ours("again", xs[::2], 10_000)
    peer = each("scikit-learn", _scikit_learn, [(x,) for x in xs[::2]], ours=False)
    same = [a.n_components == b.n_components for a, b in zip(ours[::2], again, strict=True)]
    rows = {
        "`fb.select(key, x)`": _right([found.n_components for found in ours], truths),
        "`Mclust(x)`": _right([answer.n_components for answer in _mclust("suite", xs)], truths),
        "scikit-learn's BIC †": _right(peer, half),
        "fbstjax, told the structure": _right([found.n_components for found in told], truths),
        'fbstjax, `covariance="full"` †': _right([found.n_components for found in full], half),
        "fbstjax, `n_groups`": _right([found.n_groups for found in ours], truths),
        "*Marked (unsure)*": _by_shape([found.unsure for found in ours]),
        "*Two keys agree* †": _by_shape(same),
    }
    _publish_shares("suite", "exactly right", rows)
    default, theirs, _, informed, _, joined, unsure, agree = rows.values()
    limits = {
        "ahead of Mclust": default[0] > theirs[0],
        "within 5 points of it in each shape": (default >= theirs - 0.05 - 1e-9).all(),
        "91% right": default[0] >= 0.91,
        "95% right, told the structure": informed[0] >= 0.95,
        "groups within 3 points": joined[0] >= default[0] - 0.03,
        "8% unsure": unsure[0] <= 0.08,
        "96% agreement": agree[0] >= 0.96,
    }
    return [f"suite: {name}" for name, met in limits.items() if not met]


def groups() -> list[str]:
    rows, misses = {}, []
    for name, spoil, limit in (
        ("t₅ groups", {"tails": 5}, 0.8),
        ("2% wild rows", {"outliers": 0.02}, 0.85),
    ):
        truths = list(cases(SEED + 1, per_cell=10, **spoil))
        xs, key = [case.x for case in truths], next(iter(spoil))
        ours, theirs = _ours(key, xs), _mclust(key, xs[::2])
        rows[f"{name}: `n_groups`"] = joined = _right([found.n_groups for found in ours], truths)
        rows[f"{name}: `n_components`"] = _right([found.n_components for found in ours], truths)
        rows[f"{name}: `Mclust(x)` †"] = _right([a.n_components for a in theirs], truths[::2])
        misses += [f"groups, {name}: {joined[0]:.3f}"] * int(joined[0] < limit)
    _publish_shares("groups", "exactly right", rows)
    return misses


def _answers(
    rng: np.random.Generator, centres: Sequence[float], spread: float, d: int
) -> np.ndarray:
    """300 people on d five-point items, which correlate by up to 0.5 in a population."""
    shared = rng.uniform(0, 0.5)
    noise = shared**0.5 * rng.normal(size=(300, 1)) + (1 - shared) ** 0.5 * rng.normal(
        size=(300, d)
    )
    return (rng.choice(centres, (300, 1)) + spread * noise).round().clip(1, 5)


def shapes() -> list[str]:
    rng = np.random.default_rng([SEED, 2])
    laws = {
        "log-normal": lambda size: rng.lognormal(size=size),
        "exponential": lambda size: rng.exponential(size=size),
        "uniform": lambda size: rng.uniform(size=size),
        "t₃": lambda size: rng.standard_t(3, size),
    }
    sizes = [(n, d) for d in (1, 2, 3, 4) for n in (300, 300, 1000, 5000)]
    samples = {f"One {name} sample": ([law(s) for s in sizes], 1) for name, law in laws.items()}
    one = [_answers(rng, [rng.uniform(2, 4)], rng.uniform(0.7, 1.2), 1 + i % 6) for i in range(60)]
    samples["One population on 1 to 6 items"] = one, 1
    two = partial(_answers, rng, [1.95, 4.05], 0.7)
    samples["Two, 3 deviations apart, on 2 to 6 items"] = [two(2 + i % 5) for i in range(50)], 2
    single = [two(1) for _ in range(20)]
    samples["The same on a single item"] = single, 2
    rows, misses = [], []
    for index, (name, (xs, truth)) in enumerate(samples.items()):
        found = _ours(f"shapes{index}", xs)
        components, joined = np.transpose([f[:2] for f in found])
        spread = f"{components.min()} to {components.max()}"
        rows.append([name, len(xs), (joined == truth).sum(), (components == truth).sum(), spread])
        judged = components if xs is one else joined
        misses += [f"shapes: {name}"] * int((judged == truth).mean() < 0.9 and xs is not single)
    header = ["data", "datasets", "`n_groups` right", "`n_components` right", "components"]
    publish(PAGE, "shapes", header, rows)
    return misses


def _rejections(seed: int, xs: np.ndarray, m: int, covariance: str | None) -> np.ndarray:
    """The calibrated p-values or, with no `covariance`, minus the classic evidence against."""
    if covariance:
        return fb.decide_batch(seed, xs, m, covariance=covariance, **FEW_DRAWS).p_value
    batch = fb.decide_batch(seed, xs, m, prior="adaptive")
    # The gap breaks ties between e-values of 0, as the bootstrap level does.
    return -batch.against - 1e-9 * (batch.log_f_hat - batch.log_f_star)


def _p_values(name: str, xs: np.ndarray, m: int, covariance: str | None = "auto") -> np.ndarray:
    parts = [(seed, part, m, covariance) for seed, part in enumerate(np.array_split(xs, 10))]
    return np.concatenate(each(name, _rejections, parts))


def _size_and_power(name: str, covariance: str) -> tuple[list[str], float, bool]:
    """A design's row, its size, and whether it is within the limits."""
    m, counts = len(DESIGNS[name]["alternative"]["weights"]), (500, 500 if name in CLOSE else 100)
    data = [design_data(name, side, count) for side, count in zip(SIDES, counts, strict=True)]
    null, alternative = (_p_values(name, xs, m, covariance) for xs in data)
    old_null, old_alternative = (_p_values(f"{name}-classic", xs, m, None) for xs in data)
    hits, power = int((null < 0.01).sum()), (alternative < 0.01).mean()
    old_power = (old_alternative < np.sort(old_null)[hits]).mean()
    label = f"`{name}`" + f', `covariance="{covariance}"`' * (covariance != "auto")
    shape = "{}×{}, {}".format(*data[0].shape[1:], m)
    sound = np.isfinite(np.r_[null, alternative]).all()
    within = sound and hits <= 15 and power >= old_power - 0.05 - 1e-9
    return (
        [label, shape, f"{hits / 500:.3f}", f"{power:.2f}", f"{old_power:.2f}"],
        hits / 500,
        within,
    )


def size() -> list[str]:
    found = [_size_and_power(name, "auto") for name in DESIGNS]
    pooled = np.mean([share for _, share, _ in found])
    found.append(_size_and_power("faithful", "full"))
    rows = [row for row, _, _ in found]
    rows.insert(-1, ["All 15", "", f"**{pooled:.4f}**", "", ""])
    publish(PAGE, "size", ["design", "n×d, m", "size", "power", "classic test's power"], rows)
    misses = [f"size: {row}" for row, _, within in found if not within]
    return misses + ["size, pooled"] * (not 0.005 <= pooled <= 0.015)


def wide() -> list[str]:
    rng, rows, misses = np.random.default_rng([SEED, 3]), [], []
    count = 500
    for n, d in ((60, 15), (200, 10), (400, 20)):
        # From independent columns to a strong common factor.
        factor = rng.uniform(-0.5, 1, (count, 1, 1)).clip(0) * rng.normal(size=(count, n, 1))
        hits = (_p_values(f"one-{d}", rng.normal(size=(count, n, d)) + factor, 2) < 0.01).sum()
        rows.append([f"One normal, {n}×{d}", count, hits])
        misses += [rows[-1][0]] * int(hits > 0.03 * count)
    pooled = np.mean([row[-1] for row in rows]) / count
    misses += ["one normal, pooled"] * (not 0.005 <= pooled <= 0.015)
    means = np.pad([[0.0], [7], [14]], ((0, 0), (0, 3)))
    three = fb.Mixture(np.ones(3), means, np.tile(np.eye(4), (3, 1, 1)))
    hits = (_p_values("large", simulate([SEED, 4], three, 100, 20_000), 4) < 0.01).sum()
    rows.append(["Three normals, 20,000×4", 100, hits])
    publish(PAGE, "wide", ["truth", "datasets", "given a component too many"], rows)
    return misses + ["size at 20,000×4"] * int(hits > 3)


def columns() -> list[str]:
    rng, rows, misses = np.random.default_rng([SEED, 5]), [], []
    for n, d in ((100, 10), (60, 15), (200, 15), (400, 20), (1000, 50), (80, 100)):
        count, cells = 20 if d <= 20 else 4, []
        for along in ("any", "column"):
            axes = (
                rng.normal(size=(count, d))
                if along == "any"
                else np.eye(d)[rng.integers(d, size=count)]
            )
            axes /= np.linalg.norm(axes, axis=1, keepdims=True)
            labels = rng.integers(2, size=(count, n))
            xs = rng.normal(size=(count, n, d)) + 8 * labels[..., None] * axes[:, None]
            xs[::2] *= 10.0 ** rng.uniform(-4, 4, d)
            found = _ours(f"columns-{n}-{d}-{along}", list(xs))
            hits = sum(
                adjusted_rand_score(t, f.labels) > 0.95 for t, f in zip(labels, found, strict=True)
            )
            cells.append(f"{hits} of {count}")
            misses += [f"columns, {n}×{d}, {along}: {hits}"] * int(hits < count - 1)
        rows.append([f"{n:,}×{d}", *cells])
    publish(PAGE, "columns", ["n×d", "along a random direction", "along one column"], rows)
    return misses


def _public_data() -> dict[str, tuple[np.ndarray, np.ndarray]]:
    found = {"wine": load_wine(return_X_y=True)}
    for name in ("iris", "banknote", "diabetes", "thyroid"):
        n, d, *numbers = rscript(HERE / "public_data.R", name)
        found[name] = np.reshape(numbers[: -int(n)], (int(n), int(d))), np.array(numbers[-int(n) :])
    return dict(sorted(found.items()))


def public() -> list[str]:
    rows = []
    for name, (x, classes) in _public_data().items():
        runs, (theirs,) = _ours(name, [x] * 10), _mclust(name, [x])

        def scored(count: int, labels: np.ndarray, classes: np.ndarray = classes) -> str:
            return f"{count} ({adjusted_rand_score(classes, labels):.2f})"

        first = runs[0]
        same = sum(run.n_components == first.n_components for run in runs)
        ours = [scored(first.n_components, first.labels), scored(first.n_groups, first.groups)]
        shape = "{}×{}".format(*x.shape)
        rows.append(
            [name, shape, len(set(classes)), *ours, scored(*theirs[1:]), first.covariance, same]
        )
    header = [
        "data",
        "n×d",
        "classes",
        "components",
        "groups",
        "`Mclust(x)`",
        "our structure",
        "seeds of 10 that agree",
    ]
    publish(PAGE, "public", header, rows)
    return []


def _structure_p_value(seed: int, x: np.ndarray, null: str) -> float:
    return fb.decide_covariance(seed, x, 2, null).p_value


def structures() -> list[str]:
    truths: dict[str, Any] = {
        "tied": [0.5 + 0.5 * np.eye(4)] * 2,
        "diagonal": [np.eye(4), np.diag([4, 1, 1, 0.25])],
    }
    rows, misses, count = [], [], 200
    for index, (null, covariances) in enumerate(truths.items()):
        truth = fb.Mixture(
            np.array([0.4, 0.6]), np.pad([[0.0], [6]], ((0, 0), (0, 3))), np.array(covariances)
        )
        xs = simulate([SEED, 6, index], truth, count, 200)
        p_values = np.array(
            each(null, _structure_p_value, [(i, x, null) for i, x in enumerate(xs)])
        )
        rows.append([f"`{null}`", count, *((p_values < alpha).sum() for alpha in (0.01, 0.05))])
        misses += [f"structures: {null}"] * int(above(rows[-1][-1], count, 0.05))
    publish(PAGE, "structures", ["true hypothesis", "datasets", "p < 0.01", "p < 0.05"], rows)
    return misses


if __name__ == "__main__":
    run_named([suite, groups, shapes, size, wide, columns, public, structures])
