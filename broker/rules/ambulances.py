"""Can this hospital take my ambulance? It is decided here, and everything else repeats the answer.

The first row that fits decides. Trauma, other services and offload times do not count.

| State    | Cause       | When                                                                   |
| -------- | ----------- | ---------------------------------------------------------------------- |
| closed   | restriction | The ED is on diversion, or the facility is restricted.                 |
| closed   | not_ok      | The ED or its facility is not OK.                                      |
| closed   | reported    | Traffic is `closed`, or a word that means it.                          |
| unknown  | overdue     | The facility has fallen silent.                                        |
| unknown  | stale       | Its traffic is too old.                                                |
| unknown  | doubt       | The facility's status, or the ED's status or traffic, is in doubt.     |
| unknown  | unstated    | Nothing says what its traffic is.                                      |
| advisory | held_open   | It asked to be closed, but a hold overrides that: see holds.py.        |
| advisory | restriction | The ED is restricted to an advisory.                                   |
| advisory | reported    | Traffic is `advisory`, or a code that HAVE does not list.              |
| advisory | colour      | The ED's status or traffic has a colour other than green.              |
| open     | reported    | Traffic is `normal`.                                                   |

The closed rows come first, so that neither age nor doubt can reopen a hospital.
"""

from collections.abc import Collection, Sequence
from datetime import datetime
from typing import Any, Literal

from msgspec.structs import replace

from broker.model import EmergencyDepartment, Facility, Restricted, Status, Text, Traffic, Value
from broker.rules import holds, parts
from broker.rules.availability import EMERGENCY, are_all_down, is_not_ok
from broker.rules.holds import HeldOpen
from broker.rules.marks import NO_MARKS, Marks
from broker.rules.restrictions import ED, Restriction
from broker.rules.words import means_closed, means_unknown

AmbulanceState = Literal["open", "advisory", "closed", "unknown"]
AmbulanceCause = Literal[
    "restriction",
    "not_ok",
    "reported",
    "overdue",
    "stale",
    "doubt",
    "unstated",
    "colour",
    "held_open",
]
MAX_REASON = 200  # Characters.
DECIDING_PARTS = frozenset(
    ["status", "emergency_department.status", parts.TRAFFIC, parts.of_service(EMERGENCY, "status")]
)


class Ambulances(Value, frozen=True):
    """Stored as JSON, and served."""

    state: AmbulanceState
    cause: AmbulanceCause
    reason: str = ""  # The hospital's words, on one line.
    since: datetime | None = None  # When the broker knew of this state, whatever its cause.
    until: datetime | None = None  # When this state is due to end, if it is.


def decide(
    facility: Facility,
    restrictions: Sequence[Restriction] = (),
    held: Sequence[HeldOpen] = (),
    *,
    overdue: bool = False,
    stale: Collection[str] = (),
    in_doubt: Collection[str] = (),
) -> Ambulances:
    """`facility` is what was stated, in which a broker upstream may have marked restrictions."""
    department = facility.emergency_department or EmergencyDepartment()
    traffic = department.traffic or Traffic()
    on_the_ed = [each for each in restrictions if each.covers(ED)]
    if closed := _closed(facility, traffic, [each for each in on_the_ed if each.level == "closed"]):
        if held:
            ages: dict[str, Any] = {"overdue": overdue, "stale": stale, "in_doubt": in_doubt}
            if_lifted = decide(*holds.lifted(facility, restrictions, held), **ages)
            if if_lifted.state in ("open", "advisory"):
                until = min(filter(None, (closed.until, holds.last_to_end(held).until)))
                return Ambulances("advisory", "held_open", closed.reason, until=until)
        return closed
    advisory = _advisory(department, traffic, on_the_ed)
    cause: AmbulanceCause
    if overdue:
        cause = "overdue"
    elif parts.TRAFFIC in stale or traffic.was:
        cause = "stale"
    elif not DECIDING_PARTS.isdisjoint(in_doubt):
        cause = "doubt"
    elif not (on_the_ed or _is_stated(traffic)):
        cause = "unstated"
    else:
        return advisory or Ambulances("open", "reported")
    if mark := holds.relayed(facility):
        return _by_restriction("closed", [mark])  # As under our own holds, the closure stands.
    return Ambulances("unknown", cause, (advisory.reason or "advisory") if advisory else "")


def of_message(facility: Facility, marks: Marks | None, *, overdue: bool) -> Ambulances:
    """For a facility that was read from a message or a file, which names no part as in doubt."""
    marks = marks or NO_MARKS
    in_doubt = DECIDING_PARTS if marks.refused or marks.restored else ()
    return decide(facility, overdue=overdue or marks.left_scope, in_doubt=in_doubt)


def deciding_parts(facility: Facility) -> Facility:
    """All that `decide` looks at, so that nothing else need be aged for it."""
    wards = tuple(ward for ward in facility.services if ward.code.lower() == EMERGENCY)
    department = facility.emergency_department
    if department:
        department = EmergencyDepartment(department.status, department.traffic)
    return Facility(status=facility.status, services=wards, emergency_department=department)


def _closed(
    facility: Facility, traffic: Traffic, restrictions: list[Restriction]
) -> Ambulances | None:
    department = facility.emergency_department or EmergencyDepartment()
    statuses = [facility.status, department.status]
    wards = [ward for ward in facility.services if ward.code.lower() == EMERGENCY]
    if are_all_down(wards):
        statuses += (ward.status for ward in wards)
    closures: list[Status | Traffic] = [each for each in statuses if each and is_not_ok(each)]
    if means_closed(traffic.status):
        closures.append(traffic)
    stated = [each for each in closures if not each.restricted]
    marks = [each.mark for each in restrictions]
    marks += filter(None, (each.restricted for each in closures))
    if marks:
        restricted = _by_restriction("closed", marks)
        return replace(restricted, until=None) if stated else restricted
    if not stated:
        return None
    cause: AmbulanceCause = "not_ok" if isinstance(stated[0], Status) else "reported"
    return Ambulances("closed", cause, _reason(stated[0]))


def _advisory(
    department: EmergencyDepartment, traffic: Traffic, restrictions: list[Restriction]
) -> Ambulances | None:
    stated = None
    coloured = [e for e in (traffic, department.status) if e and e.colour not in ("", "green")]
    if _is_stated(traffic) and traffic.status != "normal" and not traffic.restricted:
        own_code = "" if traffic.status == "advisory" else traffic.status
        stated = Ambulances("advisory", "reported", _line(own_code, _reason(traffic)))
    elif coloured := [each for each in coloured if not each.restricted]:
        stated = Ambulances("advisory", "colour", _reason(coloured[0]) or _line(coloured[0].colour))
    marks = [each.mark for each in restrictions]
    if mark := traffic.restricted:
        if mark.held_open_until:
            until = holds.end_of_advisory(mark)
            return Ambulances("advisory", "held_open", _line(mark.reason), until=until)
        marks.append(mark)
    if not marks:
        return stated
    restricted = _by_restriction("advisory", marks)
    return replace(restricted, until=None) if stated else restricted


def _by_restriction(state: AmbulanceState, marks: list[Restricted]) -> Ambulances:
    """The one that ends last speaks for them all."""
    last = max(marks, key=lambda mark: (mark.until is None, mark.until or mark.since))
    return Ambulances(state, "restriction", _line(last.reason), until=last.until)


def _is_stated(traffic: Traffic) -> bool:
    return bool(traffic.status) and not means_unknown(traffic.status)


def _reason(value: Status | Traffic) -> str:
    texts: tuple[Text | None, ...]
    if isinstance(value, Traffic):
        texts = (value.reason, value.description, value.remarks)
    else:
        texts = (value.description, value.comment)
    return next((_line(each.text) for each in texts if each and each.text.strip()), "")


def _line(*texts: str) -> str:
    line = " ".join(": ".join(filter(None, texts))[: 4 * MAX_REASON].split())
    return line if len(line) <= MAX_REASON else line[: MAX_REASON - 3] + "..."
