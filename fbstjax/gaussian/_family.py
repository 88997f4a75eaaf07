"""Normal and Student's t components, as the engine's kernels know them."""

from jax import Array

from fbstjax.core._variates import Noise
from fbstjax.engine._family import Family
from fbstjax.gaussian.model import _conjugate as conjugate
from fbstjax.gaussian.model import _priors, _sight
from fbstjax.gaussian.model._conjugate import Components, Natural
from fbstjax.gaussian.model._data import Data
from fbstjax.gaussian.model._moments import moments_of
from fbstjax.gaussian.split._partial_em import all_cuts


class Gaussian(Family[Data, Natural, Components]):
    see = staticmethod(_sight.sight_of)
    sweep = staticmethod(_sight.sweep)
    noise = staticmethod(conjugate.draw_noise)
    log_component_priors = staticmethod(conjugate.log_component_priors)
    rounding_error = staticmethod(conjugate.rounding_error)
    learn = staticmethod(_priors.learn)
    cuts = staticmethod(all_cuts)

    def mode(self, prior: Natural, statistics: Array) -> Components:
        return conjugate.mode(conjugate.update(prior, statistics))

    def draw(self, key: Array, prior: Natural, statistics: Array, noise: tuple) -> Components:
        return conjugate.draw(key, conjugate.update(prior, statistics), Noise(*noise))

    def positions(self, statistics: Array, data: Data) -> Array:
        return moments_of(statistics, data.n_terms)[..., : data.n_features + 1]


GAUSSIAN = Gaussian()
