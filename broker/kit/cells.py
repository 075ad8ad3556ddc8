"""A facility's values as words for a terminal. `?` is unknown, which is not zero."""

import math
from collections.abc import Callable, Iterable, Iterator
from datetime import UTC, datetime, timedelta
from typing import NamedTuple

from rich.text import Text

from broker.kit.terminal import printable
from broker.model import Dated, EmergencyDepartment, Facility, Service, Status, Traffic
from broker.rules.alarms import Alarm, alarms, level_of_colours
from broker.rules.ambulances import Ambulances, of_message
from broker.rules.availability import Availability, availability, is_not_ok, wards_by_code
from broker.rules.marks import NO_MARKS, Marks
from broker.rules.words import means_closed

UNKNOWN = Text("?", "dim")
_COLOURS = {"green": "green", "yellow": "yellow", "orange": "dark_orange", "red": "red"}
_ED_STYLES = {"open": "green", "advisory": "yellow", "closed": "bold red"}
# The sign shows the level on a terminal that has no colour.
_LEVELS = {"critical": ("!! ", "bold red"), "warning": ("! ", "yellow"), "note": ("", "cyan")}


class FacilityRow(NamedTuple):
    facility: Facility
    overdue: bool
    marks: Marks | None
    distance_km: float | None = None
    answer: Ambulances | None = None  # The broker's own, where it came with the facility.

    def ambulances(self) -> Ambulances:
        return self.answer or of_message(self.facility, self.marks, overdue=self.overdue)

    def alarms(self) -> tuple[Alarm, ...]:
        return alarms(self.facility, self.marks or NO_MARKS, overdue=self.overdue)


def name(named: Facility | Service) -> str:
    if named.name is None:
        return ""
    return printable(named.name.text)


def status(row: FacilityRow) -> list[Text]:
    given = row.facility.status
    if given is None or (given.is_ok is None and not given.colour):
        return [UNKNOWN]
    words = ({True: "OK", False: "NOT OK", None: ""}[given.is_ok], printable(given.colour))
    if row.overdue and given.is_ok is not False:
        return [Text(f"was {words[0] or words[1]}", "dim")]
    style = _COLOURS.get(given.colour, "")
    if given.is_ok is False:
        style = "bold red"
    elif style == "green" and any(alarm.level != "note" for alarm in row.alarms()):
        style = ""  # Green would say at a glance that all is well.
    lines = [Text(word, style) for word in words if word]
    if given.as_of:
        lines.append(Text(f"({age(given.as_of)} ago)", "dim"))
    return lines


def traffic(row: FacilityRow) -> Text:
    """The answer for ambulances, in the hospital's own word where that says the same."""
    stated = (row.facility.emergency_department or EmergencyDepartment()).traffic or Traffic()
    answer, word = row.ambulances(), printable(stated.status)
    if answer.state == "unknown":
        if word and answer.cause != "unstated":
            return Text(f"was {word}", "dim")
        return _dated(UNKNOWN, stated)
    if answer.state == "closed" and not means_closed(stated.status):
        return Text("NOT OK", _ED_STYLES["closed"])
    if answer.cause == "held_open":
        word = "held open"
    elif answer.cause == "colour":
        word = "advisory"
    return _dated(Text(word, _ED_STYLES[answer.state]), stated)


def offloads(row: FacilityRow, *, labelled: bool = False) -> Iterator[Text]:
    """With `labelled`, each says "offload", for a layout that has no column headings."""
    department = row.facility.emergency_department
    if department is None or row.overdue:
        return
    for offload in department.offloads:
        if offload.minutes is not None:
            kind = printable(offload.kind) or "offload"
            if labelled and not kind.startswith("offload"):
                kind = f"offload {kind}"
            yield _dated(Text(f"{kind} {offload.minutes} min", "dim"), offload)


def triage(row: FacilityRow) -> Iterator[Text]:
    """How many patients of each colour the ED can take."""
    department = row.facility.emergency_department
    if department is None or row.overdue or row.ambulances().state == "closed":
        return
    counts = [each for each in department.triage if each.count is not None]
    if counts:
        words = ", ".join(f"{each.count} {printable(each.code)}" for each in counts)
        yield _dated(Text(f"can take {words}"), counts[0])


def beds(row: FacilityRow) -> Iterator[Text]:
    facility = row.facility
    by_code = wards_by_code(facility)
    for free in availability(facility, overdue=row.overdue):
        wards = by_code[free.code.lower()]
        counted = [ward.beds for ward in wards if ward.beds]
        if counted and free.state in ("counted", "unknown"):
            # The wards of one code are stated together, so they have one age.
            yield _dated(_bed_line(free, wards), counted[0])
        elif counted or any(is_not_ok(ward.status) for ward in wards):
            yield _bed_line(free, wards)
    for ward in facility.services:
        if ward.beds and not ward.code:
            yield Text(f"  ?     {name(ward)} (no code)", "dim")


def warning(alarm: Alarm, *, with_sign: bool) -> Text:
    sign, style = _LEVELS[alarm.level]
    line = Text(printable(alarm.words), style)
    if with_sign:
        line = Text(sign, style) + line
    if alarm.as_of:
        line.append(f" ({age(alarm.as_of)} ago)", "not bold dim")
    if alarm.until:
        # Round up, so that nobody expects the hospital to open sooner than it will.
        left = _duration(alarm.until - datetime.now(UTC), math.ceil)
        line.append(f" (for {left} more)", "not bold dim")
    return line


def age(since: datetime | None) -> str:
    if since is None:
        return "?"
    return _duration(datetime.now(UTC) - since)


def _duration(time: timedelta, rounded: Callable[[float], int] = math.floor) -> str:
    seconds = max(int(time.total_seconds()), 0)
    for unit, length in (("d", 86400), ("h", 3600), ("min", 60)):
        if seconds >= 2 * length:
            return f"{rounded(seconds / length)} {unit}"
    return f"{seconds} s"


def _dated(text: Text, value: Dated | None) -> Text:
    """Adds the value's own age, if it has one, and what it said before it went stale."""
    if value is None or not (value.as_of or value.was):
        return text
    words = []
    if value.was:
        words.append(f"was {printable(value.was)}")
    if value.as_of:
        words.append(f"{age(value.as_of)} ago")
    return Text.assemble(text, (f" ({', '.join(words)})", "dim"))


def _no_better_than(style: str, reported: Iterable[Status | Traffic | None]) -> str:
    """A reported colour can make a value look worse, and never better."""
    level = level_of_colours(reported)
    if level == "critical":
        return "bold red"
    if level == "warning":
        return "yellow"
    return style


def _bed_line(free: Availability, wards: list[Service]) -> Text:
    """A bed line. NOT OK replaces the count, so that wrapping can never separate the two."""
    code = printable(free.code)
    if free.state == "not_ok":
        return Text.assemble(("NOT OK  ", "bold red"), code)
    if free.free is None and free.state == "overdue":
        return Text.assemble(("old     ", "dim"), code)
    if free.free is None:
        return Text.assemble(("  ?     ", "dim"), code)
    line = Text()
    if free.free:
        style = _no_better_than("bold green", (ward.status for ward in wards))
        line.append(f"{free.free:>3}", style)
    else:
        line.append(f"{-free.over_capacity:>3}", "bold red")
    if free.baseline is None:
        line.append("     ", "dim")
    else:
        line.append(f"/{free.baseline:<3} ", "dim")
    line.append(code)
    if free.free and free.over_capacity:
        line.append(f" ({free.over_capacity} over)", "red")
    return line
