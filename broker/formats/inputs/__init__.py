"""Reads a report in any format that the broker takes, telling the format from the content.

Every route comes through `read`, which unpacks, decodes, splits and checks what arrived.
"""

import re
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import fields

from msgspec.structs import replace

from broker.errors import ApplicationError, ApplicationReject, Code, Refusal, quoted
from broker.formats.common import decoding, exports, unpacking
from broker.formats.common.budget import OverLimit
from broker.formats.common.context import MAX_WARNINGS, Context, Options
from broker.formats.common.decoding import without_mark
from broker.formats.common.recognition import Format, format_of
from broker.formats.fhir.locations import holds_beds, read_locations
from broker.formats.fhir.reader import read_fhir
from broker.formats.have.document import NotWellFormed
from broker.formats.have.envelopes import EnvelopeTime
from broker.formats.have.reader import read_xml
from broker.formats.hl7v2 import adt, batches, er7, oru, v2xml
from broker.formats.hl7v2.header import check_header, read_header
from broker.formats.hl7v2.z08.rtb_reader import read_rtb
from broker.formats.inputs.privacy import is_our_document
from broker.formats.inputs.privacy import storable as storable
from broker.formats.table.grid import NoHeader
from broker.formats.table.reader import read_table
from broker.model import Report
from broker.rules import mixing
from broker.rules.beds import BedMessage
from broker.rules.query import Header
from broker.rules.reading import Finding, ParsedInput, RejectedReport

MAX_MESSAGES = batches.MAX_MESSAGES
HEADER_SEARCH = 2 * er7.MAX_HEADER  # How much of an input `header_of` looks at.
QUICK = 24 * 1024  # Bytes. An ORU with a report of 16 KB fits.
_QUICK_TABLE = 3 * 1024  # A row says as much in far fewer bytes.
_MAX_NESTING = 2  # Of messages that carry messages.
REPORT_MESSAGES = {"ORU": ("R01",), "RTB": ("Z09",)}


def read(data: bytes, options: Options | None = None) -> ParsedInput:
    """Raises Refusal when nothing of the input can be used."""
    return Reader(options).read(data)


def read_message(message: er7.Message, options: Options | None = None) -> ParsedInput:
    return Reader(options).message(message)


def is_packed(data: bytes) -> bool:
    """Whether it is compressed, and so may be large however small it looks."""
    return format_of(data) is Format.WORKBOOK or unpacking.is_gzip(data)


def is_quick(data: bytes) -> bool:
    """Whether it can be read without holding up other work."""
    if len(data) > QUICK or is_packed(data):
        return False
    return len(data) <= _QUICK_TABLE or format_of(data) is not Format.TEXT


def as_document(data: bytes, options: Options) -> bytes:
    """Unpacked and decoded, for a route that takes only JSON and has its own reader."""
    data = decoding.as_utf8(unpacking.unpacked(data, options.max_size), options.charset)
    options.budget().count_json(data)
    return data


def header_of(data: bytes) -> Header | None:
    """The first MSH, in either encoding, of an input that may be broken or cut short."""
    start = data[:HEADER_SEARCH]
    if b"\0" in start[:8]:  # UTF-16 is legible enough without its zeros.
        start = start.replace(b"\0", b"").lstrip(b"\xff\xfe")
    if batches.is_er7(start):
        start = next((piece for piece in batches.pieces(start) if piece.startswith(b"MSH")), b"")
    elif v2xml.may_hold_message(start):
        start = v2xml.first_header(start)
    with suppress(Refusal):
        return read_header(er7.parse_header(start))
    message = er7.parse_msh(start)
    return read_header(message) if message else None


def no_bed_list() -> Refusal:
    problem = "MSH-9 is ADT, which holds no report unless the client has a bed list (beds)"
    return ApplicationReject(problem, Code.UNSUPPORTED_MESSAGE_TYPE, "MSH^1^9")


def refused_beds(data: bytes, options: Options, *, is_drill: bool) -> list[BedMessage]:
    """What can still be read of the ADT in an input that is refused, which may be cut short."""
    found: list[BedMessage] = []
    with suppress(Refusal):
        data = unpacking.unpacked(data, options.max_size)
        codec = ""
        if not batches.is_er7(data):
            data, codec = decoding.as_utf8(data, options.charset), "utf-8"
        if format_of(data) is Format.XML:
            data, _ = v2xml.find_messages(without_mark(data), Context(options))
        budget = options.budget()
        for piece in batches.pieces(data) if batches.is_er7(data) else ():
            budget.count_er7(piece)
            found += _refused_beds_of(piece, codec, options, is_drill=is_drill)
    return found


def _refused_beds_of(
    data: bytes, codec: str, options: Options, *, is_drill: bool
) -> list[BedMessage]:
    """Reads one refused message. A live broker ignores the beds in a test message."""
    if options.beds is None or b"ADT" not in er7.first_line(data).upper():
        return []
    message = er7.parse_leniently(data, codec)
    if message is None or (read_header(message).drill and not is_drill):
        return []
    return adt.read_refused(message, options)


class Reader:
    """Reads one input, and keeps what its messages say besides their reports."""

    def __init__(self, options: Options | None = None) -> None:
        self.options = options or Options()
        self.headers: list[Header] = []  # Of each message that was read.
        self._nesting = 0
        self._budget = self.options.budget()

    def read(self, data: bytes) -> ParsedInput:
        data = unpacking.unpacked(data, self.options.max_size)
        found = format_of(data)
        if found is Format.WORKBOOK:
            return read_table(data, self.options)
        if found is Format.ER7:
            codec = decoding.codec_of(data, self.options.charset)
            if usual := oru.split_usual(data):
                return self.message(er7.parse(usual.outline, codec), usual.document)
            return self._batch(data, codec)
        undecoded, data = data, decoding.as_utf8(data, self.options.charset)
        found = format_of(data)
        if found is Format.ER7:  # It had a byte-order mark or was UTF-16, whatever MSH-18 says.
            return self._batch(data, "utf-8")
        if found is Format.XML:
            return self._xml(data)
        if found is Format.JSON:
            self._budget.count_json(data)
            if holds_beds(data, self.options):
                return read_locations(data, self.options).reading
            return read_fhir(data, self.options)
        expected = "expected HAVE XML, an HL7 message, FHIR JSON or a table"
        if not data.strip():
            raise ApplicationError(f"the report is empty; {expected}")
        try:
            return read_table(undecoded, self.options)
        except NoHeader as problem:
            # It is not quoted, because it may be anything, a patient's name included.
            start = "the report starts with something else"
            raise ApplicationError(f"{start}; {expected}. As a table, {problem}") from None

    def message(self, message: er7.Message, document: bytes = b"") -> ParsedInput:
        """`document` is the payload, if `oru.split_usual` has already taken it out."""
        header = read_header(message)
        check_header(header)
        is_about_beds = header.type == "ADT" and self.options.beds is not None
        if header.type == "ADT" and not is_about_beds:
            raise no_bed_list()
        if not is_about_beds and header.trigger not in REPORT_MESSAGES.get(header.type, ()):
            kind = quoted(f"{header.type}^{header.trigger}")
            problem = f"MSH-9 is {kind}, which holds no report; send ORU^R01 or RTB^Z09"
            raise ApplicationReject(problem, Code.UNSUPPORTED_MESSAGE_TYPE, "MSH^1^9")
        try:
            if header.type == "RTB":
                context = Context(self.options, self._budget)
                context.reading.overdue = read_rtb(message, context)
                reading = context.reading
            elif is_about_beds:
                reading = adt.read_adt(message, self.options)
            else:
                reading = self._documents(oru.documents(message, document))
        except RejectedReport as refusal:
            refusal.reading.mark_as_drill(header.drill, "MSH^1^11")
            raise
        reading.mark_as_drill(header.drill, "MSH^1^11")
        self.headers.append(header)
        return reading

    def _documents(self, documents: list[bytes]) -> ParsedInput:
        """Reads the documents of one message. If one is rejected, so are the others."""
        readings: list[ParsedInput] = []
        rejected: list[RejectedReport] = []
        for document in documents:
            try:
                readings.append(self._xml(document))
            except RejectedReport as refusal:
                rejected.append(refusal)
        if not rejected:
            return _merged(readings)
        first = rejected[0]
        others = [_all_refused(reading, first) for reading in readings]
        first.reading = _merged([*(refusal.reading for refusal in rejected), *others])
        raise first

    def _batch(self, data: bytes, codec: str) -> ParsedInput:
        """Reads each message on its own, so that a refused one does not affect the others."""
        messages = batches.split(data)
        if not messages:
            raise ApplicationError("the batch holds no message", Code.REQUIRED_FIELD_MISSING)
        for message in messages:
            self._budget.count_er7(message)
        if len(messages) == 1:
            return self.message(er7.parse(messages[0], codec))
        if len(messages) > MAX_MESSAGES:
            raise batches.too_many(MAX_MESSAGES)
        readings: dict[int, ParsedInput] = {}
        refusals: dict[int, Refusal] = {}
        for number, message in enumerate(messages, 1):
            try:
                readings[number] = self.message(er7.parse(message, codec))
            except OverLimit:
                raise
            except Refusal as refusal:
                refusals[number] = refusal.with_traceback(None)
        rejected = [r.reading for r in refusals.values() if isinstance(r, RejectedReport)]
        if not readings:
            raise _none_read(refusals[1], len(messages), rejected)
        if not all(reading.drill for reading in readings.values()):
            rejected = [reading for reading in rejected if not reading.drill]
            for number in [number for number in readings if readings[number].drill]:
                problem = f"{readings.pop(number).drill}, among live messages; send tests apart"
                refusals[number] = ApplicationError(problem, Code.UNSUPPORTED_PROCESSING_ID)
        whole = _merged(list(readings.values()))
        whole.errors += [Finding(f"message {n}: {r}", r.code) for n, r in sorted(refusals.items())]
        for number in refusals:
            whole.bed_messages += _refused_beds_of(
                messages[number - 1], codec, self.options, is_drill=bool(whole.drill)
            )
        # Their facilities are named as refused, so that the status we hold of them gets its mark.
        for reading in rejected:
            whole.errors += [error for error in reading.errors if error.facility]
            whole.refused_facilities += reading.refused_facilities
        return whole

    def _xml(self, document: bytes) -> ParsedInput:
        try:
            return self._well_formed_xml(without_mark(document))
        except NotWellFormed as error:
            if is_our_document(document):
                raise
            # The parser's own words may quote the document, which is not known to be a report.
            place = re.search(r", line [0-9]+, column [0-9]+", str(error))
            raise NotWellFormed(f"not well-formed XML{place[0] if place else ''}") from None

    def _well_formed_xml(self, document: bytes) -> ParsedInput:
        wrapper = Context(self.options)
        messages, sent = v2xml.find_messages(document, wrapper)
        if not messages:
            context = Context(self.options, self._budget)
            _read_have(document, context)
            return context.reading
        if self._nesting == _MAX_NESTING:
            raise ApplicationError(f"HL7 messages are nested more than {_MAX_NESTING} deep")
        self._nesting += 1
        try:
            reading = self._batch(messages, "utf-8")
        except RejectedReport as refusal:
            refusal.reading.mark_as_drill(wrapper.reading.drill)
            raise
        finally:
            self._nesting -= 1
        _date(reading, sent)
        return _merged([reading, wrapper.reading])


def _none_read(first: Refusal, count: int, rejected: list[ParsedInput]) -> Refusal:
    problem = f"none of {count} messages was read; message 1: {first}"
    if not rejected:
        return type(first)(problem, first.code, first.location)
    refusal = RejectedReport(problem, first.code, first.location)
    live = [reading for reading in rejected if not reading.drill]
    refusal.reading = _merged(live or rejected)
    return refusal


def _all_refused(reading: ParsedInput, cause: Refusal) -> ParsedInput:
    """The reading with each of its facilities turned into an error."""
    for facility in reading.facilities:
        reading.errors.append(Finding(str(cause), cause.code, facility.id))
        reading.refused_facilities.append(facility)
    reading.reports = [replace(report, facilities=()) for report in reading.reports]
    return reading


def _merged(readings: list[ParsedInput]) -> ParsedInput:
    whole, *others = readings
    for other in others:
        if not whole.drill:
            whole.mark_as_drill(other.drill, other.drill_location)
        whole.relayed = whole.relayed or other.relayed
        whole.is_update = whole.is_update or other.is_update
        for facility in other.facilities:
            whole.marks.pop(facility.id, None)  # They were about the status that this replaces.
            whole.overdue.discard(facility.id)
        for field in fields(ParsedInput):
            held = getattr(whole, field.name)
            if isinstance(held, list):
                held.extend(getattr(other, field.name))
            elif isinstance(held, dict | set):
                held.update(getattr(other, field.name))
    if len(whole.warnings) > MAX_WARNINGS:
        left_out = Finding("further warnings are left out", Code.MESSAGE_ACCEPTED)
        whole.warnings[MAX_WARNINGS:] = [left_out]
    return whole


def _date(reading: ParsedInput, sent: EnvelopeTime) -> None:
    """Dates undated facilities by the envelope, which may have been delayed or replayed."""
    if sent.unreadable and not all(facility.last_update for facility in reading.facilities):
        raise ApplicationError(
            "the report's age is unknown: it has no time, and the envelope's is unreadable"
        )
    for position, report in enumerate(reading.reports):
        dated = (replace(f, last_update=f.last_update or sent.at) for f in report.facilities)
        reading.reports[position] = replace(report, facilities=tuple(dated))


def _read_have(document: bytes, context: Context) -> None:
    try:
        read_xml(document, context)
    except RejectedReport as refusal:
        exports.take_drill_remark(refusal.reading)
        raise
    exports.take_drill_remark(context.reading)
    exports.take_marks(context.reading)


def combined(reports: Sequence[Report]) -> Report:
    """Several reports as one. Each facility keeps its period."""
    if len(reports) == 1:
        return reports[0]
    opening = mixing.mixed(reports, Report())
    facilities = (replace(f, period=f.period or r.period) for r in reports for f in r.facilities)
    return replace(opening, facilities=tuple(facilities))
