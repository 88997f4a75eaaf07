"""The two bundled data sets, as R distributes them."""

from importlib.resources import files

import numpy as np

__all__ = ["faithful", "virginica"]

_COLUMNS = {"faithful": ("eruptions", "waiting"), "virginica": ("Sepal.Length", "Petal.Length")}


def _load(name: str, columns: tuple[int, ...]) -> np.ndarray:
    with files("fbstjax.io").joinpath("data", name).open() as file:
        return np.loadtxt(file, delimiter=",", skiprows=1, usecols=columns)


def faithful() -> np.ndarray:
    """Old Faithful: eruption length and waiting time in minutes, shape (272, 2).

    From Azzalini and Bowman (1990) and Härdle (1991).
    """
    return _load("faithful.csv", (0, 1))


def virginica(*, keep_outlier: bool = False) -> np.ndarray:
    """Sepal and petal length of Anderson's (1935) *Iris virginica* in cm, shape (49, 2).

    Lauretto and Stern drop one outlier without naming it; this drops (4.9, 4.5).
    `keep_outlier` returns all 50 rows.
    """
    x = _load("iris.csv", (0, 2))[100:]
    return x if keep_outlier else x[x[:, 0] != 4.9]
