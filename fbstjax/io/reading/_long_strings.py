"""Stata's long strings (strL), which the library takes for UTF-8 whatever encoding it is told."""

import re
import struct

_HEADER = re.compile(rb"<stata_dta><header><release>(\d+)</release><byteorder>(LSF|MSF)")
_STRINGS, _PLACES = 10, 14  # The map gives the place of each section.
_TEXT = 130


def as_latin_1(raw: bytes) -> bytes:
    """The file with long strings that the library will decode as Latin-1, like the others."""
    if not (header := _HEADER.match(raw)):
        return raw
    order, at = "<" if header[2] == b"LSF" else ">", raw.index(b"</header><map>") + 14
    layout = struct.Struct(f"{order}{_PLACES}Q")
    places = layout.unpack_from(raw, at)
    start, end = places[_STRINGS] + len(b"<strls>"), places[_STRINGS + 1]
    if raw[start:end].isascii():
        return raw
    entry = struct.Struct(order + ("11sBI" if header[1] == b"117" else "15sBI"))
    strings, position = bytearray(), start
    while raw.startswith(b"GSO", position):
        key, kind, size = entry.unpack_from(raw, position)
        position += entry.size + size
        content = raw[position - size : position]
        content = content.decode("latin-1").encode() if kind == _TEXT else content
        strings += entry.pack(key, kind, len(content)) + content
    growth, view = len(strings) - (position - start), memoryview(raw)
    moved = layout.pack(*(place + growth * (place > start) for place in places))
    return b"".join([view[:at], moved, view[at + layout.size : start], strings, view[position:]])
