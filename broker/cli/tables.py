"""What the commands need for spreadsheets."""

import sys
from enum import StrEnum
from typing import TYPE_CHECKING, Annotated

from typer import Option, Typer

if TYPE_CHECKING:
    from broker.model import Facility
    from broker.model.reading import ParsedInput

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
def template(
    to: Annotated[TableFormat, Option(help="The format to write.")] = TableFormat.csv,
    example: Annotated[
        ExampleMapping | None, Option(help="Write this example of a mapping instead, as TOML.")
    ] = None,
) -> None:
    """Write an empty table with our own columns to standard output."""
    from broker.formats.profile import DIRECTORY
    from broker.formats.table.writer import write_template

    if example:
        sys.stdout.buffer.write((DIRECTORY / "mappings" / f"{example}.toml").read_bytes())
        return
    sys.stdout.buffer.write(write_template(to))


def fold_updates(reading: "ParsedInput") -> None:
    """Leaves one status for each facility of an update: the latest statement of each part."""
    from msgspec.structs import replace

    if not reading.is_update:
        return
    for position, report in enumerate(reading.reports):
        by_id: dict[str, list[Facility]] = {}
        for facility in report.facilities:
            by_id.setdefault(facility.id, []).append(facility)
        facilities = tuple(map(_folded, by_id.values()))
        reading.reports[position] = replace(report, facilities=facilities)


def _folded(statements: list["Facility"]) -> "Facility":
    from msgspec.structs import replace

    from broker.model import Text, ages, parts

    newest = max(filter(None, (each.last_update for each in statements)), default=None)
    if newest:
        statements = sorted(statements, key=lambda each: each.last_update or newest)
    held = {}
    for statement in statements:
        as_of = statement.last_update
        for name, part in parts.split(statement).items():
            held[name] = part
            is_older = newest and as_of and newest - as_of > ages.OWN_TIME_AFTER
            if as_of and is_older and not parts.is_profile(name) and not ages.has_any(part):
                held[name] = ages.with_time(part, as_of, is_stale=False)
    facility = parts.assemble(statements[0].id, held)
    # HAVE requires a name, and a broker gives the id for one too.
    return replace(facility, last_update=newest, name=facility.name or Text(facility.id))
