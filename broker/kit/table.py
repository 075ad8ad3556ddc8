"""Facilities as a table for a wide terminal, and as a few lines each for a small one."""

import re
import sys
from collections.abc import Iterable, Sequence

from rich import box
from rich.console import Console, Group
from rich.table import Column, Table
from rich.text import Text

from broker.kit import cells
from broker.kit.cells import Shown
from broker.kit.terminal import printable

WIDE = 110  # With fewer columns than this, the table's cells wrap too much to be read.
_INDENT, _GAP = "  ", "  "


def stdout_console() -> Console:
    if sys.stdout.isatty():
        return Console()
    return Console(width=120)  # A pipe or a file has no width of its own.


def all_facilities(facilities: Sequence[Shown], console: Console) -> Table | Group:
    """In the form that suits the console's width."""
    if console.width >= WIDE:
        return facility_table(facilities, console.width)
    return Group(*(line for shown in facilities for line in facility_lines(shown, console)))


def facility_table(facilities: Sequence[Shown], width: int) -> Table:
    # Cells fold, as a count that is cut short would be a wrong one.
    headings = ("Facility", "Status", "ED", "Free beds", "Age and warnings")
    columns = [Column(heading, overflow="fold") for heading in headings]
    beds_column = columns[3]
    if any(shown.distance_km is not None for shown in facilities):
        columns.insert(0, Column("km", justify="right", no_wrap=True))
    table = Table(*columns, box=box.SIMPLE_HEAD)
    longest = 0
    for shown in facilities:
        facility = shown.facility
        name = Text(cells.name(facility), "bold")
        name.append(f"\n{printable(facility.id)}", "not bold dim")
        beds = list(cells.beds(shown))
        longest = max([longest, *(line.cell_len for line in beds)])
        warnings = (cells.warning(alarm, with_sign=False) for alarm in shown.alarms())
        row = [
            name,
            _stacked(cells.status(shown)),
            _stacked([cells.traffic(shown), *cells.offloads(shown), *cells.triage(shown)]),
            _stacked(beds),
            _stacked([Text(cells.age(facility.last_update)), *warnings]),
        ]
        if shown.distance_km is not None:
            row.insert(0, Text(f"{shown.distance_km:.1f}"))
        table.add_row(*row)
    # Names wrap first, so that a figure stays beside its service wherever there is room.
    beds_column.no_wrap = longest <= 0.4 * width
    return table


def facility_lines(shown: Shown, console: Console) -> list[Text]:
    """Who it is and how it stands; then its warnings; then its counts. Each line fits."""
    facility = shown.facility
    who = Text.assemble((cells.name(facility), "bold"), (f" {printable(facility.id)}", "dim"))
    head = [who, Text(" ").join(cells.status(shown))]
    if shown.distance_km is not None:
        head.insert(0, Text(f"{shown.distance_km:.1f} km"))
    if head[-1].plain == cells.UNKNOWN.plain:
        head[-1] = Text("status ?", "dim")
    head.append(Text.assemble("ED ", cells.traffic(shown)))
    head.append(Text(f"{cells.age(facility.last_update)} ago", "dim"))
    warnings = [cells.warning(alarm, with_sign=True) for alarm in shown.alarms()]
    counts = [*map(_unpadded, cells.beds(shown)), *cells.triage(shown)]
    for offload in cells.offloads(shown):
        if not offload.plain.startswith("offload"):  # No heading says what this time is.
            offload = Text.assemble(("offload ", "dim"), offload)
        counts.append(offload)
    return [
        *_flowed(head, console, ""),
        *_flowed(warnings, console, _INDENT),
        *_flowed(counts, console, _INDENT),
    ]


def _stacked(lines: list[Text]) -> Text:
    if not lines:
        return cells.UNKNOWN
    return Text("\n").join(lines)


def _unpadded(line: Text) -> Text:
    return Text(" ").join(
        line[word.start() : word.end()] for word in re.finditer(r"\S+", line.plain)
    )


def _flowed(items: Iterable[Text], console: Console, first_indent: str) -> list[Text]:
    """As many items to a line as fit. Only one that is longer than a line is ever broken."""
    lines: list[Text] = []
    for item in items:
        if lines and lines[-1].cell_len + len(_GAP) + item.cell_len <= console.width:
            lines[-1] = Text.assemble(lines[-1], _GAP, item)
            continue
        for piece in item.wrap(console, max(console.width - len(_INDENT), 1), overflow="fold"):
            indent = first_indent
            if lines:
                indent = _INDENT
            piece.rstrip()
            lines.append(Text.assemble(indent, piece))
    return lines
