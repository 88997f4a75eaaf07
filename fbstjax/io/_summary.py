"""A selection as plain data: what `fbstjax select --json` prints."""

import math
from typing import Any

from fbstjax.analysis.results._decision import Decision
from fbstjax.analysis.results._selection import Selection

_TEST_FIELDS = (
    "n_components", "against", "support", "mcse", "ess", "rhat", "standardized", "critical_level",
    "p_value", "rejected", "clear", "n_chains", "n_draws", "log_f_star", "log_f_hat",
)  # fmt: skip


def _test(test: Decision) -> dict[str, Any]:
    values = {name: getattr(test, name) for name in _TEST_FIELDS}
    values["p_value_error"] = test.bootstrap.error if test.bootstrap else None
    return {k: v if v is None or math.isfinite(v) else None for k, v in values.items()}


def summary(result: Selection) -> dict[str, Any]:
    last = result.tests[-1]
    return {
        "format": "fbstjax.summary",
        "version": 1,
        "n_components": result.n_components,
        "n_rows": result.n_rows,
        "n_dropped": result.n_dropped,
        "columns": result.columns,
        "prior": result.prior_name,
        "critical": last.critical,
        "alpha": last.alpha,
        "seed": result.seed,
        "tests": [_test(test) for test in result.tests],
        "mixture": {name: field.tolist() for name, field in result.mixture._asdict().items()},
        "notes": result.notes,
        "warnings": result.warnings,
    }
