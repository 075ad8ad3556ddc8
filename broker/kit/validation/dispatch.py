"""ZSB and ZST, the segments of the dispatch view. It is our extension, and in no standard."""

from collections.abc import Iterator
from typing import get_args

from broker.errors import quoted
from broker.formats.common.dtm import read_dtm
from broker.formats.common.profile import TABLES
from broker.formats.hl7v2.er7 import Message, Segment
from broker.formats.hl7v2.escapes import unescape
from broker.formats.hl7v2.z08.dispatch import KINDS, kind_of
from broker.formats.hl7v2.z08.tables import Row, rows
from broker.kit.validation.findings import Severity, Violation
from broker.rules.ambulances import AmbulanceCause
from broker.rules.messages import HEARTBEATS

# These are stated here a second time, so that the check is independent of the server's code.
TRAFFIC = {"open": "normal", "advisory": "advisory", "closed": "closed", "unknown": ""}
MARKS = (
    *("OVERDUE", "RETIRED", "LEFT SCOPE", "NEWER REPORT REFUSED", "RESTORED FROM BACKUP"),
    *("RESTRICTED", "HELD OPEN", "STALE"),
)


def asks_for_dispatch(message: Message) -> bool:
    qpd = message.first("QPD")
    options = [word.strip().upper() for word in qpd.repetitions(8)] if qpd else []
    return "DISPATCH" in options and "RELAY" not in options


def is_in_dispatch_view(message: Message) -> bool:
    """Another publisher may have a ZSB that means something else."""
    return bool(kind_of(message) or (message.first("ZSB") and asks_for_dispatch(message)))


def check_dispatch(message: Message) -> Iterator[Violation]:
    if not is_in_dispatch_view(message):
        return
    yield from _check_zsb(message, message.require("ZSB"))
    facilities: list[list[Row]] = []
    for row in rows(message):
        if row.table is TABLES["Facility"]:
            facilities.append([])
        if facilities:
            facilities[-1].append(row)
    unclaimed = {segment.number: segment for segment in message.all("ZST")}
    for facility in facilities:
        if zst := unclaimed.pop(facility[-1].line + 1, None):
            yield from _check_zst(zst, facility)
        else:
            fix = "in the dispatch view, end each facility's rows with one"
            yield Violation("error", "the segment is missing", fix, facility[-1].line, "ZST")
    for line in unclaimed:
        yield Violation("error", "it follows no facility's last row", "move it there", line, "ZST")


def _check_zsb(message: Message, zsb: Segment) -> Iterator[Violation]:
    if message.segments[message.segments.index(zsb) - 1].name != "QPD":
        yield Violation("error", "it does not follow the QPD", "put it there", zsb.number, "ZSB")
    if zsb.text(1) not in KINDS:
        yield _wrong(zsb, 1, "kind", f"send one of {', '.join(KINDS)}")
    elif zsb.text(1) in HEARTBEATS and message.first("RDT"):
        yield _wrong(zsb, 1, "kind", "send FULL or CHANGE with rows")
    if not _is_time(zsb.text(2)):
        yield _wrong(zsb, 2, "deadline", "send a DTM with an offset")
    elif _is_time(sent := message.msh.text(7)) and read_dtm(zsb.text(2)) <= read_dtm(sent):
        yield _wrong(zsb, 2, "deadline", "send a time after MSH-7")


def _check_zst(zst: Segment, facility: list[Row]) -> Iterator[Violation]:
    if zst.text(1) != unescape(facility[0].cell("id")):
        yield _wrong(zst, 1, "facility id", "repeat the ID of the Facility row before it")
    department = next((row for row in facility if row.table is TABLES["ED"]), None)
    traffic = department.cell("traffic-status") if department else ""
    if zst.text(2) not in TRAFFIC:
        yield _wrong(zst, 2, "state", f"send one of {', '.join(TRAFFIC)}")
    elif TRAFFIC[zst.text(2)] != traffic:
        yield _wrong(zst, 2, "state", f"make it agree with Traffic-status, {quoted(traffic)}")
    if zst.text(3) not in (causes := get_args(AmbulanceCause)):
        yield _wrong(zst, 3, "cause", f"send one of {', '.join(causes)}", "warning")
    for field, name in ((4, "since"), (5, "until")):
        if zst.raw(field) and not _is_time(zst.text(field)):
            yield _wrong(zst, field, name, "send a DTM with an offset")
    if not set(zst.repetitions(6)).issubset(MARKS):
        yield _wrong(zst, 6, "marks", f"send any of {', '.join(MARKS)}", "warning")


def _wrong(
    segment: Segment, field: int, name: str, fix: str, severity: Severity = "error"
) -> Violation:
    problem, place = f"it is {quoted(segment.raw(field))}", f"{segment.name}-{field}"
    return Violation(severity, problem, fix, segment.number, place, name)


def _is_time(text: str) -> bool:
    try:
        return read_dtm(text).tzinfo is not None
    except ValueError:
        return False
