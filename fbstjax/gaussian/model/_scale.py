"""The scale on which each column is fitted: as recorded, its square root or its logarithm.

It takes NumPy arrays too, so that predictions need compile nothing.
"""

from typing import Any, NamedTuple

POWERS = {"linear": 1.0, "sqrt": 0.5, "log": 0.0}


class Scale(NamedTuple):
    """A rising map of each column. Columns run along the last axis.

    Below its floor a root or a logarithm goes on as a straight line. The map therefore takes
    zeros, and any new row, and has an inverse everywhere.
    """

    powers: Any
    floors: Any

    def _each(self, like: Any) -> tuple[Any, Any, Any]:
        shape = (1,) * (like.ndim - 1) + (-1,)
        return like.__array_namespace__(), self.powers.reshape(shape), self.floors.reshape(shape)

    def slope(self, x: Any) -> Any:
        xp, powers, floors = self._each(x)
        above = xp.maximum(x, floors)
        return xp.where(powers == 1, 1, xp.where(powers == 0, 1 / above, 0.5 / xp.sqrt(above)))

    def forward(self, x: Any) -> Any:
        xp, powers, floors = self._each(x)
        above = xp.maximum(x, floors)
        curved = xp.where(powers == 0, xp.log(above), xp.sqrt(above))
        return xp.where(powers == 1, x, curved + (x - above) * self.slope(x))

    def inverse(self, y: Any) -> Any:
        xp, powers, floors = self._each(y)
        above = xp.where(powers == 1, 0, xp.maximum(y, self.forward(floors)))
        curved = xp.where(powers == 0, xp.exp(xp.where(powers == 0, above, 0)), above * above)
        return xp.where(powers == 1, y, curved + (y - above) / self.slope(floors))
