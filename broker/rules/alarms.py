"""The worst that is known of a facility. The board and the terminal both show this list."""

import re
from collections.abc import Iterable, Iterator
from datetime import datetime
from typing import Literal

from broker.model import Dated, Facility, Offload, Restricted, Status, Text, Traffic, Value
from broker.rules.holds import end_of_advisory
from broker.rules.marks import NO_MARKS, Marks
from broker.rules.words import means_closed, means_unknown

# `critical`: something can take no patient. `warning`: it may not. `note`: it is worth reading.
AlarmLevel = Literal["critical", "warning", "note"]
LEVELS: tuple[AlarmLevel, ...] = ("critical", "warning", "note")
LONG_OFFLOAD, VERY_LONG_OFFLOAD = 30, 60  # Minutes.
MAX_WORDS = 200  # Characters. A hospital's remark may be far longer.
# A hospital's text that is wrapped onto a line of its own must not pass for one of these.
_MARKS = re.compile(
    "RETIRED|RESTRICTED|HELD OPEN|OVERDUE|LEFT SCOPE|NEWER REPORT REFUSED|RESTORED FROM BACKUP"
)
_LEVELS_BY_COLOUR: dict[str, AlarmLevel] = {
    "black": "critical",
    "red": "critical",
    "orange": "warning",
    "yellow": "warning",
}


class Alarm(Value, frozen=True):
    """Served as JSON, under `warnings`. Add fields and kinds; never rename them."""

    level: AlarmLevel
    kind: str
    words: str  # One line, which may hold a hospital's own text.
    as_of: datetime | None = None  # Set if its value is older than the facility's last update.
    until: datetime | None = None  # When a restriction is due to end.


def level_of_colours(reported: Iterable[Status | Traffic | None]) -> AlarmLevel | None:
    """The worst that these colours say. Any but green is a warning, even one that is not listed."""
    colours = {each.colour for each in reported if each} - {"", "green"}
    levels = {_LEVELS_BY_COLOUR.get(colour, "warning") for colour in colours}
    return min(levels, key=LEVELS.index, default=None)


def alarms(
    facility: Facility, marks: Marks = NO_MARKS, *, overdue: bool = False
) -> tuple[Alarm, ...]:
    """Worst first. An overdue facility keeps its closures, as silence does not reopen it."""
    if marks.retired:
        return (Alarm("critical", "retired", "RETIRED"),)
    found = list(_of_marks(marks, overdue))
    for kind, subject, status in _statuses(facility):
        found += _of_status(kind, subject, status)
    if department := facility.emergency_department:
        if department.traffic:
            # Whether ambulances may come is what a dispatcher asks first.
            found[:0] = _of_traffic(department.traffic)
        for offload in department.offloads:
            found += _of_offload(offload)
    found += _of_beds(facility)
    found += _of_stale_values(facility)
    if facility.remarks and facility.remarks.text.strip():
        words = _line("Remark", facility.remarks)
        found.append(Alarm("note", "remark", words, facility.remarks_as_of))
    return tuple(sorted(dict.fromkeys(found), key=_rank))


def _rank(alarm: Alarm) -> tuple[int, bool]:
    return LEVELS.index(alarm.level), alarm.kind != "restriction"


def _of_marks(marks: Marks, overdue: bool) -> Iterator[Alarm]:
    if marks.left_scope:
        yield Alarm("critical", "left_scope", "LEFT SCOPE")
    elif overdue:
        yield Alarm("critical", "overdue", "OVERDUE")
    if marks.refused:
        yield Alarm("warning", "refused", "NEWER REPORT REFUSED")
    if marks.restored:
        yield Alarm("warning", "restored", "RESTORED FROM BACKUP")


def _statuses(facility: Facility) -> Iterator[tuple[str, str, Status]]:
    """Each status that the facility has, with its kind of alarm and what it is said of."""
    if facility.status:
        yield "facility", "Facility", facility.status
    if facility.emergency_department and facility.emergency_department.status:
        yield "ed", "ED", facility.emergency_department.status
    for age, centre in (("Adult", facility.adult_trauma), ("Pediatric", facility.pediatric_trauma)):
        if centre and centre.status and centre.level != "no trauma":
            yield "trauma", f"{age} trauma", centre.status
    for service in facility.services:
        if service.status:
            yield "service", service.code or _text(service.name) or "A service", service.status
    for operation in facility.operations:
        if operation.status:
            subject = _text(operation.name) or operation.kind or "An operation"
            yield "operation", subject, operation.status
    for kind, groups in (("resources", facility.resources), ("staffing", facility.staffing)):
        yield from ((kind, kind.capitalize(), group.status) for group in groups if group.status)


def _of_status(kind: str, subject: str, status: Status) -> Iterator[Alarm]:
    why = status.description or status.comment
    if status.restricted:
        yield _of_restriction("critical", subject, status.restricted)
    elif status.is_ok is False:
        yield Alarm("critical", kind, _line(f"{subject} not OK", why), status.as_of)
    elif kind == "ed" and level_of_colours([status]):
        # A colour makes an ED an advisory, and never closes it.
        yield Alarm("warning", kind, _line(f"{subject} {status.colour}", why), status.as_of)
    elif level := _LEVELS_BY_COLOUR.get(status.colour):
        yield Alarm(level, kind, _line(f"{subject} {status.colour}", why), status.as_of)


def _of_traffic(traffic: Traffic) -> Iterator[Alarm]:
    """As for ambulances, only a word closes the ED. All else that is not normal is an advisory."""
    level: AlarmLevel | None = "warning" if level_of_colours([traffic]) else None
    state = traffic.colour
    if means_closed(traffic.status):
        level, state = "critical", traffic.status
    elif traffic.status not in ("normal", "") and not means_unknown(traffic.status):
        # This is an advisory, or a code of the hospital's own, which is shown as it was written.
        level, state = "warning", traffic.status
    if (mark := traffic.restricted) and mark.held_open_until:
        words = f"HELD OPEN {_line(f'ED {state}', Text(mark.reason))}"
        yield Alarm("warning", "restriction", words, until=end_of_advisory(mark))
    elif traffic.restricted:
        yield _of_restriction(level or "warning", f"ED {state}", traffic.restricted)
    elif level:
        why = traffic.reason or traffic.description
        yield Alarm(level, "ed", _line(f"ED {state}", why), traffic.as_of)


def _of_restriction(level: AlarmLevel, subject: str, mark: Restricted) -> Alarm:
    words = f"RESTRICTED {_line(subject, Text(mark.reason))}"
    return Alarm(level, "restriction", words, until=mark.until)


def _of_offload(offload: Offload) -> Iterator[Alarm]:
    minutes = offload.minutes or 0
    level = _LEVELS_BY_COLOUR.get(offload.colour)
    if minutes >= VERY_LONG_OFFLOAD:
        level = "critical"
    elif minutes >= LONG_OFFLOAD or offload.state == "delayed":
        level = level or "warning"
    if level is None:
        return
    words = ["Offload", offload.kind]
    if offload.minutes is not None:
        words.append(f"{minutes} min")
    if offload.state == "delayed":
        words.append("delayed")
    elif minutes < LONG_OFFLOAD:
        words.append(offload.colour)
    yield Alarm(level, "offload", _line(" ".join(words)), offload.as_of)


def _of_beds(facility: Facility) -> Iterator[Alarm]:
    for service in facility.services:
        beds = service.beds
        if beds and beds.available is not None and beds.available < 0:
            words = f"{service.code or _text(service.name)} {-beds.available} over capacity"
            yield Alarm("warning", "over_capacity", _line(words), beds.as_of)


def _of_stale_values(facility: Facility) -> Iterator[Alarm]:
    """One alarm names all the values that have become unknown with age."""
    values: list[tuple[str, Dated | None]] = []
    if department := facility.emergency_department:
        values.append(("ED traffic", department.traffic))
        values += (("offload", offload) for offload in department.offloads)
        values += (("triage", count) for count in department.triage)
    values += ((f"{service.code} beds", service.beds) for service in facility.services)
    values += ((f"{subject} status", status) for _, subject, status in _statuses(facility))
    stale = {name: value.as_of for name, value in values if value and value.was}
    if stale:
        newest = max(filter(None, stale.values()), default=None)
        yield Alarm("warning", "stale", _line(f"Stale: {', '.join(stale)}"), newest)


def _text(text: Text | None) -> str:
    if text is None:
        return ""
    return text.text


def _line(words: str, why: Text | None = None) -> str:
    if reason := _text(why).strip():
        words = f"{words}: {reason}"
    words = " ".join(words[: 4 * MAX_WORDS].split())
    words = _MARKS.sub(lambda mark: mark[0].lower(), words)
    if len(words) > MAX_WORDS:
        return words[: MAX_WORDS - 3] + "..."
    return words
