"""Ids as xs:ID, which cannot start with a digit or hold punctuation, although real ids do.

SQL/XML's `_xHHHH_` escape keeps the export valid and gives the id back on reading.
"""

import re

_ESCAPED = re.compile(r"_x([0-9A-F]{4}|0[0-9A-F]{5}|10[0-9A-F]{4})_")
_NEEDS_ESCAPE = re.compile(r"^[^A-Za-z_]|[^A-Za-z0-9_.-]|_(?=x[0-9A-F]{4})")
_SERIAL = "_x0000_"  # No id holds a NUL, so what follows this is known to be ours.


def write(id: str) -> str:
    return _NEEDS_ESCAPE.sub(_escape_character, id)


def read(text: str) -> str | None:
    if "_x" not in text:
        return text
    end = next((m.start() for m in _ESCAPED.finditer(text) if m[0] == _SERIAL), None)
    return _ESCAPED.sub(_unescape_character, text[:end]).strip() or None


def numbered(written: str, number: int) -> str:
    """An xs:ID unlike `written`, which may be empty, that is read as the same id."""
    return f"{written}{_SERIAL}{number}"


def _unescape_character(match: re.Match[str]) -> str:
    point = int(match[1], 16)
    if 0xD800 <= point <= 0xDFFF or point == 0:
        return match[0]
    return chr(point)


def _escape_character(match: re.Match[str]) -> str:
    point = ord(match[0])
    if point <= 0xFFFF:
        return f"_x{point:04X}_"
    return f"_x{point:06X}_"
