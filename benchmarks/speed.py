"""Speed beside each peer, in one run: `python -m benchmarks.speed [default] [classic]`.

Close other programs first. We and the peer take turns, so that a noisy machine slows both alike.
"""

import tempfile
import time
import warnings
from collections import Counter
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import fbstjax as fb
from benchmarks.shared import (
    HERE,
    SIDES,
    design_data,
    mclust,
    mclust_bic,
    publish,
    rscript,
    run_named,
)
from benchmarks.suite import cases
from benchmarks.timing import (
    REPEATS,
    Row,
    Timing,
    command,
    compile_seconds,
    median,
    table,
    take_turns,
    timed,
)

SWEEPS = 20_000
FAITHFUL = fb.datasets.faithful()


def effective_share(series: np.ndarray) -> float:
    """Effective draws per draw, by Geyer's initial positive sequence, for ours and theirs alike."""
    centred = series - series.mean()
    autocovariance = np.fft.irfft(np.abs(np.fft.rfft(centred, 2 * len(centred))) ** 2)
    pairs = autocovariance[: len(centred) // 2 * 2].reshape(-1, 2).sum(1) / autocovariance[0]
    return float(1 / (2 * np.minimum.accumulate(pairs).clip(0).sum() - 1))


def bayesm(seed: int) -> Timing:
    seconds, *draws = rscript(HERE / "bayesm_gibbs.R", SWEEPS, seed)
    return Timing(seconds / SWEEPS, 1, np.array(draws))


def gibbs() -> Iterator[Row]:
    with jax.enable_x64(True):
        start = fb.decide(0, FAITHFUL, 3, prior="paper").fit
        options = {"prior": "paper", "n_chains": 1, "n_draws": SWEEPS, "burn_in": 0, "init": start}

        def chain(seed: int) -> Any:
            return fb.gibbs(jax.random.key(seed), FAITHFUL, 3, **options).draws.log_likelihood[0]

        compiling = compile_seconds(partial(chain, 0))
        theirs, one = take_turns(
            bayesm, lambda seed: timed(partial(chain, seed), SWEEPS), repeats=9
        )

    def per_effective_draw(timings: list[Timing]) -> list[Timing]:
        share = np.mean([effective_share(np.asarray(timing.result)[500:]) for timing in timings])
        return [timing._replace(seconds=timing.seconds / share) for timing in timings]

    yield Row("Gibbs sweep, one float64 chain", one, compiling, "bayesm", theirs, 6)
    one, theirs = per_effective_draw(one), per_effective_draw(theirs)
    yield Row("An effective draw of it", one, None, "bayesm", theirs, 5)


def batches() -> Iterator[Row]:
    """Only kept draws count as sweeps; the search and the burn-in are charged to them."""
    xs = np.stack([FAITHFUL] * 256)

    def batch(dtype: str, seed: int) -> Timing:
        return timed(lambda: fb.evidence_batch(seed, xs, 3, prior="paper", dtype=dtype), 256 * 4000)

    for dtype, target in (("float64", 10), ("float32", 18)):
        jax.clear_caches()
        first = batch(dtype, 0)
        theirs, ours = take_turns(bayesm, partial(batch, dtype))
        compiling = (first.seconds - median(ours)) * 256 * 4000
        yield Row(f"Sweep in `evidence_batch`, {dtype}", ours, compiling, "bayesm", theirs, target)


def suite() -> Iterator[Row]:
    xs = [case.x for case in cases(seed=7, per_cell=1)]

    def ours(seed: int) -> Timing:
        return timed(lambda: [fb.select(seed, x).n_components for x in xs], len(xs))

    ours(0)
    mine, theirs = take_turns(
        ours, lambda _: Timing(np.mean([a.seconds for a in mclust(xs)]), 1, None), repeats=1
    )
    yield Row("`fb.select` on a suite dataset, mean of 30", mine, None, "`Mclust(x)`", theirs, 1)


def pure() -> Iterator[Row]:
    xs = np.stack([case.x for case in cases(seed=7, per_cell=40) if case.x.shape == (150, 2)])
    keys, options = jax.random.split(jax.random.key(0), len(xs)), {"max_components": 8}
    select = jax.jit(jax.vmap(partial(fb.pure.select, **options)))
    start = time.perf_counter()
    compiled = select.lower(keys, xs).compile()
    compiling = time.perf_counter() - start
    fb.select_batch(0, xs[:32], **options)
    ours = timed(lambda: compiled(keys, xs), len(xs))
    theirs = timed(lambda: fb.select_batch(0, xs, **options), len(xs))
    work = f"`fb.pure.select`, vmapped over {len(xs)} of 150×2, each"
    yield Row(work, [ours], compiling, "`fb.select_batch`", [theirs], 0.7)


def likelihood_ratio(seed: int) -> Timing:
    return timed(lambda: rscript(HERE / "mclust_lrt.R", seed))


def in_process(timings: list[Timing]) -> list[Timing]:
    return [timing._replace(seconds=timing.result[0]) for timing in timings]


def faithful() -> Iterator[Row]:
    fb.select(0, FAITHFUL)
    ours = [timed(partial(fb.select, seed, FAITHFUL)) for seed in range(REPEATS)]
    theirs = in_process([likelihood_ratio(0)])
    yield Row("`fb.select` on Old Faithful", ours, None, "mclust LRT", theirs, 6)


def select() -> Iterator[Row]:
    run, flags = partial(fb.select, x=FAITHFUL, prior="adaptive"), ("--prior", "adaptive")
    compiling = compile_seconds(partial(run, 0))
    with tempfile.TemporaryDirectory() as folder:
        whole, compiled, first, warm = take_turns(
            likelihood_ratio,
            lambda seed: timed(partial(run, seed)),
            lambda seed: command(f"{folder}/{seed}", *flags),
            lambda seed: command(f"{folder}/{seed}", *flags),
            repeats=3,
        )
    call, peer = in_process(whole), "mclust LRT, whole process"
    yield Row("`fb.select` on Old Faithful", compiled, compiling, "mclust LRT", call, 10)
    yield Row("`fbstjax select faithful`, warm cache", warm, None, peer, whole, 1)
    yield Row("The same, first run ever", first, None, peer, whole, 1 / 3)


def compilations() -> list[str]:
    """How often any one program compiles for ten datasets of one width."""
    compiled = []

    def listen(event: str, _: float, **details: Any) -> None:
        compiled.append(event.endswith("backend_compile_duration") and details["fun_name"])

    jax.clear_caches()
    jax.monitoring.register_event_duration_secs_listener(listen)
    rng = np.random.default_rng(0)
    for k, n in enumerate(np.geomspace(100, 2000, 10).astype(int)):
        groups = rng.integers(k % 6 + 1, size=(n, 1))
        fb.select(0, rng.normal(size=(n, 3)) + 8 * groups)
    jax.monitoring.unregister_event_duration_listener(listen)
    most = max(Counter(filter(None, compiled)).values())
    row = ["Ten datasets of 3 columns, 100 to 2,000 rows and 1 to 6 groups", most]
    publish("performance.md", "compilations", ["in one process", "compilations"], [row])
    return ["compilations"] * (most > 2)


def table1() -> Iterator[Row]:
    xs = np.concatenate([design_data("faithful", side, 500) for side in SIDES])
    compiling = compile_seconds(lambda: fb.select_batch(0, xs[-1:], prior="paper"))
    ours, theirs = take_turns(
        lambda seed: timed(lambda: fb.select_batch(seed, xs, prior="paper")),
        lambda _: Timing(mclust_bic(xs, 1, 4)[1], 1, None),
        repeats=3,
    )
    yield Row("Table 1: `select_batch`, 1,000 datasets", ours, compiling, "mclust BIC", theirs, 0.5)


def em() -> Iterator[Row]:
    import gmmx
    from sklearn.mixture import GaussianMixture

    # The groups overlap, so that no fit converges within the timed steps.
    rng, (n, d, m), steps = np.random.default_rng(0), (100_000, 8, 5), 20
    x = 0.5 * rng.normal(size=(m, d))[rng.integers(m, size=n)] + rng.normal(size=(n, d))
    start = fb.Mixture(np.full(m, 1 / m), x[:m], np.tile(np.eye(d), (m, 1, 1)))

    def ours(dtype: str, count: int) -> Any:
        with jax.enable_x64(True):
            return fb.em(
                start,
                jnp.asarray(x, dtype),
                "flat",
                max_steps=count,
                tolerance=0.0,
                accelerate=False,
            ).n_steps

    def scikit_learn(count: int) -> int:
        return GaussianMixture(
            m, tol=0, max_iter=count, init_params="random_from_data", weights_init=start.weights,
            means_init=start.means, precisions_init=start.covariances,
        ).fit(x).n_iter_  # fmt: skip

    def peer_in_jax(count: int) -> Any:
        weights, means, covariances = (jnp.asarray(field, "float32") for field in start)
        model = gmmx.GaussianMixtureModelJax.from_squeezed(means, covariances, weights)
        return gmmx.EMFitter(max_iter=count, tol=0.0).fit(jnp.asarray(x, "float32"), model).n_iter

    def per_step(run: Callable[[int], Any], _: int) -> Timing:
        """The difference of two runs leaves out everyone's set-up."""
        short, long = timed(partial(run, 2)), timed(partial(run, 2 + steps))
        return long._replace(
            seconds=(long.seconds - short.seconds) / int(long.result - short.result)
        )

    for dtype, name, peer, target in (
        ("float64", "scikit-learn", scikit_learn, 6),
        ("float32", "gmmx", peer_in_jax, 1.5),
    ):
        compiling = compile_seconds(partial(ours, dtype, 2))
        per_step(peer, 0)
        mine, theirs = take_turns(partial(per_step, partial(ours, dtype)), partial(per_step, peer))
        yield Row(f"EM step, n=1e5, d=8, m=5, {dtype}", mine, compiling, name, theirs, target)


def default() -> list[str]:
    return table("default", suite, pure, faithful) + compilations()


def classic() -> list[str]:
    return table("speed", gibbs, batches, select, table1, em)


if __name__ == "__main__":
    warnings.simplefilter("ignore")  # Borderline datasets, and EM cut short on purpose.
    run_named([default, classic])
