"""Figures, through matplotlib (the `plot` extra). Each function takes and returns axes."""

from fbstjax._errors import import_extra as _import_extra

_import_extra("matplotlib", "plot", "Plotting")

from fbstjax.plot._fit import fit, pairs  # noqa: E402
from fbstjax.plot._groups import profiles, tree  # noqa: E402
from fbstjax.plot._summary import summary  # noqa: E402
from fbstjax.plot._tests import calibration, evidence, power, tangential_set, traces  # noqa: E402

__all__ = [
    "calibration",
    "evidence",
    "fit",
    "pairs",
    "power",
    "profiles",
    "summary",
    "tangential_set",
    "traces",
    "tree",
]
