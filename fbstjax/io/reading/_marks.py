"""The decimal mark of a file, for the cells such as 1.234 that do not show their own."""

from collections.abc import Iterator

from fbstjax.io.reading._bulk import Bulk
from fbstjax.io.reading._numbers import Cell, is_number, is_text, marks_shown, readings
from fbstjax.io.reading._rows import SAMPLE_ROWS, Row, leading


def _shown_early(rows: list[Row]) -> set[str]:
    columns = zip(*(row.cells for row in leading(rows, len(rows))), strict=True)
    return set().union(*(marks_shown(map(readings, column)) for column in columns))


def _marked(rows: list[Row], bulk: Bulk, j: int, marks: set[str]) -> Iterator[Cell]:
    """The numbers in a column that are still text, and hold one of these marks."""
    cells = [row.cells[j] for row in rows if j < len(row.cells)]
    if j in bulk.columns and bulk.columns[j].dtype == object:
        cells += bulk.columns[j][bulk.taken].tolist()
    for mark in marks:
        yield from (cell for cell in cells if mark in str(cell) and is_number(cell))


def _numeric(rows: list[Row]) -> list[int]:
    """The columns that are not text. A late "1,2" among remarks says nothing of the numbers."""
    columns = zip(*(row.cells for row in leading(rows, SAMPLE_ROWS)), strict=True)
    return [
        j
        for j, cells in enumerate(columns)
        if sum(map(is_text, cells)) <= sum(map(is_number, cells))
    ]


def _with_mark(rows: list[Row], bulk: Bulk, mark: str) -> Iterator[Cell]:
    return (cell for j in _numeric(rows) for cell in _marked(rows, bulk, j, {mark}))


def usual_marks(rows: list[Row], n_early: int, bulk: Bulk, delimiter: str | None) -> set[str]:
    """The marks that the early rows show, or else the later ones, or that the delimiter implies."""
    if shown := _shown_early(rows[:n_early]):
        return shown
    if any(readings(cell).point is None for cell in _with_mark(rows, bulk, ",")):
        columns = (_marked(rows, bulk, j, {".", ","}) for j in _numeric(rows))
        return set().union(*(marks_shown(map(readings, column)) for column in columns))
    if delimiter == ",":
        return {"."}
    has_commas = any(
        "," in str(cell)
        for row in leading(rows, SAMPLE_ROWS)
        for cell in row.cells
        if readings(cell).point
    )
    # In a file with both 1.234 and 5,678, one of the marks is not decimal.
    both = all(any(_with_mark(rows, bulk, mark)) for mark in ",.")
    # Beside semicolons, 1.234 may well be a thousand and more.
    semicolons = delimiter == ";" and len(rows[0].cells) > 1
    return set() if has_commas or both or semicolons else {"."}


def in_doubt(rows: list[Row], n_early: int, bulk: Bulk, marks: set[str]) -> set[int]:
    """The columns parsed in bulk with `marks` that must be judged from all their cells."""
    parsed = {j for j, column in bulk.columns.items() if column.dtype != object}
    if parsed and not _shown_early(rows[:n_early]) and any(_with_mark(rows, bulk, ",")):
        return parsed
    return {j for j in parsed if any(_marked(rows, bulk, j, {".", ","} - marks))}
