"""The compiled parser takes most of a long file, and changes no result and no error."""

import sys

import numpy as np
import pytest

import fbstjax as fb
from fbstjax.analysis.inputs._missing import Missing
from fbstjax.io.reading import _bulk, _compiled, _grid, _marks
from tests.io.test_read import commas, read, text

VALUES = np.random.default_rng(0).normal(50, 9, (3000, 2)).round(2)
ROWS = [["who", "a", "b"], *([f"p-{i}", *map(str, row)] for i, row in enumerate(VALUES.tolist()))]
DIALECTS = {
    "commas": text,
    "semicolons": lambda r: text(commas(r), ";", "\r\n"),
    "quoted": lambda r: text([[f'"{cell}"' for cell in row] for row in commas(r)]),
    "tabs": lambda r: text(r, "\t"),
    "spaces": lambda r: text(r, "  "),
}


@pytest.fixture(autouse=True, params=["PyArrow", "NumPy"])
def _small_blocks_for_each_parser(request, monkeypatch):
    if request.param == "NumPy":
        monkeypatch.setitem(sys.modules, "pyarrow", None)
    monkeypatch.setattr(_bulk, "BLOCK_CHARACTERS", 500)


@pytest.mark.parametrize("dialect", DIALECTS)
def test_the_middle_is_not_split_into_cells_even_with_gaps(dialect, monkeypatch):
    taken, split_rest = [], _grid.split_rest

    def spy(*arguments):
        rows, bulk = split_rest(*arguments)
        taken.append(bulk.taken.sum())
        return rows, bulk

    monkeypatch.setattr(_grid, "split_rest", spy)
    rows = [[*row[:2], "n/a"] if i % 20 == 1 and i > 2400 else row for i, row in enumerate(ROWS)]
    table = read(DIALECTS[dialect](rows), drop_missing=True)
    np.testing.assert_array_equal(table.values, np.delete(VALUES, range(2400, 3000, 20), axis=0))
    assert taken[0] > 1650


@pytest.mark.parametrize("dialect", DIALECTS)
@pytest.mark.parametrize("typo", ["7o", "7_9", "<5o"])
def test_an_error_in_the_middle_names_its_line(dialect, typo):
    rows = [*ROWS[:2200], [], *ROWS[2200:2500], ["p-0", "3.5", typo], *ROWS[2500:]]
    with pytest.raises(fb.InputError, match=f"line 2502, column 'b': '{typo}'"):
        read(DIALECTS[dialect](rows))


@pytest.mark.parametrize("dialect", DIALECTS)
@pytest.mark.parametrize("sign", ["", "$"])
def test_an_unlabelled_total_is_checked_against_every_row(dialect, sign):
    rows = [*(row[1:] for row in ROWS[1:]), [f"{total:.2f}" for total in VALUES.sum(0)]]
    table = read(DIALECTS[dialect]([["a", "b"], *([sign + a, b] for a, b in rows)]))
    np.testing.assert_array_equal(table.values, VALUES)


def test_a_repeated_header_of_numbers():
    rows = [row[1:] for row in ROWS[1:]]
    table = read(text([["0", "1"], *rows[:2500], ["0", "1"], *rows[2500:]]))
    np.testing.assert_array_equal(table.values, VALUES)


def test_pyarrow_alone_parses_gaps_text_and_decimal_commas(monkeypatch):
    monkeypatch.undo()
    form = _compiled.Format(";", ",", [False, True], Missing())
    words, numbers = _compiled.by_arrow('a;1,5\n"b;c";\n;NA\na;-2', form)
    assert words.tolist() == ["a", "b;c", "", "a"]
    np.testing.assert_array_equal(numbers, [1.5, np.nan, np.nan, -2])


ODD_ROWS = [
    [],
    ["", "", ""],
    ROWS[0],
    ["# a remark", "1.5", "2.5"],
    ["#7", "1.5", "2.5"],
    ['"two\nlines"', "1.5", "2.5"],
    ['"open', "1.5", "2.5"],
    ['5" nail', "1.5", "2.5"],
    ["17", "1.5", "2.5"],
    ["p", "1.5"],
    ["p", "1.5", "2.5", ""],
    ["p", "1.5", "2.5", "3.5"],
    *(
        ["p", "1.5", c]
        for c in [
            "",
            "NA",
            "inf",
            "−2.5",
            "1,234",
            "2,5",
            "$4",
            "ND",
            "-99",
            "1e3",
            "nan(1)",
            "0x1",
            "+2",
            "1d3",
        ]
    ),
]


def outcome(content):
    try:
        table = read(content, drop_missing=True, missing=["ND", -99])
    except fb.InputError as error:
        return str(error)
    lines = table._lines.tolist()
    return table.values.tolist(), table.rows.tolist(), lines, table.columns, table.notes


@pytest.mark.parametrize("dialect", DIALECTS)
def test_both_ways_agree_on_an_odd_row(dialect):
    for k, odd in enumerate(ODD_ROWS):
        content = DIALECTS[dialect]([*ROWS[: 60 + k], odd, *ROWS[60 + k : 120]])
        with pytest.MonkeyPatch.context() as patch:
            patch.setattr(_grid, "HEAD_ROWS", 20)
            patch.setattr(_grid, "SAMPLE_ROWS", 20)
            patch.setattr(_bulk, "TAIL_LINES", 15)
            compiled = outcome(content)
        assert compiled == outcome(content), odd


@pytest.mark.parametrize("delimiter", ["\t", ";"])
@pytest.mark.parametrize("early", ["1.234", "1,234", "1234", "12.5", "12,5"])
@pytest.mark.parametrize("late", ["999,5", "2,5", "999.5", "1.234,5", "9,876", "9.876"])
@pytest.mark.parametrize("column", [0, 1])
def test_both_ways_agree_on_a_late_decimal_mark(delimiter, early, late, column, monkeypatch):
    rows = [["a", "b"], *([f"{i % 9 + 1}{early[1:]}", str(i % 7 + 1)] for i in range(400))]
    rows[200][column] = late
    monkeypatch.setattr(_grid, "HEAD_ROWS", 20)
    for module in (_grid, _marks):
        monkeypatch.setattr(module, "SAMPLE_ROWS", 20)
    compiled = outcome(text(rows, delimiter))
    monkeypatch.setattr(_bulk, "TAIL_LINES", 1000)
    assert compiled == outcome(text(rows, delimiter))


@pytest.mark.parametrize("column", [0, 1])
@pytest.mark.parametrize("row", [1, 1100, 2000, 2999])
def test_a_decimal_comma_settles_the_thousands_wherever_it_is(column, row):
    rows = [["a", "b"], *([f"1.{i % 900 + 100}", str(i % 7)] for i in range(3000))]
    rows[row][column] = "999,5"
    values = read(text(rows, "\t")).values
    assert (values[row - 1, column], values[1500, 0]) == (999.5, 1700)


def test_both_marks_with_nothing_to_settle_them():
    rows = [["a"], *([f"1.{i % 900 + 100}"] for i in range(3000))]
    rows[2000] = ["5,678"]
    with pytest.raises(fb.InputError, match="--decimal"):
        read(text(rows), delimiter="tab")


def test_a_late_comma_among_words_settles_nothing():
    rows = [["a", "note"], *([f"1.{i % 900 + 100}", "ok"] for i in range(3000))]
    rows[2000][1] = "1,2"
    assert read(text(rows, "\t")).values[1500, 0] == 1.7
