"""Parquet files, of which only the columns in use are unpacked."""

import base64
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import cache, partial
from typing import Any

from fbstjax._errors import import_extra
from fbstjax.analysis.inputs._columns import measurements
from fbstjax.analysis.inputs._frames import frame_names, frame_rows, parse_frame_column
from fbstjax.analysis.inputs._parsed import Parsed, unread
from fbstjax.analysis.inputs._request import Request
from fbstjax.analysis.inputs._roles import declared_roles
from fbstjax.analysis.inputs._table import Table
from fbstjax.io._source import Source
from fbstjax.io.reading._libraries import reading
from fbstjax.io.reading._limits import check_cells, check_rows
from fbstjax.io.reading._rows import SAMPLE_ROWS

_CELLS_AT_ONCE = 2**20


def _open(raw: bytes) -> Any:
    parquet = import_extra("pyarrow.parquet", "parquet", "Reading Parquet")
    import pyarrow as pa

    with reading("Parquet"):
        return parquet.ParquetFile(
            pa.BufferReader(raw), pre_buffer=False, page_checksum_verification=True
        )


def _batches(raw: bytes, size: int) -> Iterator[Any]:
    import pyarrow as pa

    batches = _open(raw).iter_batches(size, use_threads=False)
    while True:
        with reading("Parquet"):
            if (batch := next(batches, None)) is None:
                return
        yield pa.Table.from_batches([batch])


def _rows(raw: bytes, width: int) -> Iterator[Sequence[Any]]:
    for batch in _batches(raw, _CELLS_AT_ONCE // width + 1):
        yield from frame_rows(batch)


def _roles(file: Any, names: list[str]) -> dict[int, str]:
    """What each column is that the file's types rule out."""
    import pyarrow as pa

    roles, schema = {}, file.schema_arrow
    for j, field in enumerate(schema):
        if pa.types.is_temporal(field.type) or pa.types.is_nested(field.type):
            roles[j] = "not numbers"
    # Categories that are numbers come back as numbers, but the writer's own schema is kept.
    with suppress(KeyError, TypeError, ValueError, OSError):
        stored = base64.b64decode(file.metadata.metadata[b"ARROW:schema"])
        written = pa.ipc.read_schema(pa.py_buffer(stored))
        coded = {field.name for field in written if pa.types.is_dictionary(field.type)}
        roles |= {j: "categories" for j, name in enumerate(names) if name in coded}
    roles |= declared_roles(names, schema)
    # The labels of these may be the intervals of a frequency table, so they are read.
    return {j: why for j, why in roles.items() if not pa.types.is_dictionary(schema.field(j).type)}


def read_parquet(raw: bytes, request: Request) -> Table:
    file = _open(raw)
    with reading("Parquet"):
        n_rows, empty = file.metadata.num_rows, file.schema_arrow.empty_table()
    check_rows(n_rows)
    names = frame_names(empty)
    roles, head = _roles(file, names), cache(lambda: next(_batches(raw, SAMPLE_ROWS)))

    def whole(name: str) -> Any:
        with reading("Parquet"):
            return file.read([name], use_threads=False)

    def parse(read: Callable[[str], Any], j: int) -> Parsed:
        asked = request.asks_for(names, j)
        if j in roles and not (asked or (request.coder and roles[j] == "categories")):
            return unread(roles[j])
        return parse_frame_column(read(names[j]).select([names[j]]), request, asked)

    check_cells(n_rows, names, partial(parse, lambda _: head()), request)
    table = measurements(names, partial(parse, whole), request)
    return replace(table, _source=Source(names, partial(_rows, raw, len(names))))
