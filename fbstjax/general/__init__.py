"""The FBST for any JAX model. Everything here is pure, and works under `jit` and `vmap`."""

from fbstjax.core._asymptotics import asymptotic_level, standardized_e_value
from fbstjax.general._domains import Domain, interval, positive, real, simplex
from fbstjax.general._evidence import Evidence, evidence
from fbstjax.general._families import gamma, log_normal, weibull
from fbstjax.general._mixture_em import MixtureFit, mixture_em
from fbstjax.general._separate import FamilyEvidence, separate_families
from fbstjax.general._truth import Conjunction, conjunction, truth_function

__all__ = [
    "Conjunction",
    "Domain",
    "Evidence",
    "FamilyEvidence",
    "MixtureFit",
    "asymptotic_level",
    "conjunction",
    "evidence",
    "gamma",
    "interval",
    "log_normal",
    "mixture_em",
    "positive",
    "real",
    "separate_families",
    "simplex",
    "standardized_e_value",
    "truth_function",
    "weibull",
]
