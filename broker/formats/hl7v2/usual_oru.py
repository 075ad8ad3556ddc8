"""The usual ORU: one OBX, which ends the message, and holds the whole document in Base64.

Taking the document out first spares many copies and searches of the Base64. In a national report,
each of those would hold the event loop up for tens of milliseconds.
"""

import base64
import re
from typing import NamedTuple

import pybase64

_BEFORE_BASE64 = re.compile(
    rb"MSH\|\^~\\&\|[ -~]{0,1024}\rOBR\|[ -~]{0,1024}\r"
    rb"OBX\|1?\|ED\|[\w ^-]{0,128}\|1?\|\w{0,32}\^\w{0,32}\^\w{0,32}\^Base64\^"
)
_AFTER_BASE64 = re.compile(rb"\|[ -~]{0,256}\r?")
_STAND_IN = base64.b64encode(b"<HAVE/>")


class UsualOru(NamedTuple):
    outline: bytes  # The message, with an empty report in the place of its own.
    document: bytes


def taken_apart(data: bytes) -> UsualOru | None:
    """None for any other input, which has to go the long way."""
    before = _BEFORE_BASE64.match(data)
    if not before:
        return None
    end = data.find(b"|", before.end())
    if end < 0 or not _AFTER_BASE64.fullmatch(data, end):
        return None
    outline = before[0] + _STAND_IN + data[end:]
    if outline.count(b"MSH|") > 1:
        return None  # Files that were joined may have no line end between them.
    try:
        document = pybase64.b64decode(memoryview(data)[before.end() : end], validate=True)
    except ValueError:
        return None
    if not document.startswith(b"<"):
        return None
    return UsualOru(outline, document)
