"""The papers' experiments and the classic procedure: `python -m benchmarks.classic [name ...]`.

Each study returns the limits that it missed. Batches resume while the code is unchanged.
"""

import os
import warnings
from concurrent.futures import ThreadPoolExecutor

import jax
import numpy as np
from scipy import stats

import fbstjax as fb
from benchmarks.shared import (
    DESIGNS,
    SIDES,
    above,
    design_data,
    mclust_bic,
    publish,
    run_named,
    simulate,
    study_folder,
)

PAGE = "papers.md"
COUNT = 500
SYMBOLS = {"null": "θ*", "alternative": "θ̂"}
VARIANTS = {
    "paper": {"prior": "paper"},
    "adaptive": {"prior": "adaptive"},
    "paper, float32": {"prior": "paper", "dtype": "float32"},
}

# Lauretto and Stern's Tables 1 and 2, for the FBST and for Mclust.
TABLE_1 = {
    "null": ((0, 498, 2, 0), (0, 500, 0, 0)),
    "alternative": ((0, 187, 288, 25), (0, 280, 218, 2)),
}
TABLE_2 = {
    "null": {200: (4, 0), 300: (2, 0), 400: (1, 0), 500: (5, 0), 600: (6, 0)},
    "alternative": {200: (356, 390), 300: (82, 235), 400: (47, 156), 500: (3, 69), 600: (0, 31)},
}
VIRGINICA_REFERENCE = {50: 0.27, 75: 0.17, 100: 0.14, 150: 0.06}


def table1() -> list[str]:
    rows, misses = [], []
    for side in SIDES:
        xs = design_data("faithful", side, COUNT)
        ours = [
            fb.select_batch(
                1, xs, checkpoint=study_folder("table1", side, name), **options
            ).n_components
            for name, options in VARIANTS.items()
        ]
        mclust = mclust_bic(xs, 1, 4)[0]
        for m in range(1, 5):
            published, published_mclust = (column[m - 1] for column in TABLE_1[side])
            counts = [(np.minimum(chosen, 4) == m).sum() for chosen in (*ours, mclust)]
            rows.append([SYMBOLS[side], m, published, *counts[:-1], published_mclust, counts[-1]])
        for name, chosen in zip(VARIANTS, ours, strict=True):
            wrong, rejected = (chosen != 2).sum(), (chosen > 2).sum()
            within = wrong <= 10 if side == "null" else 280 <= rejected <= 350
            if (name != "adaptive" and not within) or (chosen == 0).any():
                misses.append(f"Table 1, {side}, {name}: {np.bincount(chosen)}")
    header = ["truth", "chosen", "FBST, published", *VARIANTS, "Mclust, published", "mclust"]
    publish(PAGE, "table1", header, rows)
    return misses


def table2() -> list[str]:
    rows, misses = [], []
    for side, m in zip(SIDES, (2, 3), strict=True):
        for n, (published, published_mclust) in TABLE_2[side].items():
            xs, wrong = design_data("faithful", side, COUNT, n), {}
            for prior in ("paper", "adaptive"):
                batch = fb.decide_batch(
                    2, xs, 3, prior=prior, checkpoint=study_folder("table2", side, n, prior)
                )
                wrong[prior] = (batch.failed | (2 + batch.rejected != m)).sum()
            mclust = (mclust_bic(xs, 2, 3)[0] != m).sum()
            rows.append([SYMBOLS[side], n, published, *wrong.values(), published_mclust, mclust])
            if side == "null" and wrong["paper"] > 10:
                misses.append(f"Table 2, null, n = {n}: {wrong['paper']} wrong")
    header = ["truth", "n", "FBST, published", "paper", "adaptive", "Mclust, published", "mclust"]
    publish(PAGE, "table2", header, rows)
    return misses


def virginica() -> list[str]:
    test = fb.decide(3, fb.datasets.virginica(), 2, prior="paper")
    rows, misses = [], []
    for n, reference in VIRGINICA_REFERENCE.items():
        threshold = fb.calibrate(
            4, test.null_fit, test.fit, n, prior="paper", checkpoint=study_folder("virginica", n)
        ).threshold
        rates = []
        for side, mixture in enumerate((test.null_fit, test.fit)):
            xs = simulate([100, side, n], mixture, COUNT, n)
            fresh = fb.evidence_batch(5, xs, 2, prior="paper", n_draws=256)
            with jax.enable_x64(True):
                one, two = (
                    jax.vmap(fb.information_criteria)(fit, xs)
                    for fit in (fresh.null_fit, fresh.fit)
                )
            by_criteria = [
                np.less(getattr(two, name), getattr(one, name)) for name in ("aic", "aic3", "bic")
            ]
            rates.append(np.mean([fresh.against > threshold, *by_criteria], axis=1))
        type1, type2 = rates[0], 1 - rates[1]
        total = (type1 + type2) / 2
        cells = (threshold, type1[0], type2[0], total[0], reference, *total[1:])
        rows.append([n, *(f"{cell:.3f}" for cell in cells)])
        if abs(total[0] - reference) > 0.04:
            misses.append(f"virginica, n = {n}: {total[0]:.3f} against {reference}")
    header = ["n", "threshold", "type 1", "type 2", "FBST total", "reference", "AIC", "AIC3", "BIC"]
    publish(PAGE, "virginica", header, rows)
    return misses


def designs() -> list[str]:
    variants = {
        "adaptive": {"prior": "adaptive"},
        "float32": {"prior": "adaptive", "dtype": "float32"},
        "paper": {"prior": "paper"},
    }
    rows, misses = [], []
    for name, design in DESIGNS.items():
        m, reference = len(design["alternative"]["weights"]), design["adaptive"]
        null, alternative = (design_data(name, side, COUNT) for side in SIDES)
        cells = []
        for variant, options in variants.items():
            size, power = (
                fb.decide_batch(6, xs, m, checkpoint=study_folder(name, side, variant), **options)
                for side, xs in zip(SIDES, (null, alternative), strict=True)
            )
            failed = size.n_failed + power.n_failed
            cells.append(f"{size.rejected.mean():.3f} / {power.rejected.mean():.2f}")
            cells[-1] += f" ({failed} failed)" if failed else ""
            weak = power.rejected.mean() < reference["power"] - 0.07
            if variant == "adaptive" and (
                failed or weak or above(size.rejected.sum(), COUNT, 0.05)
            ):
                misses.append(f"{name}: {cells[-1]}")
        size, power = ((mclust_bic(xs, m - 1, m)[0] == m).mean() for xs in (null, alternative))
        known = f"{reference['size']:.3f} / {reference['power']:.2f}"
        shape = "{}, {}, {}".format(*null.shape[1:], m)
        rows.append([f"`{name}`", shape, cells[0], known, *cells[1:], f"{size:.3f} / {power:.2f}"])
        print(*rows[-1], sep="  ", flush=True)
        jax.clear_caches()
    header = [
        "design",
        "n, d, m",
        "adaptive",
        "reference",
        "adaptive, float32",
        "paper's prior",
        "mclust BIC",
    ]
    publish(PAGE, "designs", header, rows)
    return misses


def large() -> list[str]:
    """Three unit normals 7 apart in four columns; in the alternative, one is two, 2 apart."""
    n, count, rows, misses = 20_000, 100, [], []
    truths = {
        "3 components": ([2, 2, 2], [(0, 0), (7, 0), (14, 0)]),
        "4 components": ([2, 2, 1, 1], [(0, 0), (7, 0), (14, -1), (14, 1)]),
    }
    for truth, (weights, centres) in truths.items():
        m = len(weights)
        mixture = fb.Mixture(
            np.array(weights), np.pad(centres, ((0, 0), (0, 2))), np.tile(np.eye(4), (m, 1, 1))
        )
        xs = simulate([300, m], mixture, count, n)
        batch = fb.decide_batch(8, xs, 4, prior="adaptive", checkpoint=study_folder("large", m))
        with jax.enable_x64(True):
            three, four = (
                jax.vmap(fb.information_criteria)(fit, xs).bic
                for fit in (batch.null_fit, batch.fit)
            )
        rows.append([truth, batch.rejected.sum(), np.less(four, three).sum()])
        if batch.n_failed or (m == 3 and above(batch.rejected.sum(), count, 0.05)):
            misses.append(f"large, {truth}: {rows[-1][1]} rejected, {batch.n_failed} failed")
    publish(PAGE, "large", ["truth", "classic test", "BIC"], rows)
    return misses


def bootstrap() -> list[str]:
    rows, misses, count, alpha = [], [], 200, 0.05
    for name in ("tight_beside_broad", "crossing", "separated_6d"):
        xs = design_data(name, "null", count)
        asymptotic = fb.decide_batch(7, xs, 3, prior="adaptive", alpha=alpha).rejected.sum()
        hits = sum(
            fb.decide(
                seed, x, 3, alpha=alpha, critical="bootstrap", n_replicates=19, progress=False
            ).rejected
            for seed, x in enumerate(xs)
        )
        test = stats.binomtest(hits, count, alpha)
        interval = "{:.3f} to {:.3f}".format(*test.proportion_ci())
        rows.append([f"`{name}`", f"{asymptotic / count:.3f}", f"{hits / count:.3f}", interval])
        if test.pvalue < 0.01:
            misses.append(f"bootstrap, {name}: {hits} of {count}")
    publish(
        PAGE, "bootstrap", ["design", "asymptotic size", "bootstrap size", "95% interval"], rows
    )
    return misses


def families() -> list[str]:
    # Each has a coefficient of variation near 0.5.
    laws = {
        "log-normal": stats.lognorm(0.5),
        "gamma": stats.gamma(4),
        "Weibull": stats.weibull_min(2),
    }
    rows, misses, count = [], [], 200
    for index, (name, law) in enumerate(laws.items()):
        samples = law.rvs((count, 200), random_state=np.random.default_rng([200, index]))
        with ThreadPoolExecutor(os.cpu_count()) as pool:
            results = list(pool.map(fb.compare_families, range(count), samples))
        # AIC comes from SciPy's own fits.
        peaks = [
            [o.dist.logpdf(x, *o.dist.fit(x, floc=0)).sum() for o in laws.values()] for x in samples
        ]
        for k, candidate in enumerate(laws):
            chosen = sum(result.best == candidate for result in results)
            rejected = sum(candidate in result.rejected for result in results)
            needed = sum(candidate in result.needed for result in results)
            rows.append(
                [name, candidate, chosen, (np.argmax(peaks, 1) == k).sum(), rejected, needed]
            )
            if candidate == name and above(rejected, count, 0.05):
                misses.append(f"families, {name}: rejected {rejected} of {count}")
    header = ["truth", "family", "chosen", "chosen by AIC", "w = 1 rejected", "w = 0 rejected"]
    publish(PAGE, "families", header, rows)
    return misses


if __name__ == "__main__":
    # Failures are counted in the tables, and borderline datasets are expected.
    warnings.simplefilter("ignore", fb.FBSTWarning)
    run_named([table1, table2, virginica, designs, large, bootstrap, families])
