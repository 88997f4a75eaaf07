"""The variable by which an SPSS file weighs its cases. The library does not pass it on."""

import struct

_HEADER, _VARIABLE = 176, 2


def weight_rank(raw: bytes) -> int | None:
    """Its place among the numeric variables. The header counts slots, and a string takes many."""
    order = "<" if struct.unpack_from("<i", raw, 64)[0] in (2, 3) else ">"
    (wanted,), at, rank, width = struct.unpack_from(order + "i", raw, 76), _HEADER, -1, -1
    for _ in range(wanted):
        record, width, labelled, n_missing = struct.unpack_from(order + "4i", raw, at)
        if record != _VARIABLE:
            return None
        at, rank = at + 32, rank + (width == 0)
        if labelled:
            at += 4 + -(-struct.unpack_from(order + "i", raw, at)[0] // 4) * 4
        at += 8 * abs(n_missing)
    return rank if width == 0 else None
