"""Splits a message into segments and fields.

Whatever delimiters a message declares, its parsed fields use the standard ones, so that any of
them can be repeated in a reply.
"""

import re
import sys
from collections.abc import Iterable, Iterator
from contextlib import suppress
from copy import copy

from msgspec import Struct

from broker.errors import ApplicationReject, Code, Refusal, TooLarge
from broker.formats.common import scanning
from broker.formats.common.decoding import without_mark
from broker.formats.hl7v2 import charsets
from broker.formats.hl7v2.escapes import decode_hex, unescape, with_standard_delimiters

MAX_HEADER = 65536  # Bytes in an MSH segment.
_WINDOW = 2**17  # Characters.
_MSH = "MSH|^~\\&"
_DELIMITERS = re.compile(r"MSH([^\w\s\x00-\x1f])((?:(?!\1)[^\w\s\x00-\x1f]){4,5})(?=\1)")
_SEGMENT = re.compile(r"[A-Za-z][A-Za-z0-9]{2}(?:\||$)")
_FIRST_LINE = re.compile(rb"(?:\xef\xbb\xbf)?\s*([^\r\n]{0,%d})" % (MAX_HEADER + 1))
# The rest of a character that an ADD segment cut in two.
_CUT_CHARACTER = re.compile(rb"([\r\n]+ADD[!-/:-@|~^])([\x80-\xff]+)")
_LINE_START = re.compile(rb"(?:\A|[\x00-\x1f])[ \t]*\Z")
# Field 8 of a header segment, wherever one starts: junk before it does not make it less secret.
_SECURITY = re.compile(
    rb"...([^\w\s])(?:(?!\1)[^\w\s]){2,5}\1(?:(?:(?!\1)[^\r\n])*\1){5}"
    rb"(?P<secret>(?:(?!\1)[^\r\n])+)"
)
_CREDENTIAL = re.compile(rb"...[^\w\s+/=](?P<secret>[^\r\n]+)")
_SECRETS = dict.fromkeys((b"MSH", b"BHS", b"FHS"), _SECURITY)
_SECRETS |= dict.fromkeys((b"UAC", b"uac", b"Uac"), _CREDENTIAL)


class Segment(Struct, eq=False, gc=False):
    """`fields[n]` is field n, still escaped; `fields[0]` is the segment's name."""

    name: str
    number: int  # Its line in the message, from 1.
    line: str = ""  # Until it is split. A short field takes some ten times its size as an object.
    split: list[str] | None = None

    @property
    def fields(self) -> list[str]:
        if self.split is None:
            self.split, self.line = self.line.split("|"), ""
        return self.split

    def raw(self, field: int) -> str:
        fields = self.split or self.fields
        if field < len(fields):
            return fields[field]
        return ""

    def text(self, field: int, position: int = 1) -> str:
        """One component of the field's first repetition, as plain text."""
        if not (raw := self.raw(field)):
            return ""
        if position == 1 and raw.isalnum():  # Most fields hold no delimiter and no escape.
            return raw
        return component(raw.partition("~")[0], position)

    def repetitions(self, field: int) -> list[str]:
        return [repetition for repetition in self.raw(field).split("~") if repetition]

    def __str__(self) -> str:
        if self.name == "MSH":  # MSH-1 is the separator itself.
            return "|".join([self.fields[0], *self.fields[2:]])
        return "|".join(self.fields)


class Message:
    __slots__ = ("charset", "msh", "segments")

    def __init__(self, segments: list[Segment], charset: str) -> None:
        self.segments = segments
        self.msh = segments[0]
        self.charset = charset

    def first(self, name: str) -> Segment | None:
        for segment in self.segments:
            if segment.name == name:
                return segment
        return None

    def in_passing(self) -> Iterator[Segment]:
        """A copy of each segment, so that a walk through a long message keeps no fields."""
        return map(copy, self.segments)

    def require(self, name: str) -> Segment:
        if segment := self.first(name):
            return segment
        message = f"the message has no {name} segment"
        raise ApplicationReject(message, Code.SEGMENT_SEQUENCE_ERROR, f"{name}^1")

    def all(self, name: str) -> list[Segment]:
        return [segment for segment in self.segments if segment.name == name]


def component(raw: str, position: int, subcomponent: int = 1) -> str:
    if "^" not in raw and "&" not in raw:
        if position == subcomponent == 1:
            return unescape(raw.strip())
        return ""
    components = raw.split("^")
    if position > len(components):
        return ""
    parts = components[position - 1].split("&")
    if subcomponent <= len(parts):
        return unescape(parts[subcomponent - 1].strip())
    return ""


def join(parts: Iterable[str], separator: str = "^") -> str:
    """Joins escaped parts, leaving off the empty ones at the end."""
    return separator.join(parts).rstrip(separator)


def parse(data: bytes, codec: str = "") -> Message:
    """One whole message. `codec` is the encoding, where that is known from outside the message."""
    message = _parse(data, codec)
    _check_whole(message)
    return message


def parse_header(data: bytes) -> Message:
    """The MSH alone, which is enough to route a message."""
    return _parse(first_line(data), "")


def parse_msh(data: bytes) -> Message | None:
    """As much of a broken or cut-off message as is needed to answer it, if that much is there."""
    line = first_line(data)
    if _has_run_on(line):
        line = line.partition(b"PID" + line[3:4])[0]
    try:
        return Message(_segments(_standard(line.decode(errors="replace"))), "")
    except ApplicationReject:
        return None


def parse_leniently(data: bytes, codec: str = "") -> Message | None:
    """Parses what it can of a refused message, such as one with a wrong character set."""
    with suppress(Refusal):
        return _parse(data, codec)
    header = parse_msh(data)
    if header is None:
        return None
    with suppress(Refusal):
        segments = _segments(_standard(data.lstrip().decode(errors="replace")))
        return Message([header.msh, *segments[1:]], "")
    return header


def _parse(data: bytes, codec: str) -> Message:
    data = data.removeprefix(b"\xef\xbb\xbf").lstrip()
    if not data.startswith(b"MSH"):
        # It is not quoted, because it may be anything, a patient's name included.
        found = "starts with something else" if data else "is empty"
        message = f"the message {found}; it must start with an MSH segment"
        raise ApplicationReject(message, Code.SEGMENT_SEQUENCE_ERROR, "MSH^1")
    line = first_line(data)
    if len(line) > MAX_HEADER:
        raise TooLarge(f"the MSH segment is over {MAX_HEADER} bytes", location="MSH^1")
    if _has_run_on(line):
        message = "the MSH runs on into other segments; end each segment with CR"
        raise ApplicationReject(message, Code.SEGMENT_SEQUENCE_ERROR, "MSH^1")
    charset = _declared_charset(line)
    if any(data[at - 1] in b"\r\n" for at in scanning.places(data, b"ADD")):
        data = _CUT_CHARACTER.sub(rb"\2\1", data)
    text = _standard(charsets.decode(data, charset, codec))
    segments = _segments(text)
    if (hex_codec := charsets.of_hex_escapes(charset, codec)) and "\\X" in text:
        for segment in segments:
            segment.split = [decode_hex(field, hex_codec) for field in segment.fields]
    return Message(segments, charset)


def _has_run_on(line: bytes) -> bool:
    """Whether a PID follows MSH-11 on the same line. Errors about MSH would quote its fields."""
    separator = line[3:4] or b"|"
    return b"PID" + separator in b"".join(line.split(separator, 11)[11:])


def _check_whole(message: Message) -> None:
    """We keep nothing between messages, so a fragment would pass for the whole report."""
    if message.msh.text(14):
        raise _fragment("MSH-14", "MSH^1^14")
    for dsc in message.all("DSC"):
        # With no pointer there is no more to come, and a query's pointer only asks for a page.
        has_more = dsc.text(1) and message.msh.text(9).upper() != "QSB"
        if has_more or dsc.text(2).upper() == "F":
            raise _fragment("its DSC", "DSC^1")


def _fragment(sign: str, location: str) -> ApplicationReject:
    problem = f"{sign} marks the message as a fragment of a longer one; send it whole"
    return ApplicationReject(problem, Code.SEGMENT_SEQUENCE_ERROR, location)


def redact(data: bytes) -> bytes:
    """The bytes without any HL7 credentials (MSH-8 and UAC), fit to be kept and shown."""
    plain = data
    if b"\0" in data[:4]:
        with suppress(Refusal):
            plain = without_mark(data)
    spans = _secrets(plain)
    if not spans:
        return data
    ends = [0, *(end for _, end in spans)]
    starts = [*(start for start, _ in spans), len(plain)]
    return b"***".join(plain[end:start] for end, start in zip(ends, starts, strict=True))


def _secrets(data: bytes) -> list[tuple[int, int]]:
    spans = []
    for name, pattern in _SECRETS.items():
        # A regular expression alone is far too slow over a national report.
        for at in scanning.places(data, name):
            match = pattern.match(data, at)
            if match and (pattern is _SECURITY or _LINE_START.search(data[max(at - 32, 0) : at])):
                spans.append(match.span("secret"))
    return sorted(spans)


def first_line(data: bytes) -> bytes:
    line = _FIRST_LINE.match(data)
    return line[1] if line else b""


def _declared_charset(line: bytes) -> str:
    fields = line.split(line[3:4] or b"|")
    if len(fields) <= 17:
        return ""
    # A byte of an East Asian character in MSH-3 to MSH-6 may look like the field separator.
    for field in fields[17:]:
        if (name := field.decode("latin-1")) in charsets.CODECS:
            return name
    # With repetitions, the first is the 7-bit default and the last is the one to switch to.
    return charsets.named(fields[17].decode("latin-1").rpartition("~")[2].strip(' "'))


def _standard(text: str) -> str:
    if text.startswith(_MSH + "|"):
        return text
    match = _DELIMITERS.match(text)
    if not match or len(set(match[2])) != len(match[2]):
        message = "MSH-1 and MSH-2 must give five different delimiters, as in MSH|^~\\&|"
        raise ApplicationReject(message, Code.DATA_TYPE_ERROR, "MSH^1^2")
    return _MSH + with_standard_delimiters(text[match.end() :], match[1] + match[2])


def _segments(text: str) -> list[Segment]:
    if "\n" in text:
        text = text.replace("\r\n", "\r").replace("\n", "\r")
    segments: list[Segment] = []
    continuations: dict[int, list[str]] = {}  # By the position of their segment.
    added = 0
    for line in _lines(text.rstrip("\x00\x1a\r")):
        start = line.lstrip()
        name = start[:3].upper()
        if name == "ADD" and (start[3:4] == "|" or start.rstrip() == "ADD"):
            if not start[4:] or len(segments) == 1:
                message = "an ADD continues a segment across messages; send the message whole"
                raise ApplicationReject(message, Code.SEGMENT_SEQUENCE_ERROR, f"ADD^{added + 1}")
            continuations.setdefault(len(segments) - 1, []).append(start[4:])
            added += 1
        elif _SEGMENT.match(start) and ("|" in start or not _in_obx(segments)):
            segments.append(Segment(sys.intern(name), len(segments) + 1 + added, start))
        elif _in_obx(segments):
            # XML or Base64 whose line breaks were not escaped.
            continuations.setdefault(len(segments) - 1, []).extend(("\n", line))
        elif start:
            message = f"what follows segment {len(segments)} is not a segment; is a line wrapped?"
            raise ApplicationReject(message, Code.SEGMENT_SEQUENCE_ERROR)
    for position, pieces in continuations.items():
        segment = segments[position]
        segment.line = "".join([segment.line, *pieces])
        segment.name = segment.fields[0].upper()
    segments[0].fields.insert(1, "|")
    if any(segment.name == "MSH" for segment in segments[1:]):
        message = "there is a second MSH; send each message on its own"
        raise ApplicationReject(message, Code.SEGMENT_SEQUENCE_ERROR, "MSH^2")
    return segments


def _lines(text: str) -> Iterator[str]:
    """Splitting a long message in one call would keep the event loop from the interpreter."""
    start = 0
    while (end := text.find("\r", start + _WINDOW)) >= 0:
        yield from text[start:end].split("\r")
        start = end + 1
    yield from text[start:].split("\r")


def _in_obx(segments: list[Segment]) -> bool:
    return bool(segments) and segments[-1].line.startswith("OBX")
