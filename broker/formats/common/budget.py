"""How many small things one input may hold, which is what bounds the memory for reading it.

An empty XML element is four bytes to send and over a hundred to hold, so a limit on bytes is not
enough. Each kind of thing is counted, where possible before any of them is built.
"""

import re
from enum import Enum
from itertools import islice

from lxml import etree
from msgspec import json

from broker.errors import TooLarge
from broker.formats.common import scanning
from broker.model import Facility

# A smaller limits.message_size does not shrink the budget any further.
_LEAST_SIZE = 4 * 2**20
_UNCOUNTED = 64 * 2**10  # Bytes.
_ABOVE_FFFF = re.compile(rb"\xf0[\x90-\xbf][\x80-\xbf]{2}")


class OverLimit(TooLarge):
    """Refuses the whole input, even if that is a batch of messages."""


class Counted(Enum):
    """What is counted, and for how many bytes of `limits.message_size` one is allowed."""

    MARKUP = "XML tags and attributes", 16
    LINES = "lines of HL7", 96
    DELIMITERS = "HL7 delimiters", 8
    REPETITIONS = "repetitions in its rows", 256
    WIDE_TEXT = "bytes of HL7 in messages with a character above U+FFFF", 3
    NON_ASCII = "bytes of facilities that have a character outside ASCII", 2
    JSON_OBJECTS = "JSON objects and lists", 24
    JSON_VALUES = "JSON values", 16
    ENTRIES = "Bundle entries", 256
    STATUSES = "statuses of facilities", 640
    SERVICES = "services", 256
    ERRORS = "errors", 256

    def __init__(self, label: str, bytes_for_each: int) -> None:
        self.label, self.bytes_for_each = label, bytes_for_each


class ParseBudget:
    """One input's counts so far, over all the messages and documents in it."""

    def __init__(self, max_size: int, max_facilities: int) -> None:
        self._size, self._max_facilities = max(max_size, _LEAST_SIZE), max_facilities
        self._counts: dict[str, int] = {}
        self._ids: set[str] = set()
        self._seen = 0

    def count(self, what: Counted, more: int = 1) -> None:
        """Raises OverLimit."""
        count = self._counts[what.label] = self._counts.get(what.label, 0) + more
        most = self._size // what.bytes_for_each
        if count > most:
            problem = f"the report has over {most} {what.label}"
            raise OverLimit(
                f"{problem}, the most that limits.message_size allows; send it in parts"
            )

    def count_facility(self, facility: Facility) -> None:
        self._ids.add(facility.id)
        if len(self._ids) > self._max_facilities:
            problem = f"the report has over {self._max_facilities} facilities"
            raise OverLimit(f"{problem} (limits.facilities_per_report); send it in parts")
        self.count(Counted.STATUSES)
        self.count(Counted.SERVICES, len(facility.services) + len(facility.future_services))
        # A facility is copied whole several times on its way to the store and to subscribers.
        encoded = json.encode(facility)
        if len(encoded) > self._size // 4:
            problem = f"one facility is over {self._size // 4} bytes"
            raise OverLimit(f"{problem}, the most that limits.message_size allows")
        if not encoded.isascii():  # Each copy may then take two or four times the room.
            self.count(Counted.NON_ASCII, len(encoded))

    def check_elements(self, facility: etree._Element) -> None:
        """Limits one facility's elements, because reading them briefly doubles their memory."""
        most = self._size // 64
        # XPath could count them, but it drops and retakes the interpreter's lock. Doing that for
        # each facility keeps the event loop from ever getting the lock.
        if self._seen > _UNCOUNTED and list(islice(facility.iterdescendants(), most, most + 1)):
            problem = f"line {facility.sourceline}: one facility has over {most} elements"
            raise OverLimit(f"{problem}, the most that limits.message_size allows")

    def count_xml(self, data: bytes) -> None:
        """An empty element counts as two tags, and so does an attribute. They take as much room."""
        if self._is_too_small_to_count(data):
            return
        tags = scanning.count(data, b"<") + scanning.count(data, b"/>")
        self.count(Counted.MARKUP, tags + 2 * scanning.count(data, b"="))

    def count_er7(self, message: bytes) -> None:
        if self._is_too_small_to_count(message):
            return
        delimiters = message[3:8] + b"|^~\\&"
        for window in scanning.windows(message):
            self.count(Counted.LINES, max(window.count(b"\r"), window.count(b"\n")))
            self.count(Counted.DELIMITERS, len(window) - len(window.translate(None, delimiters)))
        # One such character, an emoji for example, makes Python take four bytes for every other.
        if not message.isascii() and _ABOVE_FFFF.search(message):
            self.count(Counted.WIDE_TEXT, len(message))

    def count_json(self, data: bytes) -> None:
        for window in scanning.windows(data):
            self.count(Counted.JSON_OBJECTS, window.count(b"{") + window.count(b"["))
            self.count(Counted.JSON_VALUES, window.count(b","))

    def _is_too_small_to_count(self, data: bytes) -> bool:
        """An ordinary report is too small to reach a limit, so no time goes on counting it."""
        self._seen += len(data)
        return self._seen <= _UNCOUNTED
