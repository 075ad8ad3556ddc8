"""Applies the character set that a transport declares, such as the charset of a Content-Type."""

import codecs
import re

from broker.errors import ApplicationError, quoted
from broker.formats.have.document import without_mark

_CHARACTER_SET = re.compile(
    r"ascii|utf-(?:8|16|32).*|cp\d+|iso8859-\d+|iso2022\w+|mac-\w+|koi8-\w|tis-620"
    r"|gb\w+|big5\w*|euc_\w+|shift_jis\w*"
)
# Servers and libraries give these by default, and our readers fall back on them anyway.
_DEFAULTS = ("ascii", "utf-8", "iso8859-1")
_ENCODING = re.compile(r"""^(\s*<\?xml[^>]*?)\sencoding\s*=\s*["'][^"']*["']""")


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
    return data.lstrip().startswith((b"{", b"[")) and data.decode(errors="ignore").encode() != data
