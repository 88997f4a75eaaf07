"""A warning about the input, which a table carries until a result repeats it."""

from typing import Literal, NamedTuple


class Doubt(NamedTuple):
    """It lapses when its column is left out. Giving counts settles a "role" or a "counts"."""

    kind: Literal["role", "counts", "code", "dropped", "rows"]
    column: str | None
    text: str
