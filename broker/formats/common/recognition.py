"""The table of input formats. The readers, the privacy filter and the drop folder all use it."""

import re
from enum import Enum


class Format(Enum):
    """Each format has a pattern for its first bytes, and the brackets that may enclose it.

    A format without brackets does not show whether a file is complete.
    """

    WORKBOOK = rb"PK\x03\x04|\xd0\xcf\x11\xe0\xa1\xb1\x1a\xe1", ()  # ZIP, or OLE for XLS.
    # MLLP's start byte and byte-order marks come along when messages are saved or joined.
    ER7 = rb"(?:[ \t\r\n\x0b]|\xef\xbb\xbf)*+(?:MSH|BHS|FHS)", ()
    XML = rb"\s*+<", (b"<>",)
    JSON = rb"\s*+[{\[]", (b"{}", b"[]")
    TEXT = rb"", ()  # Anything else, which may be CSV or TSV.

    def __init__(self, start: bytes, brackets: tuple[bytes, ...]) -> None:
        self.matches = re.compile(start).match
        self.brackets = brackets


DOCUMENTS = (Format.XML, Format.JSON)
_IN_ORDER = tuple(Format)


def format_of(data: bytes) -> Format:
    """Only the start is looked at. XML and JSON must have had their byte-order mark removed."""
    for each in _IN_ORDER:
        if each.matches(data):
            return each
    return Format.TEXT
