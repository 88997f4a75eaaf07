"""The size of `pure.select` beside release 0.3.0's: `python -m benchmarks.program`.

Each measurement is a fresh process with no cache. The command fails if a ratio is above its limit.
"""

import subprocess
import sys
import time
from typing import Any

ROUNDS, LIMIT = 2, 0.4
CASES = {"plain": "150×2, five slots", "mask": "The same with a mask"}


def equations(jaxpr: Any) -> int:
    """With every call inlined, as the compiler sees them."""
    from jax.extend.core import jaxprs_in_params

    return sum(
        (step.primitive.name != "jit") + sum(map(equations, jaxprs_in_params(step.params)))
        for step in jaxpr.eqns
    )


def measure(case: str) -> tuple[int, float]:
    """The equations, and the seconds to trace, lower and compile them."""
    import jax

    import fbstjax as fb

    def select(key: jax.Array, x: jax.Array, mask: jax.Array | None) -> fb.pure.Selection:
        return fb.pure.select(key, x, max_components=5, mask=mask)

    x = jax.numpy.ones((150, 2))
    arguments = jax.random.key(0), x, x < 0 if case == "mask" else None
    start = time.perf_counter()
    traced = jax.jit(select).trace(*arguments)
    traced.lower().compile()
    return equations(traced.jaxpr.jaxpr), time.perf_counter() - start


def _apart(case: str, source: str) -> list[float]:
    from benchmarks.timing import without_jax_settings  # As in `main`.

    env = without_jax_settings() | {"PYTHONPATH": source}
    printed = subprocess.check_output([sys.executable, __file__, case], cwd=source, env=env)
    return [float(word) for word in printed.split()]


def main() -> None:
    # Not above: the earlier commit runs this file too.
    import numpy as np

    from benchmarks.release import BASELINE, ROOT, checkout
    from benchmarks.shared import publish

    rows, misses = [], []
    with checkout(BASELINE) as old:
        for case, label in CASES.items():
            rounds = [[_apart(case, at) for at in (str(ROOT), old)] for _ in range(ROUNDS)]
            (size, now), (was, before) = np.mean(rounds, axis=0)
            times = f"{now:.0f} s", f"{before:.0f} s", f"**{now / before:.2f}**"
            rows.append([label, f"{size:,.0f}", f"{was:,.0f}", *times])
            misses += [label] * int(max(now / before, size / was) > LIMIT)
    header = ["`pure.select`", "equations", "in 0.3.0", "compiling", "in 0.3.0", "ratio"]
    publish("performance.md", "program", header, rows)
    if misses:
        sys.exit(f"Above {LIMIT} of 0.3.0's: {'; '.join(misses)}")


if __name__ == "__main__":
    print(*measure(sys.argv[1])) if sys.argv[1:] else main()
