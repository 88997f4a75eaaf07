"""The settings for what a lens shows."""

from dataclasses import replace

from fbstjax.analysis.reduction._lens import Lens
from fbstjax.analysis.run._settings import Settings


def settings_through(lens: Lens, settings: Settings) -> Settings:
    """Directions are exact and linear. Kept columns keep their own steps and scales."""
    if lens.loadings is not None:
        q = lens.loadings.shape[1]
        return replace(settings, rounding=(0.0,) * q, scale=("linear",) * q)
    scale = settings.scale
    scale = scale if isinstance(scale, str) else tuple(scale[j] for j in lens.kept)
    return replace(settings, rounding=tuple(settings.rounding[j] for j in lens.kept), scale=scale)
