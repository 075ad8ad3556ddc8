"""HL7 messages out of a file, as people save or paste them.

Dropped: byte-order marks, MLLP framing, batch headers, indentation, blank lines, code fences,
terminal colours and `# ` comments. Lines that a page or an e-mail wrapped are joined again. Nothing
else is touched, so that a message which is wrong on purpose stays wrong.
"""

import re
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass

from hl7apy.v2_8 import SEGMENTS

from broker.errors import Refusal
from broker.formats.common.context import Options
from broker.formats.common.decoding import without_mark
from broker.formats.common.unpacking import unpacked
from broker.formats.hl7v2 import batches, charsets, er7

Line = tuple[int, bytes]  # Its number in the file, and its text.

_MARGIN = re.compile(rb"^(?:\s|\xef\xbb\xbf|\xc2\xa0)+")
_COLOUR = re.compile(rb"\x1b\[[0-9;]*[mK]")
_MSH = re.compile(rb"MSH[^\w\s]")
_BETWEEN_MESSAGES = re.compile(rb"(?:FHS|BHS|BTS|FTS)(?:[^\w\s]|$)")
_DECORATION = re.compile(rb"```|#+ ")
_SEGMENT_NAME = re.compile(rb"[A-Z][A-Z0-9]{2}")
_ENCODED = re.compile(rb"\W(?:base64|hex)\W", re.IGNORECASE)


@dataclass(frozen=True)
class FileMessage:
    data: bytes  # As it would travel: each segment ends with CR.
    lines: tuple[int, ...]  # Where each segment starts in the file.
    joined: tuple[int, ...]  # The lines that were taken to continue the one before.


@dataclass(frozen=True)
class Contents:
    messages: list[FileMessage]
    skipped: list[int]  # Lines of text that belong to no message.
    batch_fault: Refusal | None = None  # Why the batch's headers and trailers say it is not whole.


def read(data: bytes) -> Contents:
    """Raises Refusal when the file is damaged gzip, UTF-16 or UTF-32."""
    data = unpacked(data, Options.max_size)
    plain = without_mark(data)
    groups: list[list[Line]] = []
    skipped, is_open = [], False
    outline = []
    for number, text in _lines(plain):
        if _MSH.match(text) or _BETWEEN_MESSAGES.match(text):
            outline.append(text)
        if _MSH.match(text):
            groups.append([(number, text)])
            is_open = True
        elif text == b"\x1c" or _BETWEEN_MESSAGES.match(text):
            is_open = False
        elif is_open:
            groups[-1].append((number, text))
        else:
            skipped.append(number)
    messages = [_assemble(group, is_unicode=plain != data) for group in groups]
    try:
        batches.check(outline)
    except Refusal as fault:
        return Contents(messages, skipped, fault)
    return Contents(messages, skipped)


def _lines(data: bytes) -> Iterator[Line]:
    for number, line in enumerate(_COLOUR.sub(b"", data).splitlines(), 1):
        if _DECORATION.match(_MARGIN.sub(b"", line)):
            continue
        for piece in re.split(rb"\x0b|(\x1c)|(?=MSH\|\^~\\&#?\|)", line):
            text = _MARGIN.sub(b"", piece or b"").rstrip(b" \t\x0c\x00\x1a")
            if text and not _DECORATION.match(text):
                yield number, text


def _assemble(lines: list[Line], *, is_unicode: bool) -> FileMessage:
    delimiters = lines[0][1][3:8]
    names = [_name(text, delimiters[:1]) for _, text in lines]
    if not all(names):
        # The message is wrapped, so a line that starts `ICU|` probably continues a name.
        for position, name in enumerate(names):
            if name not in SEGMENTS and not name.startswith("Z"):
                names[position] = ""
    segments: list[bytearray] = []
    for name, (_, text) in zip(names, lines, strict=True):
        if name:
            segments.append(bytearray(text))
        else:
            segments[-1] += _joiner(segments[-1], text, delimiters) + text
    data = b"\r".join([*segments, b""])
    if is_unicode:
        data = _in_declared_charset(data)
    return FileMessage(
        data,
        tuple(number for name, (number, _) in zip(names, lines, strict=True) if name),
        tuple(number for name, (number, _) in zip(names, lines, strict=True) if not name),
    )


def _name(text: bytes, separator: bytes) -> str:
    name = text.partition(separator)[0]
    is_bare = name == text and name.decode("latin-1") not in SEGMENTS
    if is_bare or not _SEGMENT_NAME.fullmatch(name):
        return ""
    return name.decode()


def _joiner(before: bytearray, after: bytes, delimiters: bytes) -> bytes:
    """What to put between two wrapped lines when they are joined."""
    if before[-1] in delimiters or after[0] in delimiters:
        return b""
    if before.startswith(b"OBX"):
        if _ENCODED.search(before[:1024]):
            return b""
        escape = delimiters[3:4]
        return escape + b"X0A" + escape  # The break is part of the XML, so it stays a line feed.
    if before.endswith(b"-"):
        return b""
    return b" "


def _in_declared_charset(data: bytes) -> bytes:
    """An editor that saves as Unicode does not change MSH-18 to match."""
    with suppress(Refusal, UnicodeError):
        if (start := er7.parse_msh(data)) and (charset := charsets.named(start.msh.text(18))):
            return data.decode().encode(charsets.CODECS[charset])
    return data
