"""Components other than the Gaussian: categories, counts, regressions and your own."""

from fbstjax.families._categorical import categorical
from fbstjax.families._custom import custom

__all__ = ["categorical", "custom"]
