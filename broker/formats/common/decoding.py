"""Finds an input's encoding from its byte-order mark, or from the charset of a Content-Type."""

import codecs
import json
import re

from broker.errors import ApplicationError, Malformed, quoted
from broker.formats.common.recognition import Format, format_of

_MARKS = (
    (codecs.BOM_UTF8, "utf-8"),
    (codecs.BOM_UTF32_LE, "utf-32-le"),
    (codecs.BOM_UTF32_BE, "utf-32-be"),
    (codecs.BOM_UTF16_LE, "utf-16-le"),
    (codecs.BOM_UTF16_BE, "utf-16-be"),
)
_CHARACTER_SET = re.compile(
    r"ascii|utf-(?:8|16|32).*|cp\d+|iso8859-\d+|iso2022\w+|mac-\w+|koi8-\w|tis-620"
    r"|gb\w+|big5\w*|euc_\w+|shift_jis\w*"
)
# Servers and libraries give these by default, and our readers fall back on them anyway.
_DEFAULTS = ("ascii", "utf-8", "iso8859-1")
_ENCODING = re.compile(r"""^(\s*<\?xml[^>]*?)\sencoding\s*=\s*["'][^"']*["']""")


def without_mark(data: bytes) -> bytes:
    """Drops a byte-order mark and turns UTF-16 or UTF-32 into UTF-8. Other bytes are unchanged."""
    if data[:4].isascii() and b"\0" not in data[:4]:
        return data
    mark, encoding = next(((m, e) for m, e in _MARKS if data.startswith(m)), (b"", ""))
    if not encoding and len(data) >= 4:
        zeros = tuple(byte == 0 for byte in data[:4])
        unmarked = {(0, 1, 0, 1): "utf-16-le", (1, 0, 1, 0): "utf-16-be"}
        encoding = next((e for pattern, e in unmarked.items() if pattern == zeros), "")
    if encoding not in ("", "utf-8"):
        try:
            data = data.removeprefix(mark).decode(encoding).encode()
        except UnicodeError as error:
            raise Malformed(f"the text starts as {encoding} but is damaged: {error}") from None
    while data.startswith(codecs.BOM_UTF8):
        data = data.removeprefix(codecs.BOM_UTF8)
    return data


def codec_of(data: bytes, charset: str) -> str:
    """The codec that `charset` calls for. Empty where the input's own marks are to decide."""
    if not charset or without_mark(data) != data:
        return ""
    try:
        codec = codecs.lookup(charset.strip("\"' ")).name
    except (LookupError, ValueError):
        codec = ""
    if not _CHARACTER_SET.fullmatch(codec):
        if data.isascii():
            return ""
        raise ApplicationError(f"the charset {quoted(charset)} is not known; send UTF-8")
    if codec.startswith(("utf-16", "utf-32")) and b"\0" not in data[:4]:
        return ""
    if codec in _DEFAULTS:
        return ""
    return codec


def as_utf8(data: bytes, charset: str) -> bytes:
    """XML or JSON, decoded as declared. Where nothing is, the readers find out for themselves."""
    codec = codec_of(data, charset)
    if not codec:
        data = without_mark(data)
        if not _is_western_json(data, charset):
            return data
        codec = "cp1252"
    try:
        text = data.decode(codec)
    except UnicodeDecodeError as error:
        raise ApplicationError(
            f"byte {error.start} is not {codec} text, as the charset says"
        ) from None
    return _ENCODING.sub(r"\1", text, count=1).encode()


def _is_western_json(data: bytes, charset: str) -> bool:
    """JSON cannot name its encoding, so even a default label counts if it is not UTF-8."""
    if not re.search(r"8859|latin", charset, re.IGNORECASE):
        return False
    return format_of(data) is Format.JSON and data.decode(errors="ignore").encode() != data


def is_xml(data: bytes) -> bool:
    return format_of(without_mark(data)) is Format.XML


def check_repeated_fields(document: str | bytes) -> None:
    """A JSON parser keeps the last of two values, which could be the open one."""
    json.loads(document, object_pairs_hook=_checked_object)


def _checked_object(fields: list[tuple[str, object]]) -> dict[str, object]:
    first: dict[str, object] = {}
    for name, value in fields:
        if first.setdefault(name, value) != value:
            raise ApplicationError(f"field {quoted(name)} is given twice, with different values")
    return first
