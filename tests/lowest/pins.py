"""Print the lowest declared versions of the dependencies, and of the smoke test's extras."""

import tomllib
from pathlib import Path

EXTRAS = ("dask", "excel", "parquet", "plot", "sklearn", "spss")

project = tomllib.loads((Path(__file__).parents[2] / "pyproject.toml").read_text())["project"]
extras = [line for extra in EXTRAS for line in project["optional-dependencies"][extra]]
print(*(line.replace(">=", "==") for line in project["dependencies"] + extras), sep="\n")
