"""The bundled data sets, as R distributes them."""

from importlib.resources import files

import numpy as np

__all__ = ["faithful", "iris", "virginica"]

_COLUMNS = {
    "faithful": ("eruptions", "waiting"),
    "iris": ("Sepal.Length", "Sepal.Width", "Petal.Length", "Petal.Width"),
    "virginica": ("Sepal.Length", "Petal.Length"),
}


def _load(name: str, columns: tuple[int, ...]) -> np.ndarray:
    with files("fbstjax.io").joinpath("data", name).open() as file:
        return np.loadtxt(file, delimiter=",", skiprows=1, usecols=columns)


def faithful() -> np.ndarray:
    """Old Faithful: eruption length and waiting time in minutes, shape (272, 2).

    From Azzalini and Bowman (1990) and Härdle (1991).
    """
    return _load("faithful.csv", (0, 1))


def iris() -> np.ndarray:
    """Anderson's (1935) irises: sepal and petal length and width in cm, shape (150, 4).

    The rows are 50 each of *setosa*, *versicolor* and *virginica*, in that order.
    """
    return _load("iris.csv", (0, 1, 2, 3))


def virginica(*, keep_outlier: bool = False) -> np.ndarray:
    """Sepal and petal length of Anderson's (1935) *Iris virginica* in cm, shape (49, 2).

    Lauretto and Stern drop one outlier without naming it; this drops (4.9, 4.5).
    `keep_outlier` returns all 50 rows.
    """
    x = _load("iris.csv", (0, 2))[100:]
    return x if keep_outlier else x[x[:, 0] != 4.9]
