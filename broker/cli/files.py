"""Commands that work on files, with no broker."""

import sys
from enum import StrEnum
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Argument, Exit, Option, Typer

from broker.cli import options
from broker.cli.mappings import MappingFile, load_mapping
from broker.errors import ApplicationError, ConfigError, Refusal

if TYPE_CHECKING:
    from broker.model import Facility, Report
    from broker.rules.reading import ParsedInput

commands = Typer()


class OutputFormat(StrEnum):
    hl7 = "hl7"
    have = "have"
    json = "json"
    fhir = "fhir"
    csv = "csv"
    xlsx = "xlsx"
    safr = "safr"


@commands.command()
def convert(
    file: Annotated[Path, Argument(metavar="FILE", help="A report; - is standard input.")],
    to: Annotated[OutputFormat, Option(help="The format to write.")],
    timezone: Annotated[str, Option(help="For times that have no offset.")] = "UTC",
    mapping: MappingFile = None,
    beds: Annotated[
        Path | None, Option(metavar="FILE", help="A bed list, for ADT and FHIR Locations.")
    ] = None,
) -> None:
    """Convert a report to standard output. Exits with 1 if any facility is left out."""
    from broker.cli.bed_replay import add_counts
    from broker.config.bed_lists import load_bed_list
    from broker.config.units import zone
    from broker.formats import inputs
    from broker.formats.common import exports
    from broker.formats.common.context import Options

    layout = load_mapping(mapping)
    try:
        listed = load_bed_list(beds) if beds else None
    except ValueError as problem:
        raise ConfigError(f"--beds: {problem}") from None
    try:
        read_as = Options(zone(timezone), mapping=layout, beds=listed)
        reading = inputs.read(options.read_file(file), read_as)
    except ValueError as expected:
        raise ConfigError(f"--timezone: {expected}") from None
    except Refusal as refusal:
        raise ApplicationError(f"{file}: {refusal}") from None
    if listed:
        add_counts(reading, listed)
    for kind, findings in (("warning", reading.warnings), ("error", reading.errors)):
        for finding in findings:
            options.say(f"{file}: {kind}: {finding}")
    if reading.drill:
        options.say(f"{file}: warning: not live data: {reading.drill}")
    if reading.is_update and to is not OutputFormat.safr:  # A MeasureReport is an update too.
        options.say(f"{file}: warning: {exports.UPDATE_AS_REPORT}")
    exports.fold_updates(reading)
    _name_by_ids(reading)
    if reading.facilities or not reading.errors:
        sys.stdout.buffer.write(_written(reading, to))
    raise Exit(bool(reading.errors))


def _name_by_ids(reading: "ParsedInput") -> None:
    """HAVE requires a name. To a facility that has only had updates, a broker gives its id."""
    from msgspec.structs import replace

    from broker.model import Text

    for position, report in enumerate(reading.reports if reading.is_update else ()):
        named = (replace(each, name=each.name or Text(each.id)) for each in report.facilities)
        reading.reports[position] = replace(report, facilities=tuple(named))


def _written(reading: "ParsedInput", to: OutputFormat) -> bytes:
    import msgspec
    from msgspec.structs import replace

    from broker.formats import inputs
    from broker.formats.common import exports
    from broker.formats.fhir.groups import writer
    from broker.formats.fhir.measures.writer import collection
    from broker.formats.have import v2
    from broker.formats.hl7v2.sender import Sender
    from broker.formats.hl7v2.z08.rtb import write_report
    from broker.formats.table.writer import ShownFacility, write_status
    from broker.rules.marks import NO_MARKS

    if to in (OutputFormat.csv, OutputFormat.xlsx):
        shown = (ShownFacility(f, f.id in reading.overdue) for f, _ in _latest(reading))
        return write_status(shown, to, drill=bool(reading.drill))
    if to is OutputFormat.safr:
        facilities = (
            facility for facility, _ in _latest(reading) if facility.id not in reading.overdue
        )
        return msgspec.json.format(collection(facilities, drill=bool(reading.drill))) + b"\n"
    if to is OutputFormat.fhir:
        drill = bool(reading.drill)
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
        sender = Sender("HAVE-BROKER", drill=bool(reading.drill))
        return write_report(sender, report, reading.marks, reading.overdue).replace(b"\r", b"\n")
    if to is OutputFormat.have:
        report = exports.with_marks(report, reading.marks, reading.overdue)
        if reading.drill:
            report = inputs.marked_as_drill(report)
        return v2.write(report)
    return msgspec.json.format(msgspec.json.encode(report)) + b"\n"


def _latest(reading: "ParsedInput") -> list[tuple["Facility", "Report"]]:
    """The latest status of each facility, as a broker would keep it, with its report."""
    latest: dict[str, tuple[Facility, Report]] = {}
    for report in reading.reports:
        for facility in report.facilities:
            kept = latest.get(facility.id)
            if kept is None or not _is_older(facility, kept[0]):
                latest[facility.id] = facility, report
    return list(latest.values())


def _is_older(facility: "Facility", other: "Facility") -> bool:
    if facility.last_update is None or other.last_update is None:
        return False
    return facility.last_update < other.last_update
