"""Commands that work on files, with no broker."""

import sys
from enum import StrEnum
from pathlib import Path
from typing import Annotated

from typer import Argument, Exit, Option, Typer

from broker.cli import options
from broker.cli.options import MappingFile, OutputFormat, load_mapping
from broker.cli.output import say
from broker.errors import ApplicationError, ConfigError, Refusal

commands = Typer()


class TableFormat(StrEnum):
    csv = "csv"
    xlsx = "xlsx"


class ExampleMapping(StrEnum):
    """The files in profiles/mappings."""

    bengaluru = "bengaluru"
    florida = "florida"
    hifld = "hifld"
    nhsn_2020 = "nhsn-2020"
    quebec = "quebec"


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
    from broker.cli.conversion import add_counts, name_by_ids, write
    from broker.config.settings import load_bed_list
    from broker.config.units import zone
    from broker.formats import inputs
    from broker.formats.common import exports
    from broker.formats.common.context import Options

    mapping_toml = load_mapping(mapping)
    try:
        bed_list = load_bed_list(beds) if beds else None
    except ValueError as problem:
        raise ConfigError(f"--beds: {problem}") from None
    try:
        read_as = Options(zone(timezone), mapping=mapping_toml, beds=bed_list)
        reading = inputs.read(options.read_file(file), read_as)
    except ValueError as expected:
        raise ConfigError(f"--timezone: {expected}") from None
    except Refusal as refusal:
        raise ApplicationError(f"{file}: {refusal}") from None
    if bed_list:
        add_counts(reading, bed_list)
    for kind, findings in (("warning", reading.warnings), ("error", reading.errors)):
        for finding in findings:
            say(f"{file}: {kind}: {finding}")
    if reading.drill:
        say(f"{file}: warning: not live data: {reading.drill}")
    if reading.is_update and to is not OutputFormat.safr:  # A MeasureReport is an update too.
        say(f"{file}: warning: {exports.UPDATE_AS_REPORT}")
    exports.fold_updates(reading)
    name_by_ids(reading)
    if reading.facilities or not reading.errors:
        sys.stdout.buffer.write(write(reading, to))
    raise Exit(bool(reading.errors))


@commands.command()
def template(
    to: Annotated[TableFormat, Option(help="The format to write.")] = TableFormat.csv,
    example: Annotated[
        ExampleMapping | None, Option(help="Write this example of a mapping instead, as TOML.")
    ] = None,
) -> None:
    """Write an empty table with our own columns to standard output."""
    from broker.formats.common.profile import DIRECTORY
    from broker.formats.table.writer import write_template

    if example:
        sys.stdout.buffer.write((DIRECTORY / "mappings" / f"{example}.toml").read_bytes())
        return
    sys.stdout.buffer.write(write_template(to))
