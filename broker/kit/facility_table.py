"""Facilities as a table for a wide terminal, and as a few lines each for a small one."""

import re
import sys
from collections.abc import Iterable, Sequence

from rich import box
from rich.console import Console, Group
from rich.table import Column, Table
from rich.text import Text

from broker.kit import cells
from broker.kit.cells import FacilityRow
from broker.kit.terminal import printable

WIDE = 110  # With fewer columns than this, the table's cells wrap too much to be read.
_INDENT, _GAP = "  ", "  "


def stdout_console() -> Console:
    if sys.stdout.isatty():
        return Console()
    return Console(width=120)  # A pipe or a file has no width of its own.


def all_facilities(facilities: Sequence[FacilityRow], console: Console) -> Table | Group:
    """A table if the console is wide enough, and otherwise a few lines for each facility."""
    if console.width >= WIDE:
        return facility_table(facilities, console.width)
    return Group(*(line for row in facilities for line in facility_lines(row, console)))


def facility_table(facilities: Sequence[FacilityRow], width: int) -> Table:
    # Cells wrap, because a truncated count would be a wrong count.
    headings = ("Facility", "Status", "ED", "Free beds", "Age and warnings")
    columns = [Column(heading, overflow="fold") for heading in headings]
    beds_column = columns[3]
    if any(row.distance_km is not None for row in facilities):
        columns.insert(0, Column("km", justify="right", no_wrap=True))
    table = Table(*columns, box=box.SIMPLE_HEAD)
    longest = 0
    for row in facilities:
        facility = row.facility
        name = Text(cells.name(facility), "bold")
        name.append(f"\n{printable(facility.id)}", "not bold dim")
        beds = list(cells.beds(row))
        longest = max([longest, *(line.cell_len for line in beds)])
        warnings = (cells.warning(alarm, with_sign=False) for alarm in row.alarms())
        values = [
            name,
            _stacked(cells.status(row)),
            _stacked([cells.traffic(row), *cells.offloads(row), *cells.triage(row)]),
            _stacked(beds),
            _stacked([Text(cells.age(facility.last_update)), *warnings]),
        ]
        if row.distance_km is not None:
            values.insert(0, Text(f"{row.distance_km:.1f}"))
        table.add_row(*values)
    # Names wrap first, so that a figure stays beside its service wherever there is room.
    beds_column.no_wrap = longest <= 0.4 * width
    return table


def facility_lines(row: FacilityRow, console: Console) -> list[Text]:
    """Its name and status, then its warnings, then its counts, wrapped to the console."""
    facility = row.facility
    who = Text.assemble((cells.name(facility), "bold"), (f" {printable(facility.id)}", "dim"))
    status = cells.status(row)
    if status == [cells.UNKNOWN]:
        status = [Text("status ?", "dim")]
    head = [who, Text(" ").join(status)]
    if row.distance_km is not None:
        head.insert(0, Text(f"{row.distance_km:.1f} km"))
    head.append(Text.assemble("ED ", cells.traffic(row)))
    head.append(Text(f"{cells.age(facility.last_update)} ago", "dim"))
    warnings = [cells.warning(alarm, with_sign=True) for alarm in row.alarms()]
    counts = [*map(_unpadded, cells.beds(row)), *cells.triage(row)]
    counts += cells.offloads(row, labelled=True)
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
            piece.rstrip()
            lines.append(Text.assemble(_INDENT if lines else first_indent, piece))
    return lines
