"""A limit is met before the work that it guards. The limits are lowered, to keep files small."""

import gzip
import io
import tracemalloc

import numpy as np
import pandas as pd
import pyarrow.parquet as pq
import pyreadstat
import pytest

import fbstjax as fb
from fbstjax.io.reading import _limits, _text
from tests.io.test_read import read

FRAME = pd.DataFrame(np.random.default_rng(0).normal(size=(1500, 6)), columns=list("abcdef"))


def saved(kind, frame, tmp_path):
    path = tmp_path / f"x.{kind}"
    {
        "csv": lambda: frame.to_csv(path, index=False),
        "parquet": lambda: frame.to_parquet(path),
        "dta": lambda: pyreadstat.write_dta(frame, path),
        "sav": lambda: pyreadstat.write_sav(frame, path),
        "npy": lambda: np.save(path, frame.to_numpy()),
    }[kind]()
    return path


def peak_while_refused(call, cause):
    tracemalloc.start()
    try:
        with pytest.raises(fb.InputError, match=cause):
            call()
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize(
    ("d", "count", "reduce"), [(40, 50_000, None), (120, 4000, False), (120, 5000, None)]
)
def test_counts_are_checked_before_rows_are_repeated(d, count, reduce):
    x = np.random.default_rng(0).normal(size=(200, d))
    cause = f"{200 * count:,} rows and {d} columns"
    options = {"counts": [count] * 200, "reduce": reduce}
    assert peak_while_refused(lambda: fb.select(0, x, **options), cause) < 10**7


@pytest.mark.parametrize("kind", ["csv", "parquet", "dta", "sav", "npy"])
def test_only_the_columns_to_fit_count_as_cells(kind, tmp_path, monkeypatch):
    monkeypatch.setattr(_limits, "MAX_CELLS", 3000)
    path = saved(kind, FRAME, tmp_path)
    for columns, d in ((None, 6), ([0, 1, 2], 3)):
        with pytest.raises(fb.InputError, match=f"1,500 rows and {d} columns.*--columns"):
            fb.read_table(path, columns=columns)
    np.testing.assert_allclose(fb.read_table(path, columns=[4, 1]), FRAME[["e", "b"]])
    if kind != "npy":
        others = FRAME[["a", "b"]].assign(id=np.arange(1500), who="me")
        assert fb.read_table(saved(kind, others, tmp_path)).columns == ("a", "b")


def test_parquet_unpacks_only_the_columns_in_use(tmp_path, monkeypatch):
    asked, whole = [], pq.ParquetFile.read

    def spy(file, columns=None, **options):
        asked.append(columns)
        return whole(file, columns, **options)

    monkeypatch.setattr(pq.ParquetFile, "read", spy)
    fb.read_table(path := saved("parquet", FRAME, tmp_path), columns=["e", "b"])
    monkeypatch.setattr(_limits, "MAX_CELLS", 3000)
    with pytest.raises(fb.InputError, match="limit"):
        fb.read_table(path)
    assert asked == [["e"], ["b"]]


@pytest.mark.parametrize("kind", ["dta", "sav"])
def test_rows_are_counted_from_the_metadata(kind, tmp_path, monkeypatch):
    only_metadata, reader = [], getattr(pyreadstat, f"read_{kind}")

    def spy(file, **options):
        only_metadata.append(options.get("metadataonly"))
        return reader(file, **options)

    monkeypatch.setattr(pyreadstat, f"read_{kind}", spy)
    monkeypatch.setattr(_limits, "MAX_ROWS", 1499)
    with pytest.raises(fb.InputError, match="more rows than the limit"):
        fb.read_table(saved(kind, FRAME, tmp_path))
    assert only_metadata == [True]


@pytest.mark.parametrize(
    ("unit", "cause"),
    [
        (b"\n", "over 20,000,000 lines"),
        (b"\r", "over 20,000,000 lines"),
        (b"1,", "line 1 is longer than the limit of 10 MB"),
    ],
)
def test_unpacking_stops_at_a_limit(unit, cause):
    packed = gzip.compress(unit * (10**6 // len(unit))) * 900
    assert peak_while_refused(lambda: read(packed), cause) < 5 * 10**7


def test_blank_lines_that_are_long(monkeypatch):
    monkeypatch.setattr(_limits, "MAX_BLANK_BYTES", 2_000_000)
    with pytest.raises(fb.InputError, match="over 2 MB of blank lines"):
        read(gzip.compress((b" " * 99 + b"\n") * 10_000) * 900)


def test_a_long_line_in_a_plain_file(tmp_path):
    (path := tmp_path / "x.csv").write_bytes(b"a\n1.5\n" + b"7" * 10_000_001 + b"\n2.5\n")
    for source in (path, io.BytesIO(path.read_bytes())):
        with pytest.raises(fb.InputError, match="line 3 is longer"):
            fb.read_table(source)


def test_too_many_cells_on_a_line_or_comments(monkeypatch):
    with pytest.raises(fb.InputError, match="line 1 has 100,001 cells"):
        read("1.5," * 100_000 + "2")
    monkeypatch.setattr(_limits, "MAX_COMMENTS", 50)
    with pytest.raises(fb.InputError, match="more comment lines"):
        read("# a remark\n" * 51 + "a\n1.5\n2.5\n")


@pytest.mark.parametrize("blank", ["\n", ",\n", " \t\n"])
def test_blank_lines_are_passed_in_one_step_and_still_counted(blank):
    gap = blank * 100_000
    content = f"{gap}a,b\n1.5,2\n{gap}2.5,7\n0.5,4\n{gap}"
    assert len(list(_text.Cursor(content, ",").rows())) == 4
    assert read(content)._lines.tolist() == [100_002, 200_003, 200_004]
