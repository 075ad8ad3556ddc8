"""One message of the Z08 conversation: its segments, their order and what they must agree on.

In this module, a finding's `line` is the number of a segment.
"""

from collections.abc import Callable, Iterator
from datetime import UTC
from typing import NamedTuple

from msgspec.structs import replace

from broker.errors import Code, Refusal, quoted
from broker.formats import inputs
from broker.formats.common.context import Context, Options
from broker.formats.common.profile import TABLES
from broker.formats.hl7v2.er7 import Message
from broker.formats.hl7v2.header import check_header, read_header
from broker.formats.hl7v2.z08.dispatch import kind_of
from broker.formats.hl7v2.z08.queries import QUERY_NAME, read_cancel, read_query
from broker.formats.hl7v2.z08.rtb_reader import read_rtb
from broker.formats.hl7v2.z08.tables import rows
from broker.kit.validation.dispatch import check_dispatch
from broker.kit.validation.findings import Violation
from broker.kit.validation.segments import check_segment
from broker.kit.validation.tables import check_tables
from broker.rules.beds import BedList
from broker.rules.messages import HEARTBEATS
from broker.rules.query import Header
from broker.rules.reading import ParsedInput

TAG_LENGTH = 32  # B.2.1.4.


class Structure(NamedTuple):
    names: tuple[str, ...]  # For MSH-9. The first is the one to send.
    segments: str  # In order, and before any table. ? is optional, * any number.

    @property
    def slots(self) -> dict[str, str]:
        return {word[:3]: word[3:] for word in self.segments.split()}


STRUCTURES = {
    "QSB": Structure(("QSB^Z08^QSB_Q16",), "MSH SFT* UAC? QPD RCP DSC?"),
    "RTB": Structure(("RTB^Z09^RTB_Z09",), "MSH SFT* UAC? MSA? ERR? QAK QPD"),
    "QSX": Structure(("QSX^J02^QCN_J01", "QSX^J99^QSX_J01"), "MSH SFT* UAC? QID"),
    "ACK": Structure((), "MSH SFT* UAC? MSA ERR*"),
    "ORU": Structure(("ORU^R01^ORU_R01",), "MSH SFT* UAC? OBR OBX"),
}
_TABLE_SEGMENTS = ("RDF", "RDT")


def check_message(message: Message) -> list[Violation]:
    return _merged(check_envelope(message), check_rows(message), list(check_dispatch(message)))


def check_envelope(message: Message) -> list[Violation]:
    """Everything but an RTB's tables."""
    header = read_header(message)
    if header.type == "ADT":
        return list(_check_adt(message))
    found = list(_check_header(message, header))
    if header.type not in STRUCTURES:
        return found
    # A refusal echoes the faulty QPD, which is not its sender's fault.
    echoed = []
    if header.type == "RTB" and _is_refusal(message):
        echoed.append("QPD")
    for segment in message.segments:
        if segment.name not in (*_TABLE_SEGMENTS, *echoed):
            found += check_segment(segment, header.version)
    order = list(_check_order(message, header.type))
    if any(finding.is_error for finding in order):
        return _merged(found, order)
    content: list[Violation] = []
    try:
        content.extend(_CONTENT[header.type](message))
    except Refusal as refusal:
        content.append(_refused(refusal, message))
    return _merged(found, order, content)


def check_rows(message: Message) -> list[Violation]:
    """An RTB's tables, and then whatever else the broker's own reader would refuse."""
    if message.msh.text(9) != "RTB" or not any(map(message.first, _TABLE_SEGMENTS)):
        return []
    found = list(check_tables(message))
    if _is_refusal(message) or any(finding.is_error for finding in found):
        return found
    context = Context()
    try:
        read_rtb(message, context)
    except Refusal as refusal:
        return [*found, _refused(refusal, message)]
    context.reading.warnings.clear()  # `check_tables` has given these, with their places and fixes.
    return [*found, *reader_violations(context.reading)]


def reader_violations(reading: ParsedInput) -> Iterator[Violation]:
    yield from (Violation.of_reader("error", error) for error in reading.errors)
    yield from (Violation.of_reader("warning", warning) for warning in reading.warnings)
    if reading.drill:
        yield Violation("warning", f"not live data: {reading.drill}", "send it to a drill broker")


def _merged(*groups: list[Violation]) -> list[Violation]:
    """In order of line. A field that two groups find wrong is reported by the first."""
    found: list[Violation] = []
    for group in groups:
        wrong = {_field(finding) for finding in found if finding.is_error and "-" in finding.place}
        found += [finding for finding in group if _field(finding) not in wrong]
    return sorted(found, key=lambda finding: finding.line or 0)


def _field(finding: Violation) -> tuple[int | None, str]:
    return finding.line, finding.place.partition(".")[0]


def _refused(refusal: Refusal, message: Message) -> Violation:
    name, occurrence, *_ = [*refusal.location.split("^"), ""]
    named = message.all(name)[int(occurrence or 1) - 1 :]
    if not named:
        return Violation.of_refusal(refusal, 1)
    return Violation.of_refusal(refusal, named[0].number)


def _is_refusal(message: Message) -> bool:
    msa, qak = message.first("MSA"), message.first("QAK")
    if msa and msa.text(1) != "AA":
        return True
    return qak is not None and qak.text(2) in ("AE", "AR")


def _check_header(message: Message, header: Header) -> Iterator[Violation]:
    given = message.msh.raw(9).rstrip("^")
    structure = STRUCTURES.get(header.type)
    if structure:
        names = list(structure.names)
    else:
        names = [name for each in STRUCTURES.values() for name in each.names[:1]]
    if structure and not names:
        names = [f"ACK^{[*given.split('^'), ''][1]}^ACK"]
    # `check_segment` reports a missing MSH-9.3, since it knows which versions require one.
    if not any(given in (name, name.rpartition("^")[0], "ACK") for name in names):
        fix = f"send {' or '.join(names)}"
        yield Violation("error", f"it is {quoted(given)}", fix, 1, "MSH-9", "message type")
    try:
        check_header(header)
    except Refusal as refusal:
        # The segment's definition covers the rest.
        if (
            refusal.location in ("MSH^1^11", "MSH^1^12")
            and refusal.code != Code.REQUIRED_FIELD_MISSING
        ):
            yield Violation.of_refusal(refusal, 1)
    if message.charset in ("", "ASCII"):
        wide = next((s for s in message.segments if not all(map(str.isascii, s.fields))), None)
        if wide:
            fix = "name the character set in MSH-18, such as UNICODE UTF-8"
            yield Violation("warning", "it has text that is not ASCII", fix, wide.number, wide.name)


def _check_order(message: Message, kind: str) -> Iterator[Violation]:
    slots = STRUCTURES[kind].slots
    if kind == "RTB":
        slots = slots | dict.fromkeys(_TABLE_SEGMENTS, "*")
    ranks = {name: rank for rank, name in enumerate(slots)}
    if kind == "RTB":
        ranks["RDT"] = ranks["RDF"]  # The two alternate.
    seen: dict[str, None] = {}
    for segment in message.segments:
        name, line = segment.name, segment.number
        if name not in slots:
            # ORU^R01 has many more segments than a report needs.
            if kind != "ORU" and not name.startswith("Z"):
                problem = f"{kind} has no such segment, so receivers will ignore it"
                yield Violation("warning", problem, "leave it out", line, name)
        elif kind == "ORU" and name in ("OBR", "OBX") and "OBR" in seen:
            pass  # They repeat as a group.
        elif name in seen and slots[name] != "*":
            yield Violation("error", f"{kind} takes only one", "leave it out", line, name)
        elif later := next((s for s in seen if ranks.get(s, 0) > ranks[name]), None):
            yield Violation(
                "error", f"it comes after {later}", f"put it before {later}", line, name
            )
        seen[name] = None
    for name, mark in slots.items():
        if not mark and name not in seen:
            fix = f"{kind} needs {', '.join(n for n, m in slots.items() if not m)}"
            yield Violation("error", "the segment is missing", fix, 1, name)


def _check_names(message: Message, name: str, query: int, tag: int) -> Iterator[Violation]:
    segment = message.require(name)
    if (given := segment.raw(query).rstrip("^")) != QUERY_NAME:
        problem, place = f"it is {quoted(given)}", f"{name}-{query}"
        yield Violation("error", problem, f"send {QUERY_NAME}", segment.number, place, "query name")
    if len(segment.text(tag)) > TAG_LENGTH:
        problem, place = f"it is over {TAG_LENGTH} characters", f"{name}-{tag}"
        yield Violation("warning", problem, "shorten it", segment.number, place, "query tag")


def _check_query(message: Message) -> Iterator[Violation]:
    yield from (named := list(_check_names(message, "QPD", 1, 2)))
    try:
        read_query(message, UTC)
    except Refusal as refusal:
        if not (named and refusal.location == "QPD^1^1"):
            raise


def _check_cancel(message: Message) -> Iterator[Violation]:
    yield from (named := list(_check_names(message, "QID", 2, 1)))
    if not any(finding.is_error for finding in named):
        read_cancel(message)


def _check_ack(message: Message) -> Iterator[Violation]:
    msa = message.require("MSA")
    if msa.text(1) in ("AE", "AR", "CE", "CR") and not (message.first("ERR") or msa.raw(3)):
        yield Violation("warning", "the refusal gives no reason", "add an ERR", msa.number, "MSA")


def _check_report(message: Message) -> Iterator[Violation]:
    try:
        check_header(read_header(message))
    except Refusal:
        return  # Reported already.
    for finding in reader_violations(inputs.read_message(message)):
        inside = ""
        if finding.line:
            inside = f"line {finding.line} of the XML"
        yield replace(finding, line=message.require("OBX").number, place="OBX-5", column=inside)


def _check_adt(message: Message) -> Iterator[Violation]:
    """Only what the broker reads of it. A finding about any other field could quote a patient."""
    try:
        yield from reader_violations(inputs.read_message(message, Options(beds=BedList())))
    except Refusal as refusal:
        yield _refused(refusal, message)


def _check_response(message: Message) -> Iterator[Violation]:
    qak, qpd = message.require("QAK"), message.require("QPD")

    def wrong(field: int, name: str, problem: str, fix: str) -> Violation:
        return Violation("error", problem, fix, qak.number, f"QAK-{field}", name)

    if message.first("MSA"):
        yield from _check_ack(message)
    else:
        fix = "leave it out only for a peer that drops pushes which have it"
        yield Violation("warning", "the segment is missing", fix, 1, "MSA")
    status, has_rows = qak.text(2), message.first("RDT") is not None
    if _is_refusal(message):
        if has_rows:
            yield wrong(2, "status", "the query is refused, yet rows follow", "leave them out")
        return
    if not qak.text(1) or qak.text(1) != qpd.text(2):
        problem = f"it is {quoted(qak.text(1))}, and QPD-2 is {quoted(qpd.text(2))}"
        yield wrong(1, "query tag", problem, "repeat the QSB's tag in both")
    if has_rows and status != "OK":
        yield wrong(2, "status", f"it is {quoted(status)}, and rows follow", "send OK")
    if kind_of(message) in HEARTBEATS:
        if status != "OK":
            yield wrong(2, "status", f"it is {quoted(status)} in a heartbeat", "send OK")
    elif not has_rows and status != "NF":
        yield wrong(2, "status", f"it is {quoted(status)}, and no rows follow", "send NF")
    if qak.raw(3) and qak.text(3).upper() != qpd.text(1).upper():
        yield wrong(3, "query name", f"it is {quoted(qak.raw(3))}", "repeat QPD-1")
    count = sum(row.table is TABLES["Facility"] for row in rows(message))
    if qak.text(5) not in ("", str(count), str(len(message.all("RDT")))):
        problem = f"it is {quoted(qak.text(5))}, with {count} Facility rows"
        fix = "count the facilities; is the message cut short?"
        yield Violation("warning", problem, fix, qak.number, "QAK-5", "this payload")


_CONTENT: dict[str, Callable[[Message], Iterator[Violation]]] = {
    "QSB": _check_query,
    "RTB": _check_response,
    "QSX": _check_cancel,
    "ACK": _check_ack,
    "ORU": _check_report,
}
