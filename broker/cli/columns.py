"""Plain tables for the terminal."""

from collections.abc import Iterable, Sequence
from datetime import datetime


def print_columns(headings: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    from rich import box
    from rich.table import Column, Table
    from rich.text import Text

    from broker.kit.table import stdout_console

    columns = (Column(each, overflow="fold", no_wrap=each == "Id") for each in headings)
    table = Table(*columns, box=box.SIMPLE_HEAD)
    for row in rows:
        table.add_row(*(Text(written(value)) for value in row))
    stdout_console().print(table)


def written(value: object) -> str:
    """A time is local. A peer's text cannot drive the terminal."""
    from broker.kit.cells import printable

    if isinstance(value, datetime):
        return f"{value.astimezone():%Y-%m-%d %H:%M %Z}"
    if value is None:
        return ""
    return printable(str(value))
