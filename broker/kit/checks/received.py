"""A peer's message, as python-hl7 reads its standard segments.

A check that read them with the server's parser would miss any mistake that the server makes in
both directions. Character sets and escape sequences are left to our own code, because python-hl7
damages characters above U+00FF.
"""

import re
from typing import Any

import hl7

from broker.formats.hl7v2 import charsets, er7
from broker.formats.hl7v2.acks import read_ack
from broker.formats.hl7v2.escapes import unescape, with_standard_delimiters

# The tables are left out: python-hl7 is too slow for a national report.
_STANDARD_SEGMENTS = ("MSH", "MSA", "ERR", "QAK", "QPD", "QID")


class Received:
    def __init__(self, data: bytes) -> None:
        """Raises Refusal if the data is not HL7."""
        self.message = er7.parse(data)  # The validators take this form.
        text = charsets.decode(data[data.index(b"MSH") :], self.message.charset, "")
        self._delimiters = text[3:8]
        self._segments: dict[str, list[Any]] = {}
        for segment in hl7.parse(_standard_lines(text)):
            self._segments.setdefault(str(segment[0]), []).append(segment)

    def has(self, name: str) -> bool:
        return name in self._segments

    def raw(self, name: str, field: int) -> str:
        """A whole field of the first such segment, still escaped. Empty if there is none."""
        if not self.has(name) or field >= len(self._segments[name][0]):
            return ""
        return with_standard_delimiters(str(self._segments[name][0][field]), self._delimiters)

    def text(self, name: str, field: int) -> str:
        """The field's first component in the first such segment. Empty if there is none."""
        return next(iter(self.texts(name, field)), "")

    def texts(self, name: str, field: int) -> list[str]:
        """The field's first component in each such segment."""
        return [self._first_component(segment, field) for segment in self._segments.get(name, [])]

    @property
    def is_report(self) -> bool:
        return self.text("MSH", 9) == "RTB"

    @property
    def acknowledged_id(self) -> str:
        return self.raw("MSA", 2).strip()

    @property
    def errors(self) -> list[str]:
        """The peer's words for what went wrong, wherever its version of HL7 puts them."""
        if not self.has("MSA"):
            return []
        return read_ack(self.message).errors

    @property
    def refusal(self) -> str:
        """Its MSA's refusal, as words for a person. Empty if it accepts, or has no MSA."""
        code = self.text("MSA", 1).upper()
        if not self.has("MSA") or code in ("AA", "CA"):
            return ""
        reason = "; ".join(self.errors) or "no reason given"
        return f"refused with {code[:9] or 'an empty MSA-1'}: {reason[:250]}"

    def _first_component(self, segment: Any, field: int) -> str:
        if field >= len(segment):
            return ""
        value = segment[field]
        while not isinstance(value, str):  # python-hl7 nests only as deep as the field does.
            value = value[0]
        return unescape(with_standard_delimiters(value.strip(), self._delimiters))


def _standard_lines(text: str) -> str:
    """python-hl7 knows only CR as a segment's end, and does not join an ADD to its segment."""
    separator = text[3]
    text = re.sub(r"[\r\n]\s*", "\r", text.rstrip("\x00\x1a\r\n"))
    text = text.replace(f"\rADD{separator}", "")
    lines = []
    for line in text.split("\r"):
        name = line.partition(separator)[0].upper()
        if name in _STANDARD_SEGMENTS:
            lines.append(name + separator + line[4:])
    return "\r".join(lines)
