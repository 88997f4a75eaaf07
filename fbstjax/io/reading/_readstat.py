"""The stored cells of an SPSS or Stata file, in pieces, with its text decoded."""

import codecs
import io
import re
from collections.abc import Iterator, Sequence
from itertools import chain
from typing import Any

from fbstjax._errors import InputError, import_extra
from fbstjax.analysis.inputs._table import MAX_ROWS
from fbstjax.io.reading._encoding import guess_encoding
from fbstjax.io.reading._libraries import reading
from fbstjax.io.reading._limits import check_rows
from fbstjax.io.reading._long_strings import as_latin_1

CELLS_AT_ONCE = 5_000_000
"""The library gives Python objects, which take four times the room of an array."""

_GUESS_CELLS = 500_000
# Stata declares no encoding before release 14, whose format is 118.
_UNDECLARED = re.compile(rb"[\x66-\x73]|<stata_dta><header><release>117")


class Stored:
    """A file. Its variables go by their `keys`, which are the names before decoding."""

    def __init__(self, kind: str, raw: bytes, encoding: str | None, notes: list[str]) -> None:
        self.kind, self.raw, self.encoding = kind, raw, encoding
        try:
            b"0".decode(encoding or "ascii", "ignore")
        except LookupError as error:
            raise InputError(f"unknown text encoding {encoding!r}") from error
        # Latin-1 passes every byte through, so that Python decodes with the names that it knows.
        self._passed = bool(encoding or _UNDECLARED.match(raw))
        self.meta = self._read(metadataonly=True, user_missing=True)[1]
        self.keys: list[str] = self.meta.column_names
        self.n_rows: int = self.meta.number_rows if self.keys else 0
        if self.n_rows is None:  # Some writers do not count.
            self.n_rows = len(self._columns(self.keys[:1], row_limit=MAX_ROWS + 1)[0])
        check_rows(self.n_rows)
        if self._passed:
            with reading(kind):
                self.raw = as_latin_1(raw)
        if self._passed and not encoding:
            self.encoding = self._guess(notes)
        self.names = list(map(self.decoded, self.keys))

    def _not_decodable(self) -> InputError:
        name = self.encoding or "in the encoding that it declares"
        return InputError(
            f"the text in the {self.kind} file is not valid {name}; set encoding= (--encoding)"
        )

    def _read(self, **options: Any) -> tuple[dict[str, Any], Any]:
        library = import_extra("pyreadstat", self.kind.lower(), f"Reading {self.kind} files")
        read = library.read_sav if self.kind == "SPSS" else library.read_dta
        with reading(self.kind):
            try:
                return read(
                    io.BytesIO(self.raw), output_format="dict", disable_datetime_conversion=True,
                    encoding="ISO-8859-1" if self._passed else None, **options,
                )  # fmt: skip
            except (UnicodeError, library.ReadstatError) as error:
                if isinstance(error, UnicodeError) or re.search(
                    "encoding|character set", str(error)
                ):
                    raise self._not_decodable() from error
                raise

    def _columns(self, keys: Sequence[str], **options: Any) -> list[Sequence[Any]]:
        # The library renames a repeated name, and then cannot find it.
        renamed = any("_duplicated" in key for key in keys)
        data, _ = self._read(usecols=None if renamed else list(keys), **options)
        return [data[key] for key in keys]

    def _guess(self, notes: list[str]) -> str:
        texts = [key for key in self.keys if self.is_text(key)]
        cells = self._columns(texts, row_limit=_GUESS_CELLS // len(texts)) if texts else []
        labels = (labels.values() for labels in self.meta.value_labels.values())
        words = dict.fromkeys(chain(self.keys, self.meta.column_labels, *labels, *cells))
        accented = [word for word in words if isinstance(word, str) and not word.isascii()]
        if not accented:
            return "cp1252"
        return guess_encoding("\n".join(accented).encode("latin-1"), notes)

    def is_text(self, key: str) -> bool:
        return self.meta.readstat_variable_types[key] == "string"

    def decoded(self, cell: Any) -> Any:
        if not (self.encoding and isinstance(cell, str)) or cell.isascii():
            return cell
        try:
            # A variable's width may have cut its last letter short.
            return codecs.getincrementaldecoder(self.encoding)().decode(cell.encode("latin-1"))
        except UnicodeError as error:
            raise self._not_decodable() from error

    def pieces(
        self, keys: Sequence[str], n_rows: int, codes: bool = False
    ) -> Iterator[list[Sequence[Any]]]:
        """The first rows of some variables. A declared missing value is None, unless `codes`."""
        step = CELLS_AT_ONCE // len(keys) + 1
        for start in range(0, n_rows, step):
            columns = self._columns(
                keys, row_offset=start, row_limit=min(step, n_rows - start), user_missing=codes
            )
            yield [
                list(map(self.decoded, cells)) if self.is_text(key) else cells
                for key, cells in zip(keys, columns, strict=True)
            ]
