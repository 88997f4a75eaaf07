"""Data with gaps, beside what users of the peers do: `python -m benchmarks.gaps [name ...]`."""

import numpy as np

import fbstjax as fb
from benchmarks.shared import each, mclust, publish, run_named, scaled, simulate
from benchmarks.suite import cases

SEED = 2033
TWO = fb.Mixture(
    np.array([0.4, 0.6]), np.outer([0, 4], [1, 1, 0, 0]), np.stack([0.5 + 0.5 * np.eye(4)] * 2)
)


def removed(rng: np.random.Generator, x: np.ndarray, share: float) -> np.ndarray:
    x = np.where(rng.random(x.shape) < share, np.nan, x)
    return x[~np.isnan(x).all(axis=1)]


def _ours(seed: int, x: np.ndarray) -> int:
    return fb.select(seed, x, n_draws=4).n_components


def _others(_: int, x: np.ndarray) -> list[int]:
    """StepMix's only model for continuous data with gaps has diagonal covariances."""
    from stepmix import StepMix

    filled = np.where(np.isnan(x), np.nanmean(x, axis=0), x)
    answers = mclust([x[~np.isnan(x).any(axis=1)], filled])
    quiet = {"measurement": "continuous_nan", "random_state": 0, "progress_bar": 0}
    scores = [StepMix(m, **quiet).fit(x).bic(x) for m in range(1, 10)]
    return [*(answer.n_components for answer in answers), int(np.nanargmin(scores)) + 1]


def suite() -> list[str]:
    rng = np.random.default_rng(SEED)
    truths = [case for case in cases(SEED, scaled(20)) if case.x.shape[1] >= 4]
    jobs = [(i, removed(rng, case.x, 0.15)) for i, case in enumerate(truths)]
    chosen = np.c_[each("gaps", _ours, jobs), each("gaps-peers", _others, jobs, ours=False)]
    shares = (chosen == [[case.n_groups] for case in truths]).mean(axis=0)
    names = "datasets", "fbstjax", "`Mclust`, complete rows", "`Mclust`, mean imputed", "StepMix"
    publish("accuracy.md", "gaps", names, [[len(jobs), *(f"{share:.2f}" for share in shares)]])
    return ["gaps: suite"] * int(shares[0] < 0.85 or shares[0] <= shares[1:3].max())


def _rejects(seed: int, x: np.ndarray) -> bool:
    return fb.decide(seed, x, 3, n_draws=4).rejected


def size() -> list[str]:
    rng, rows = np.random.default_rng([SEED, 1]), []
    xs = simulate([SEED, 2], TWO, scaled(500), 300)
    chance = 1 / (1 + np.exp(-2 * (xs[..., :1] - 4)))
    by_value = (rng.random(chance.shape) < chance) & (np.arange(4) == 1)
    for name, holed in (
        ("20% of cells, at random", [removed(rng, x, 0.2) for x in xs]),
        ("One column, where another is high", np.where(by_value, np.nan, xs)),
    ):
        rows.append([name, len(xs), sum(each("gaps-size", _rejects, enumerate(holed)))])
    publish("accuracy.md", "gaps-size", ["missing", "datasets", "given a third component"], rows)
    return [f"gaps: {row[0]}" for row in rows if row[2] > 0.025 * len(xs)]


if __name__ == "__main__":
    run_named([suite, size])
