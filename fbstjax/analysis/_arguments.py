"""The arguments of the eager tests: their defaults, and their checks."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from fbstjax._defaults import ALPHA, LOOK_AHEAD, N_CHAINS, check_alpha
from fbstjax._errors import InputError, check_sizes
from fbstjax.analysis.inputs._checks import check_prior, check_shape
from fbstjax.analysis.inputs._rounding import check_rounding
from fbstjax.analysis.inputs._table import default_names, pick
from fbstjax.analysis.levels import LEVELS
from fbstjax.analysis.run._checkpoint import first_version
from fbstjax.analysis.run._room import make_room
from fbstjax.analysis.run._settings import Settings, is_default, needs_correlations
from fbstjax.core._evalue import BATCHES, MIN_DRAWS
from fbstjax.gaussian.calls._reference import as_reference
from fbstjax.gaussian.model._arguments import check_prior_name, check_scale, check_tails
from fbstjax.gaussian.model._covariance import check_covariance
from fbstjax.gaussian.model._types import Mixture, Prior

Rounding = float | Sequence[float] | Mapping[str, float] | None
Scales = str | Sequence[str] | Mapping[str, str] | None
Tails = str | float | None


class Options(NamedTuple):
    """The arguments as the user gave them. None leaves one unsaid."""

    prior: str | Prior | None = None
    critical: str | None = None
    covariance: str | None = None
    reference: str | Callable[[Mixture], Any] | None = None
    rounding: Rounding = None
    alpha: float = ALPHA
    n_replicates: int | None = None
    n_chains: int = N_CHAINS
    n_draws: int | None = None
    max_draws: int | None = None
    dtype: Any = "float64"
    scale: Scales = None
    tails: Tails = None
    look_ahead: int = LOOK_AHEAD
    reduce: bool | None = False

    def completed(self) -> "Options":
        """With the procedure spelled out. Naming a part of the classic one selects the rest."""
        classic = (
            not (self.prior is None or (isinstance(self.prior, str) and self.prior == "learned"))
            or self.critical not in (None, "calibrated")
            or self.reference is not None
        )
        usual = ("adaptive", "asymptotic", "full") if classic else ("learned", "calibrated", "auto")
        unnamed = all(said is None for said in self[:4])
        shape = ("auto", "auto") if unnamed else ("linear", "normal")
        done = self._or(*usual, "flat")._or_shape(*shape)
        if self.reduce is None and not (unnamed and done._suits_a_lens):
            return done._replace(reduce=False)
        return done

    @property
    def is_default(self) -> bool:
        """Of completed options."""
        return is_default(self.prior, self.critical, self.reference)

    @property
    def _suits_a_lens(self) -> bool:
        """Whether nothing was said of single columns."""
        scale = self.scale is None or (
            isinstance(self.scale, str) and self.scale in ("auto", "linear")
        )
        exact = self.rounding is None or (np.ndim(self.rounding) == 0 and self.rounding == 0)  # type: ignore[arg-type]
        return (
            scale and exact and not isinstance(self.prior, Prior) and not callable(self.reference)
        )

    def for_subspace(self) -> "Options":
        """Checked for a fit along directions, which is asked for or cannot be avoided."""
        if not self._suits_a_lens:
            raise InputError(
                "a fit in a subspace takes no scale, rounding, Prior or reference function, since "
                "those are about single columns. Transform the columns before the call"
            )
        return self._replace(scale="linear", rounding=0, reduce=False, tails=self.completed().tails)

    def resuming(self, folder: Any) -> "Options":
        """A study that an earlier release began goes on under that release's defaults."""
        version = first_version(folder)
        options = self._replace(reduce=False) if version < 4 else self
        options = options._or_shape("linear", "normal") if version < 3 else options
        return options._or("adaptive", "asymptotic", "full") if version < 2 else options

    def _or_shape(self, scale: str, tails: str) -> "Options":
        return self._replace(
            scale=scale if self.scale is None else self.scale,
            tails=tails if self.tails is None else self.tails,
        )

    def _or(self, *usual: str) -> "Options":
        said = zip(self._fields, self, usual, strict=False)
        unsaid: dict[str, Any] = {name: value for name, given, value in said if given is None}
        return self._replace(**unsaid)


def check_reduce(reduce: Any, batch: bool = False) -> bool | None:
    if reduce is not None and (not isinstance(reduce, bool | np.bool_) or (batch and reduce)):
        allowed = "None or False in a batch" if batch else "None, True or False"
        raise InputError(f"reduce must be {allowed}, not {reduce!r}")
    return None if reduce is None else bool(reduce)


def _by_position(scale: Scales, columns: Sequence[str], d: int) -> Any:
    """Columns that a mapping does not name stay linear."""
    if not isinstance(scale, Mapping):
        return scale
    named = dict(zip(pick(columns or default_names(d), list(scale)), scale.values(), strict=True))
    return [named.get(j, "linear") for j in range(d)]


def _draws(options: Options, first: int, most: int) -> tuple[int, int]:
    n_draws, max_draws = options.n_draws, options.max_draws
    if n_draws is not None:
        check_sizes(n_draws=(n_draws, MIN_DRAWS))
        first = most = n_draws
    if max_draws is not None:
        check_sizes(max_draws=(max_draws, MIN_DRAWS if n_draws is None else n_draws))
        first, most = min(n_draws or max(first, BATCHES), max_draws), max_draws
    if first < min(most, BATCHES):
        raise InputError(f"to draw more up to max_draws, n_draws must be at least {BATCHES}")
    check_sizes(n_chains=(options.n_chains, 1))
    if options.n_chains * most > 2**27:
        raise InputError(
            f"{options.n_chains} chains of {most:,} draws exceed the limit of {2**27:,} draws"
        )
    return int(first), int(most)


def make_settings(
    options: Options, shape: tuple[int, ...], columns: Sequence[str] = (), batch: bool = False
) -> Settings:
    """Check the arguments for datasets of `shape`."""
    make_room()  # Every analysis begins here, before it has started any thread.
    options, (n, d) = options.completed(), shape
    prior, critical, reference, dtype = (
        options.prior, options.critical, options.reference, options.dtype,
    )  # fmt: skip
    covariance = check_covariance(options.covariance, "auto")
    check_shape(n, d, needs_correlations(covariance, n, d))
    if not isinstance(critical, str) or critical not in LEVELS:
        raise InputError(f"critical must be one of {', '.join(LEVELS)}, not {critical!r}")
    if str(getattr(dtype, "__name__", dtype)) not in ("float32", "float64"):
        raise InputError(f"dtype must be 'float32' or 'float64', not {dtype!r}")
    check_sizes(look_ahead=(options.look_ahead, 0))
    assert reference is not None
    level, alpha = LEVELS[critical], check_alpha(options.alpha)
    custom = check_prior(prior, d) if isinstance(prior, Prior) else None
    first, most = _draws(options, *level.draws(shape, batch))
    settings = Settings(
        prior_name="custom" if custom else check_prior_name(prior),
        prior=custom,
        covariance=covariance,
        reference=as_reference(reference, covariance),
        level=level,
        alpha=alpha,
        n_replicates=level.replicates(alpha, options.n_replicates, options.max_draws),
        n_chains=int(options.n_chains),
        first=first,
        most=most,
        dtype=np.dtype(dtype).name,
        rounding=check_rounding(options.rounding, columns, d),
        scale=check_scale(_by_position(options.scale, columns, d), d),
        tails=check_tails(options.tails),
        look_ahead=int(options.look_ahead),
        reduce=options.reduce is None,
        fixed_draws=batch or (options.n_draws, options.max_draws) != (None, None),
    )
    if settings.reference.name == "custom" and not settings.is_plain:
        raise InputError("a reference function needs normal components of exact, linear columns")
    return settings
