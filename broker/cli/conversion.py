"""What `convert` does to a parsed input. It is apart so that other commands need not load it."""

from datetime import UTC, datetime

import msgspec
from msgspec.structs import replace

from broker.cli.options import OutputFormat
from broker.errors import Code
from broker.formats import inputs
from broker.formats.common import exports
from broker.formats.common.context import MAX_WARNINGS
from broker.formats.fhir.groups import writer
from broker.formats.fhir.measures.writer import collection
from broker.formats.have import v2
from broker.formats.hl7v2.sender import Sender
from broker.formats.hl7v2.z08.rtb import write_report
from broker.formats.table.writer import ExportedFacility, write_status
from broker.model import Facility, Report, Service, Text
from broker.rules import beds
from broker.rules.ambulances import of_message
from broker.rules.beds import Bed, BedList
from broker.rules.marks import NO_MARKS
from broker.rules.reading import Finding, ParsedInput


def add_counts(reading: ParsedInput, bed_list: BedList) -> None:
    """Counts beds from ADT or Locations, as a broker would. The latest event dates them."""
    if not reading.bed_messages:
        return
    now = datetime.now(UTC).replace(microsecond=0)
    states: dict[str, Bed] = {}
    warnings: dict[str, None] = {}
    for message in reading.bed_messages:
        for event in message.events:
            key = beds.key_of(event.location)
            if key not in bed_list.by_key:
                if not event.is_incidental:
                    warnings[beds.unlisted_warning(event)] = None
                continue
            effect = beds.effect_of(event, {})
            if effect is None:
                warnings[beds.unmapped_warning(event, bed_list.by_key[key])] = None
            if bed := beds.after(states.get(key), effect or "unknown", message, now):
                states[key] = bed
    reading.warnings += [Finding(w, Code.MESSAGE_ACCEPTED) for w in list(warnings)[:MAX_WARNINGS]]
    latest = max((message.time for message in reading.bed_messages if message.time), default=now)
    facilities = []
    for id, by_service in bed_list.keys_by_service.items():
        counts = {
            code: beds.count(map(states.get, keys), None, now) for code, keys in by_service.items()
        }
        services = tuple(Service(Text(code), code, beds=count) for code, count in counts.items())
        facilities.append(Facility(id, name=Text(id), last_update=latest, services=services))
    reading.reports.append(Report(facilities=tuple(facilities)))


def name_by_ids(reading: ParsedInput) -> None:
    """HAVE requires a name, so a facility with only updates takes its id, as in a broker."""

    for position, report in enumerate(reading.reports if reading.is_update else ()):
        named = (replace(each, name=each.name or Text(each.id)) for each in report.facilities)
        reading.reports[position] = replace(report, facilities=tuple(named))


def write(reading: ParsedInput, to: OutputFormat) -> bytes:
    drill = bool(reading.drill)

    if to in (OutputFormat.csv, OutputFormat.xlsx):
        shown = []
        for facility, _ in _latest(reading):
            overdue = facility.id in reading.overdue
            answer = of_message(facility, reading.marks.get(facility.id), overdue=overdue)
            shown.append(ExportedFacility(facility, answer.state, overdue))
        return write_status(shown, to, drill=drill)
    if to is OutputFormat.safr:
        facilities = (
            facility for facility, _ in _latest(reading) if facility.id not in reading.overdue
        )
        return msgspec.json.format(collection(facilities, drill=drill)) + b"\n"
    if to is OutputFormat.fhir:
        groups = (
            group
            for facility, report in _latest(reading)
            for group in writer.groups(
                facility,
                report.organization,
                drill=drill,
                overdue=facility.id in reading.overdue,
                marks=reading.marks.get(facility.id, NO_MARKS),
            )
        )
        return msgspec.json.format(writer.batch(groups, drill=drill)) + b"\n"
    report = inputs.combined(reading.reports)
    if len(reading.reports) > 1:  # A batch may report a facility twice, and one report may not.
        latest = (replace(f, period=f.period or r.period) for f, r in _latest(reading))
        report = replace(report, facilities=tuple(latest))
    if to is OutputFormat.hl7:
        sender = Sender("HAVE-BROKER", drill=drill)
        return write_report(sender, report, reading.marks, reading.overdue).replace(b"\r", b"\n")
    if to is OutputFormat.have:
        report = exports.with_marks(report, reading.marks, reading.overdue)
        if reading.drill:
            report = exports.marked_as_drill(report)
        return v2.write(report)
    return msgspec.json.format(msgspec.json.encode(report)) + b"\n"


def _latest(reading: ParsedInput) -> list[tuple[Facility, Report]]:
    """The latest status of each facility, as a broker would keep it, with its report."""
    latest: dict[str, tuple[Facility, Report]] = {}
    for report in reading.reports:
        for facility in report.facilities:
            kept = latest.get(facility.id)
            if kept is None or not _is_older(facility, kept[0]):
                latest[facility.id] = facility, report
    return list(latest.values())


def _is_older(facility: Facility, other: Facility) -> bool:
    if facility.last_update is None or other.last_update is None:
        return False
    return facility.last_update < other.last_update
