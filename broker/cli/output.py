"""What the commands print: messages, tables, JSON and progress bars."""

import sys
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from datetime import UTC, datetime

OnProgress = Callable[[float], None]  # Takes the share that is done, from 0 to 1.


def say(text: str) -> None:
    """Prints one line on standard error, without any control characters that a peer sent."""
    blanks = {ord(character): " " for character in text if not character.isprintable()}
    print(text.translate(blanks), file=sys.stderr)


def print_json(value: object) -> None:
    import msgspec

    sys.stdout.buffer.write(msgspec.json.format(msgspec.json.encode(value)) + b"\n")


def print_csv(columns: Sequence[str], items: Iterable[object], *, drill: bool) -> None:
    """These fields of each item, as the broker's own downloads have them."""
    from broker.formats.table.csv_writer import Cell, write_csv

    def cell(value: Cell | tuple[str, ...]) -> Cell:
        if isinstance(value, tuple):
            return "; ".join(value)
        return value

    mode = "drill" if drill else "live"
    rows = ([*(cell(getattr(item, column)) for column in columns), mode] for item in items)
    sys.stdout.buffer.write(write_csv((*columns, "mode"), rows, UTC))


def print_table(
    headings: Sequence[str], rows: Iterable[Sequence[object]], *, fold_ids: bool = False
) -> None:
    """An Id stays on one line, so that it can be copied, unless ids may be too long for that."""
    from rich import box
    from rich.table import Column, Table
    from rich.text import Text

    from broker.kit.facility_table import stdout_console

    columns = (
        Column(each, overflow="fold", no_wrap=each == "Id" and not fold_ids) for each in headings
    )
    table = Table(*columns, box=box.SIMPLE_HEAD)
    for row in rows:
        table.add_row(*(Text(as_text(value)) for value in row))
    stdout_console().print(table)


def as_text(value: object) -> str:
    """The value as text that is safe to print. A time is shown in the local zone."""
    from broker.kit.terminal import printable

    if isinstance(value, datetime):
        return f"{value.astimezone():%Y-%m-%d %H:%M %Z}"
    if value is None:
        return ""
    return printable(str(value))


@contextmanager
def progress_bar(description: str, afterwards: str = "") -> Iterator[OnProgress | None]:
    """Shows a progress bar if standard error is a terminal.

    The bar pulses until it is given a share. At 1 it pulses again, labelled with `afterwards`.
    """
    if not sys.stderr.isatty():
        yield None
        return
    from rich.console import Console
    from rich.progress import BarColumn, Progress, TextColumn, TimeElapsedColumn

    columns = TextColumn("{task.description}", markup=False), BarColumn(), TimeElapsedColumn()
    console = Console(stderr=True)
    with Progress(*columns, console=console, transient=True, redirect_stdout=False) as progress:
        task = progress.add_task(as_text(description), total=None)

        def show(share: float) -> None:
            if share < 1:
                progress.update(task, total=1, completed=share)
                return
            progress.update(task, visible=False)
            progress.add_task(as_text(afterwards or description), total=None)

        yield show
