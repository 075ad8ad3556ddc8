"""Several messages in one file or frame, with or without FHS, BHS, BTS and FTS around them."""

import re
from collections.abc import Iterable, Iterator

from broker.errors import ApplicationError, Code, Malformed
from broker.formats.common import scanning
from broker.formats.common.recognition import Format, format_of

MAX_MESSAGES = 100_000  # In one batch.
_MAX_PIECES = 3 * MAX_MESSAGES + 2  # Each message may have a BHS and a BTS of its own.
HEADERS = (b"MSH", b"BHS", b"FHS")
_NAMES = (*HEADERS, b"BTS", b"FTS")
# MLLP's framing and byte-order marks come along when messages are saved or joined.
_MARGIN = b" \t\r\n\x00\x0b\x1a\x1c"
_LEAD = re.compile(rb"(?:[ \t\r\n\x0b]|\xef\xbb\xbf)*")
_LINE_START = re.compile(rb"[\r\n\x0b\x1c](?:[ \t]|\xef\xbb\xbf)*\Z")
_NAME = re.compile(rb"(?:MSH|BHS|FHS)[^\w\s+/=]|[BF]TS(?:[^\w\s+/=]|[\r\n]|\Z)")
_STANDARD_MSH = re.compile(rb"MSH\|\^~\\&#?\|")
_LINE_END = re.compile(rb"[\r\n]")
_LOOK_BACK = 64  # Bytes before a segment's name in which its line must start.
_WINDOW = 2**11  # It is small, so that even an ordinary ORU has windows of nothing but Base64.


def is_er7(data: bytes) -> bool:
    return format_of(data) is Format.ER7


def is_batch(data: bytes) -> bool:
    """Whether it is ER7, and anything more than one message."""
    return is_er7(data) and (len(_starts(data)) > 1 or not data.startswith(b"MSH", _start(data)))


def split(data: bytes) -> list[bytes]:
    """Each message. Raises Refusal if the batch is not whole."""
    parts = pieces(data)
    check(parts)
    return [part for part in parts if part.startswith(b"MSH")]


def pieces(data: bytes) -> list[bytes]:
    """Each message, batch header and trailer, unchecked."""
    starts = _starts(data)
    ends = [*starts[1:], len(data)]
    parts = (data[start:end] for start, end in zip(starts, ends, strict=True))
    return [part.removesuffix(b"\xef\xbb\xbf").rstrip(_MARGIN) for part in parts]


def check(parts: Iterable[bytes]) -> None:
    """A header promises a trailer, and a trailer's count must be right."""
    messages = batches = in_file = 0
    file_is_open = batch_is_open = False
    for part in parts:
        name = part[:3].decode("latin-1")
        if name == "MSH":
            messages += 1
            in_file += 1
            continue
        if _LINE_END.search(part):
            raise ApplicationError(
                f"what follows {name} belongs to no message", Code.SEGMENT_SEQUENCE_ERROR
            )
        if name == "BTS":
            _check_count(part, "messages", messages)
        elif (batch_is_open and name != "FTS") or (file_is_open and name == "FHS"):
            raise _cut_short(batch_is_open)
        if name == "BTS" or messages or batch_is_open:
            batches += 1
        if name == "FTS":
            # Some senders count messages here, which proves as well that none is missing.
            _check_count(part, "batches", batches, in_file)
        if name in ("FHS", "FTS"):
            file_is_open, batches, in_file = name == "FHS", 0, 0
        batch_is_open, messages = name == "BHS", 0
    if batch_is_open or file_is_open:
        raise _cut_short(batch_is_open)


def too_many(most: int) -> ApplicationError:
    return ApplicationError(f"the batch has over {most} messages", Code.VALUE_TOO_LONG)


def _cut_short(batch_is_open: bool) -> Malformed:
    header, trailer = "FHS", "FTS"
    if batch_is_open:
        header, trailer = "BHS", "BTS"
    problem = f"the batch seems cut short: its {header} has no {trailer}; send it whole"
    return Malformed(problem, Code.SEGMENT_SEQUENCE_ERROR, f"{trailer}^1")


def _check_count(trailer: bytes, what: str, *found: int) -> None:
    name, said = trailer[:3].decode(), trailer[4:].split(trailer[3:4] or b"|")[0].strip()
    if said in (b"", b'""'):
        return
    if not re.fullmatch(rb"[0-9]{1,10}", said):
        raise ApplicationError(f"{name}-1 is not a count", Code.DATA_TYPE_ERROR, f"{name}^1^1")
    if int(said) not in found:
        problem = f"{name}-1 counts {int(said)} {what}, but {found[0]} came; send the batch whole"
        raise ApplicationError(problem, Code.SEGMENT_SEQUENCE_ERROR, f"{name}^1^1")


def _start(data: bytes) -> int:
    lead = _LEAD.match(data)
    return lead.end() if lead else 0


def _starts(data: bytes) -> list[int]:
    first = _start(data)
    starts = [first]
    for at in _places_of_names(data):
        if at <= first:
            continue
        before = data[max(at - _LOOK_BACK, 0) : at]
        begins_line = _NAME.match(data, at) and _LINE_START.search(before)
        # Files that were joined may have no line end between them.
        if begins_line or _STANDARD_MSH.match(data, at):
            starts.append(at)
        if len(starts) > _MAX_PIECES:
            raise too_many(MAX_MESSAGES)
    return sorted(starts)


def _places_of_names(data: bytes) -> Iterator[int]:
    """A regular expression alone is far too slow over a national report."""
    for start in range(0, len(data), _WINDOW):
        # A header comes after a line end or before a `~`. Base64 has neither, and looking for
        # one byte is many times as quick as looking for three.
        around = data[max(start - _LOOK_BACK, 0) : start + _WINDOW + len("MSH|^~")]
        if not any(byte in around for byte in b"\r\n\x0b\x1c~"):
            continue
        for name in _NAMES:
            for at in scanning.places(data[start : start + _WINDOW + len(name) - 1], name):
                yield start + at
