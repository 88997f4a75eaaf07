"""One pass through the library, for `make test-lowest` to run at the lowest declared versions."""

import io
import tempfile
import warnings
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet
from dask.distributed import Client, LocalCluster
from matplotlib.figure import Figure

import fbstjax as fb

CASES = Path(__file__).parents[1] / "io" / "cases"
OPTIONS = {"prior": "paper", "max_components": 4}
X = fb.datasets.faithful()


def files(folder):
    long = np.tile(X, (20, 1))
    for delimiter in ", ":  # PyArrow parses the one, and NumPy the other.
        np.savetxt(folder / "long.txt.gz", long, delimiter=delimiter)
        np.testing.assert_array_equal(fb.read_table(folder / "long.txt.gz"), long)
    pyarrow.parquet.write_table(pa.table({"a": X[:, 0], "b": X[:, 1]}), folder / "x.parquet")
    np.testing.assert_array_equal(fb.read_table(folder / "x.parquet"), X)
    assert fb.read_table(CASES / "stata_file.dta").columns == ("anxiety", "mood", "sleep")
    assert fb.read_table(CASES / "null_cells.xlsx", drop_missing=True).n_dropped == 2
    assert fb.read_table(io.BytesIO("время\n1.5\n2.5\n".encode("cp1251"))).values.sum() == 4


def analysis(folder):
    frame = pa.table({"eruptions": X[:, 0], "waiting": X[:, 1]})
    result = fb.select(0, frame, **OPTIONS)
    assert result.n_components == 2
    fb.save(result, folder / "result.json")
    np.testing.assert_array_equal(fb.load(folder / "result.json").predict(X), result.labels)
    fb.write_labels(result, frame, folder / "labels.xlsx")
    labels = fb.read_table(folder / "labels.xlsx", columns="label")
    np.testing.assert_array_equal(labels.values[:, 0], result.labels)
    fb.plot.summary(result, figure=Figure()).savefig(folder / "fit.png")
    assert fb.sklearn.FBSTMixture(random_state=0, **OPTIONS).fit(X).n_components_ == 2


def study(folder):
    xs, options = np.stack([X, X[::-1], 2 * X]), OPTIONS | {"checkpoint": folder / "study"}
    first = fb.select_batch(0, xs, **options)
    kept, damaged, lost = sorted(folder.glob("study/part-*"))
    with np.load(kept) as arrays:
        assert "allow_pickle" not in arrays
    written = kept.stat().st_mtime_ns
    damaged.write_bytes(damaged.read_bytes()[:100])
    lost.unlink()
    with (
        LocalCluster(
            n_workers=1, processes=False, protocol="tcp://", host="127.0.0.1",
            dashboard_address="127.0.0.1:0", local_directory=str(folder),
        ) as cluster,
        Client(cluster) as client,
    ):  # fmt: skip
        resumed = fb.select_batch(0, xs, executor=client, **options)
    np.testing.assert_array_equal(resumed.against, first.against)
    assert (kept.stat().st_mtime_ns, lost.exists()) == (written, True)


if __name__ == "__main__":
    warnings.simplefilter("ignore", fb.FBSTWarning)
    for step in (files, analysis, study):
        with tempfile.TemporaryDirectory() as scratch:
            step(Path(scratch))
        print(f"{step.__name__}: passed")
