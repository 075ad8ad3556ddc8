"""What the commands need for spreadsheets."""

import sys
from enum import StrEnum
from typing import Annotated

from typer import Option, Typer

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
    from broker.formats.common.profile import DIRECTORY
    from broker.formats.table.writer import write_template

    if example:
        sys.stdout.buffer.write((DIRECTORY / "mappings" / f"{example}.toml").read_bytes())
        return
    sys.stdout.buffer.write(write_template(to))
