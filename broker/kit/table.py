"""Facilities as a table for a terminal."""

import sys
from collections.abc import Iterable, Iterator
from datetime import UTC, datetime
from typing import NamedTuple

from rich import box
from rich.console import Console
from rich.table import Table
from rich.text import Text

from broker.model import EmergencyDepartment, Facility, Service, Status
from broker.model.availability import Availability, availability, ed_state, is_not_ok, wards_by_code
from broker.model.marks import NO_MARKS, Marks

_COLOURS = {"green": "green", "yellow": "yellow", "orange": "dark_orange", "red": "red"}
_ED_STYLES = {"normal": "green", "advisory": "yellow", "closed": "bold red", "not_ok": "bold red"}
_UNKNOWN = Text("?", "dim")


class Shown(NamedTuple):
    facility: Facility
    overdue: bool
    marks: Marks | None


def printable(text: str) -> str:
    """A peer's text on one line, unable to drive the terminal."""
    return "".join(map(_printable_character, text))


def _printable_character(character: str) -> str:
    if character.isprintable():
        return character
    if character.isspace():
        return " "
    return "\ufffd"


def stdout_console() -> Console:
    if sys.stdout.isatty():
        return Console()
    return Console(width=120)  # A pipe or a file has no width of its own.


def facility_table(facilities: Iterable[Shown], width: int) -> Table:
    """`?` is unknown, which is not zero."""
    table = Table("Facility", "Status", "ED", "Free beds", "Age", box=box.SIMPLE_HEAD)
    for column in table.columns:
        column.overflow = "fold"  # A count that is cut short would be a wrong one.
    longest = 0
    for facility, overdue, marks in facilities:
        name = Text(_name(facility), "bold")
        name.append(f"\n{printable(facility.id)}", "not bold dim")
        beds = list(_beds(facility, overdue))
        longest = max([longest, *(line.cell_len for line in beds)])
        notices = list(_notices(overdue, marks or NO_MARKS))
        age = Text("\n".join([_age(facility.last_update), *notices]))
        if notices:
            age.style = "bold red"
        table.add_row(
            name,
            _status(facility.status),
            _emergency_department(facility, overdue),
            _stacked(beds),
            age,
        )
    # Names wrap first, so that a figure stays beside its service wherever there is room.
    table.columns[3].no_wrap = longest <= 0.4 * width
    return table


def _name(named: Facility | Service) -> str:
    if named.name is None:
        return ""
    return printable(named.name.text)


def _stacked(lines: list[Text]) -> Text:
    if not lines:
        return _UNKNOWN
    return Text("\n").join(lines)


def _notices(overdue: bool, marks: Marks) -> Iterator[str]:
    if overdue and marks.left_scope:
        yield "LEFT SCOPE"
    elif overdue:
        yield "OVERDUE"
    if marks.refused:
        yield "NEWER REPORT REFUSED"
    if marks.restored:
        yield "RESTORED FROM BACKUP"


def _status(status: Status | None) -> Text:
    if status is None or (status.is_ok is None and not status.colour):
        return _UNKNOWN
    words = ({True: "OK", False: "NOT OK", None: ""}[status.is_ok], printable(status.colour))
    style = _COLOURS.get(status.colour, "")
    if status.is_ok is False:
        style = "bold red"
    return Text("\n".join(filter(None, words)), style)


def _emergency_department(facility: Facility, overdue: bool) -> Text:
    department = facility.emergency_department or EmergencyDepartment()
    state = ed_state(facility)
    word = ""
    if state == "not_ok":
        word = "NOT OK"
    elif department.traffic:
        word = printable(department.traffic.status)
    if overdue and word:
        return Text(f"was {word}", "dim")
    if overdue:
        return _UNKNOWN
    lines = []
    if word:
        lines.append(Text(word, _ED_STYLES.get(state, "")))
    for offload in department.offloads:
        if offload.minutes is not None:
            lines.append(
                Text(f"{printable(offload.kind) or 'offload'} {offload.minutes} min", "dim")
            )
    return _stacked(lines)


def _beds(facility: Facility, overdue: bool) -> Iterator[Text]:
    by_code = wards_by_code(facility)
    for beds in availability(facility, overdue=overdue):
        wards = by_code[beds.code.lower()]
        if any(ward.beds or is_not_ok(ward.status) for ward in wards):
            yield _line(beds)
    yield from (_uncoded(ward) for ward in facility.services if ward.beds and not ward.code)


def _line(beds: Availability) -> Text:
    """A word stands in the count's place, so that no wrapping leaves a count without it."""
    code = printable(beds.code)
    if beds.state == "not_ok":
        return Text.assemble(("NOT OK  ", "bold red"), code)
    if beds.free is None and beds.state == "overdue":
        return Text.assemble(("old     ", "dim"), code)
    if beds.free is None:
        return Text.assemble(("  ?     ", "dim"), code)
    line = Text()
    if beds.free:
        line.append(f"{beds.free:>3}", "bold green")
    else:
        line.append(f"{-beds.over_capacity:>3}", "bold red")
    if beds.baseline is None:
        line.append("     ", "dim")
    else:
        line.append(f"/{beds.baseline:<3} ", "dim")
    line.append(code)
    if beds.free and beds.over_capacity:
        line.append(f" ({beds.over_capacity} over)", "red")
    return line


def _uncoded(ward: Service) -> Text:
    return Text(f"  ?     {_name(ward)} (no code)", "dim")


def _age(since: datetime | None) -> str:
    if since is None:
        return "?"
    seconds = max(int((datetime.now(UTC) - since).total_seconds()), 0)
    for unit, length in (("d", 86400), ("h", 3600), ("min", 60)):
        if seconds >= 2 * length:
            return f"{seconds // length} {unit}"
    return f"{seconds} s"
