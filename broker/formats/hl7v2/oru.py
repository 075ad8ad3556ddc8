"""HAVE XML inside an ORU^R01."""

import base64
import binascii
import re
from contextlib import suppress
from itertools import groupby, pairwise
from typing import NamedTuple

import pybase64

from broker.errors import ApplicationError, Code, Refusal
from broker.formats.common.decoding import is_xml, without_mark
from broker.formats.hl7v2 import charsets
from broker.formats.hl7v2.er7 import Message, Segment
from broker.formats.hl7v2.escapes import unescape
from broker.formats.hl7v2.sender import Sender
from broker.rules.query import Header

_CODE = "HAVE^EDXL-HAVE report^L"
_WITHDRAWN = ("D", "W", "X")  # OBX-11: deleted, wrong, not obtained.
_BASE64 = re.compile(r"\A(?:[A-Za-z0-9+/]{4})++")
_DECLARATION = re.compile(rb"(?:\xef\xbb\xbf)?\s*<\?xml\s")
_ENCODING = re.compile(rb"""^(\s*<\?xml[^>]*?)\sencoding\s*=\s*["'][^"']*["']""")
_BEFORE_BASE64 = re.compile(
    rb"MSH\|\^~\\&\|[ -~]{0,1024}\rOBR\|[ -~]{0,1024}\r"
    rb"OBX\|1?\|ED\|[\w ^-]{0,128}\|1?\|\w{0,32}\^\w{0,32}\^\w{0,32}\^Base64\^"
)
_AFTER_BASE64 = re.compile(rb"\|[ -~]{0,256}\r?")
_PLACEHOLDER = base64.b64encode(b"<HAVE/>")


def write_oru(sender: Sender, to: Header, document: bytes) -> bytes:
    obx = f"OBX|1|ED|{_CODE}|1|^TEXT^XML^Base64^{base64.b64encode(document).decode()}||||||F"
    return sender.message(to, "ORU^R01^ORU_R01", f"OBR|1|||{_CODE}", obx)


def documents(message: Message, taken_out: bytes = b"") -> list[bytes]:
    """Each XML document in the message. Neighbouring OBX with one OBX-3 continue each other.

    `taken_out` is the document that `split_usual` replaced with a placeholder, if it did.
    """
    numbered = enumerate(message.all("OBX"), 1)
    found: list[bytes] = []
    for (_, encoding), run in groupby(numbered, lambda n: (n[1].text(3), _encoding(n[1]))):
        numbers, segments = zip(*run, strict=True)
        location = f"OBX^{numbers[0]}^5"
        xml = [d for d in _documents(segments, encoding, location) if is_xml(d)]
        if xml and any(obx.text(11).upper() in _WITHDRAWN for obx in segments):
            problem = "OBX-11 withdraws this result; send the current status instead"
            raise ApplicationError(problem, Code.TABLE_VALUE_NOT_FOUND, f"OBX^{numbers[0]}^11")
        if 0 < len(xml) < len(segments):
            _check_sequence(segments, numbers[0])
        found += [_in_charset(taken_out or document, message.charset) for document in xml]
    if not found:
        problem = "no OBX-5 holds XML; send OBX|1|ED|HAVE||^TEXT^XML^Base64^<the report>"
        raise ApplicationError(problem, Code.REQUIRED_FIELD_MISSING, "OBX^1^5")
    return found


def _in_charset(document: bytes, charset: str) -> bytes:
    """Base64 or Hex that is not UTF-8 and names no encoding is in the character set of MSH-18."""
    if charset in charsets.WESTERN or _ENCODING.match(document):
        return document
    document = without_mark(document)
    for codec in ("utf-8", charsets.CODECS[charset]):
        with suppress(UnicodeDecodeError):
            return document.decode(codec).encode()
    return document


def _check_sequence(segments: tuple[Segment, ...], first: int) -> None:
    """With a part lost or out of order, the rest may still be well-formed XML."""
    for field in (1, 4):
        labels = [obx.text(field).rpartition(".")[2] for obx in segments]
        if not all(re.fullmatch("[0-9]{1,9}", label) for label in labels):
            continue
        for before, after in pairwise(map(int, labels)):
            # Senders may give every part one number, or count from 1 again for each document.
            if after not in (before, before + 1, int(labels[0])):
                problem = f"OBX-{field} shows a part of the document missing or out of order"
                raise ApplicationError(problem, Code.SEGMENT_SEQUENCE_ERROR, f"OBX^{first}^{field}")


def contents(message: Message) -> list[bytes]:
    """What each run of OBX holds, as far as it can be decoded; empty where it is no document."""
    found: list[bytes] = []
    for (_, encoding), run in groupby(message.all("OBX"), lambda s: (s.text(3), _encoding(s))):
        segments = tuple(run)
        try:
            found += list(filter(None, _documents(segments, encoding, ""))) or [b""]
        except Refusal:
            start = _BASE64.findall(segments[0].raw(5).split("^", 4)[-1])
            found.append(base64.b64decode("".join(start)))
    return found


def _encoding(obx: Segment) -> str:
    kind = obx.text(2).upper()
    if kind == "ED":
        return [*obx.raw(5)[:1024].split("^", 4), "", "", ""][3].strip().upper() or "(none)"
    if kind in ("TX", "ST", "FT"):
        return "TEXT"
    return ""


def _documents(segments: tuple[Segment, ...], encoding: str, location: str) -> list[bytes]:
    if not encoding:
        return []
    raws = [obx.raw(5) for obx in segments]
    if encoding != "TEXT":
        raws = ["".join(raw.split("^", 4)[4:]) for raw in raws]
    try:
        if encoding in ("TEXT", "A"):
            chunks = _text(raws)
        elif encoding in ("BASE64", "HEX"):
            chunks = _binary(raws, encoding)
        else:
            problem = "OBX-5.4 names no encoding that we know; send Base64, Hex or A"
            raise ApplicationError(problem, Code.TABLE_VALUE_NOT_FOUND, location)
    except ValueError as error:
        raise ApplicationError(
            f"OBX-5 is not valid {encoding.title()}: {error}", None, location
        ) from None
    groups: list[list[bytes]] = []
    for chunk in chunks:
        if not groups or _DECLARATION.match(chunk):
            groups.append([])
        groups[-1].append(chunk)
    return [b"".join(group) for group in groups]


def _text(raws: list[str]) -> list[bytes]:
    # We join the parts before unescaping, as a split may fall inside an escape. The text has been
    # decoded already, so we drop the encoding that its XML declaration names.
    whole = unescape("".join(raws).replace("~", "\n"))
    return [_ENCODING.sub(rb"\1", part.encode()) for part in re.split(r"(?=<\?xml\s)", whole)]


def _binary(raws: list[str], encoding: str) -> list[bytes]:
    """Decodes chunks that were each encoded alone, or cut anywhere from one encoded text."""
    unit = {"BASE64": 4, "HEX": 2}[encoding]
    chunks, rest = [], b""
    for raw in raws:
        text = rest + unescape(raw).encode("ascii")
        for blank in (b" ", b"\t", b"\r", b"\n"):
            text = text.replace(blank, b"")
        cut = len(text) - len(text) % unit
        chunks.append(_decoded(text[:cut], encoding))
        rest = text[cut:]
    return [*chunks, _decoded(rest + b"=" * (-len(rest) % unit), encoding)]


def _decoded(text: bytes, encoding: str) -> bytes:
    if encoding == "HEX":
        return binascii.a2b_hex(text)
    # This decoder is far quicker, and lets other threads run. Python's own says what is wrong.
    with suppress(binascii.Error):
        return pybase64.b64decode(text, validate=True)
    return binascii.a2b_base64(text, strict_mode=True)


class UsualOru(NamedTuple):
    outline: bytes  # The message, with an empty report in the place of its own.
    document: bytes


def split_usual(data: bytes) -> UsualOru | None:
    """Takes the document out of an ORU whose only OBX ends it and holds Base64; otherwise None.

    This saves many copies and searches of the Base64. In a national report, each of those would
    block the event loop for tens of milliseconds.
    """
    before = _BEFORE_BASE64.match(data)
    if not before:
        return None
    end = data.find(b"|", before.end())
    if end < 0 or not _AFTER_BASE64.fullmatch(data, end):
        return None
    outline = before[0] + _PLACEHOLDER + data[end:]
    if outline.count(b"MSH|") > 1:
        return None  # Files that were joined may have no line end between them.
    try:
        document = pybase64.b64decode(memoryview(data)[before.end() : end], validate=True)
    except ValueError:
        return None
    if not document.startswith(b"<"):
        return None
    return UsualOru(outline, document)
