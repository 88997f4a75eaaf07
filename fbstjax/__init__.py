"""How many groups are in my data? The Full Bayesian Significance Test in JAX.

The public API is what `__all__` lists here and in `datasets`, `families`, `general`, `plot`,
`pure` and `sklearn`.
"""

import importlib
from types import ModuleType

from fbstjax import _interrupts  # noqa: F401  It must come before JAX.

# isort: split
from fbstjax import families, general, pure
from fbstjax._errors import FBSTWarning, InputError, MissingExtraError, NumericalError
from fbstjax._report._write import write_report
from fbstjax._version import __version__
from fbstjax.analysis._batch import decide_batch, evidence_batch, select_batch
from fbstjax.analysis._select import decide, select
from fbstjax.analysis.classes._model import ClassModel
from fbstjax.analysis.classes._profiles import ClassProfiles
from fbstjax.analysis.classes._results import ClassDecision, ClassSelection
from fbstjax.analysis.inputs._table import Table
from fbstjax.analysis.reduction._results import ReducedSelection
from fbstjax.analysis.results._batches import DecisionBatch, SelectionBatch
from fbstjax.analysis.results._covariance import CovarianceDecision
from fbstjax.analysis.results._decision import Decision
from fbstjax.analysis.results._intervals import Intervals, Posterior
from fbstjax.analysis.results._levels import Bootstrap, Calibration, Replicates
from fbstjax.analysis.results._profiles import Membership, Profiles
from fbstjax.analysis.results._selection import Selection
from fbstjax.analysis.studies._calibrate import calibrate
from fbstjax.analysis.studies._compare import Comparison, compare
from fbstjax.analysis.studies._covariances import decide_covariance
from fbstjax.analysis.studies._families import FamilyComparison, compare_families
from fbstjax.analysis.studies._power import PowerAnalysis, power_analysis
from fbstjax.analysis.studies._sensitivity import Sensitivity, sensitivity
from fbstjax.analysis.writeup._enumeration import Enumeration
from fbstjax.analysis.writeup._relation import Relation
from fbstjax.analysis.writeup._stability import Stability
from fbstjax.core._status import Status
from fbstjax.gaussian.calls._criteria import Criteria, information_criteria
from fbstjax.gaussian.calls._density import (
    log_density,
    log_likelihood,
    log_posterior,
    responsibilities,
    sample,
    sample_with_labels,
)
from fbstjax.gaussian.calls._evidence import Evidence, critical_level, evidence
from fbstjax.gaussian.calls._fit import (
    Fit,
    adaptive_prior,
    em,
    find_map,
    learned_prior,
    named_prior,
    sem,
)
from fbstjax.gaussian.calls._relabel import label_order, relabel
from fbstjax.gaussian.calls._sample import Chains, Draw, gibbs, gibbs_step
from fbstjax.gaussian.model._types import Mixture, Model, Prior
from fbstjax.io import datasets
from fbstjax.io._arviz import to_arviz
from fbstjax.io._cache import enable_cache
from fbstjax.io._labels import write_labels
from fbstjax.io._pickles import _unpickle  # noqa: F401  Pickles name it here, so it must stay.
from fbstjax.io._read import read_table
from fbstjax.io._store import load, save

__all__ = [
    "Bootstrap",
    "Calibration",
    "Chains",
    "ClassDecision",
    "ClassModel",
    "ClassProfiles",
    "ClassSelection",
    "Comparison",
    "CovarianceDecision",
    "Criteria",
    "Decision",
    "DecisionBatch",
    "Draw",
    "Enumeration",
    "Evidence",
    "FBSTWarning",
    "FamilyComparison",
    "Fit",
    "InputError",
    "Intervals",
    "Membership",
    "MissingExtraError",
    "Mixture",
    "Model",
    "NumericalError",
    "Posterior",
    "PowerAnalysis",
    "Prior",
    "Profiles",
    "ReducedSelection",
    "Relation",
    "Replicates",
    "Selection",
    "SelectionBatch",
    "Sensitivity",
    "Stability",
    "Status",
    "Table",
    "__version__",
    "adaptive_prior",
    "calibrate",
    "compare",
    "compare_families",
    "critical_level",
    "datasets",
    "decide",
    "decide_batch",
    "decide_covariance",
    "em",
    "enable_cache",
    "evidence",
    "evidence_batch",
    "families",
    "find_map",
    "general",
    "gibbs",
    "gibbs_step",
    "information_criteria",
    "label_order",
    "learned_prior",
    "load",
    "log_density",
    "log_likelihood",
    "log_posterior",
    "named_prior",
    "power_analysis",
    "pure",
    "read_table",
    "relabel",
    "responsibilities",
    "sample",
    "sample_with_labels",
    "save",
    "select",
    "select_batch",
    "sem",
    "sensitivity",
    "to_arviz",
    "write_labels",
    "write_report",
]


def __getattr__(name: str) -> ModuleType:
    # These need optional packages, so they load on first use.
    if name in ("plot", "sklearn"):
        return importlib.import_module(f"fbstjax.{name}")
    raise AttributeError(f"module 'fbstjax' has no attribute {name!r}")
