"""Columns that hold numbers, but that their writer has declared to be no measurements."""

import json
import re
from collections.abc import Sequence
from contextlib import suppress
from typing import Any

_INDEX = "a stored index"


def _by_pandas(schema: Any) -> dict[str, str]:
    roles = {}
    # The entry is a convention, which other writers omit or fill in their own way.
    with suppress(KeyError, TypeError, ValueError, AttributeError):
        stored = json.loads(schema.metadata[b"pandas"])
        # A plain range is described here, and has no column.
        roles = {name: _INDEX for name in stored["index_columns"] if isinstance(name, str)}
        for column in stored["columns"]:
            name = column.get("field_name") or column["name"]
            if column["pandas_type"] == "categorical":
                roles.setdefault(name, "categories")
            elif str(column["numpy_type"]).startswith("period"):
                roles.setdefault(name, "dates")
    return roles


def declared_roles(names: Sequence[str], schema: Any = None) -> dict[int, str]:
    """What each such column is, by position. `schema` is Arrow's, where there is one."""
    roles = {name: _INDEX for name in names if re.fullmatch(r"__index_level_\d+__", name)}
    if schema is not None:
        roles |= _by_pandas(schema)
    return {j: roles[name] for j, name in enumerate(names) if name in roles}
