"""Critical levels: how an e-value becomes a verdict. A new one is a file here, listed below."""

from fbstjax.analysis.levels._asymptotic import AsymptoticLevel
from fbstjax.analysis.levels._bootstrap import BootstrapLevel
from fbstjax.analysis.levels._calibrated import CalibratedLevel
from fbstjax.analysis.levels._empirical import EmpiricalLevel
from fbstjax.analysis.run._settings import Level

_ALL: tuple[Level, ...] = CalibratedLevel(), AsymptoticLevel(), BootstrapLevel(), EmpiricalLevel()
LEVELS = {level.name: level for level in _ALL}
