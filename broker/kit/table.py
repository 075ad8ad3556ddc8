"""Facilities as a table for a terminal."""

from collections.abc import Iterable, Iterator
from datetime import UTC, datetime
from typing import NamedTuple

from rich import box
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
    return "".join(c if c.isprintable() else " " if c.isspace() else "\ufffd" for c in text)


def facility_table(facilities: Iterable[Shown], width: int) -> Table:
    """`?` is unknown, which is not zero."""
    table = Table("Facility", "Status", "ED", "Free beds", "Age", box=box.SIMPLE_HEAD)
    for column in table.columns:
        column.overflow = "fold"  # A count that is cut short would be a wrong one.
    longest = 0
    for facility, overdue, marks in facilities:
        name = Text(printable(facility.name.text if facility.name else ""), "bold")
        name.append(f"\n{printable(facility.id)}", "not bold dim")
        beds = list(_beds(facility, overdue))
        longest = max([longest, *(line.cell_len for line in beds)])
        notices = "".join(f"\n{notice}" for notice in _notices(overdue, marks or NO_MARKS))
        table.add_row(
            name,
            _status(facility.status),
            _emergency_department(facility, overdue),
            Text("\n").join(beds) if beds else _UNKNOWN,
            Text(_age(facility.last_update) + notices, "bold red" if notices else ""),
        )
    # Names wrap first, so that a figure stays beside its service wherever there is room.
    table.columns[3].no_wrap = longest <= 0.4 * width
    return table


def _notices(overdue: bool, marks: Marks) -> Iterator[str]:
    if overdue:
        yield "LEFT SCOPE" if marks.left_scope else "OVERDUE"
    if marks.refused:
        yield "NEWER REPORT REFUSED"
    if marks.restored:
        yield "RESTORED FROM BACKUP"


def _status(status: Status | None) -> Text:
    if status is None or (status.is_ok is None and not status.colour):
        return _UNKNOWN
    words = ({True: "OK", False: "NOT OK", None: ""}[status.is_ok], printable(status.colour))
    style = "bold red" if status.is_ok is False else _COLOURS.get(status.colour, "")
    return Text("\n".join(filter(None, words)), style)


def _emergency_department(facility: Facility, overdue: bool) -> Text:
    department = facility.emergency_department or EmergencyDepartment()
    state = ed_state(facility)
    traffic = printable(department.traffic.status) if department.traffic else ""
    word = "NOT OK" if state == "not_ok" else traffic
    if overdue:
        return Text(f"was {word}", "dim") if word else _UNKNOWN
    lines = [Text(word, _ED_STYLES.get(state, ""))] if word else []
    for offload in department.offloads:
        if offload.minutes is not None:
            lines.append(
                Text(f"{printable(offload.kind) or 'offload'} {offload.minutes} min", "dim")
            )
    return Text("\n").join(lines) if lines else _UNKNOWN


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
    if beds.free is None:
        return Text.assemble(("old     " if beds.state == "overdue" else "  ?     ", "dim"), code)
    return Text.assemble(
        (f"{beds.free or -beds.over_capacity:>3}", "bold green" if beds.free else "bold red"),
        ("     " if beds.baseline is None else f"/{beds.baseline:<3} ", "dim"),
        code,
        (f" ({beds.over_capacity} over)" if beds.free and beds.over_capacity else "", "red"),
    )


def _uncoded(ward: Service) -> Text:
    name = printable(ward.name.text) if ward.name else ""
    return Text(f"  ?     {name} (no code)", "dim")


def _age(since: datetime | None) -> str:
    if since is None:
        return "?"
    seconds = max(int((datetime.now(UTC) - since).total_seconds()), 0)
    for unit, length in (("d", 86400), ("h", 3600), ("min", 60)):
        if seconds >= 2 * length:
            return f"{seconds // length} {unit}"
    return f"{seconds} s"
