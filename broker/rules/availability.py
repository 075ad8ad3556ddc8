"""What a report lets us say of a facility now. Whatever shows free beds uses these rules.

- An overdue facility says nothing about now.
- A bed is free only if its service, the services above it and its facility are not reported down.
- A missing count is unknown, not 0. So is one that has gone stale.
- A negative count is patients beyond capacity. It takes no bed away from another ward.
- Counts stand alone: `surgery.hand` adds nothing to `surgery`. Future services are not beds yet.
"""

from collections.abc import Sequence
from datetime import datetime
from typing import Literal

from broker.model import Facility, Service, Status, TraumaCenter, Value
from broker.rules.words import means_closed, means_unknown

BedState = Literal["counted", "unknown", "not_ok", "overdue"]
EdState = Literal["normal", "advisory", "closed", "not_ok", "other", "unknown", "overdue"]
EMERGENCY, TRAUMA_CENTER = "emergencydepartment", "traumacenter"
_TRAFFIC: dict[str, EdState] = {"normal": "normal", "advisory": "advisory", "": "unknown"}


class Availability(Value, frozen=True):
    """One facility's beds of one service code. It has numbers only when it is `counted`."""

    code: str
    state: BedState
    free: int | None = None
    over_capacity: int = 0
    baseline: int | None = None
    as_of: datetime | None = None  # The count's own time, if that is well before `last_update`.
    stale: bool = False  # It is `unknown` because its count is too old, not for want of one.


def availability(facility: Facility, *, overdue: bool = False) -> tuple[Availability, ...]:
    by_code = wards_by_code(facility)
    if overdue:
        return tuple(Availability(wards[0].code, "overdue") for wards in by_code.values())
    closed = _closed_codes(facility, by_code)
    return tuple(
        Availability(wards[0].code, "not_ok")
        if is_not_ok(facility.status) or not closed.isdisjoint(lineage(code))
        else _counted(wards)
        for code, wards in by_code.items()
    )


def is_working(facility: Facility, code: str) -> bool:
    """Whether the service of exactly this code, in lower case, is reported OK. Silence is not.

    Of an ED, ask the answer for ambulances instead.
    """
    by_code = wards_by_code(facility)
    if is_not_ok(facility.status) or _closed_codes(facility, by_code).intersection(lineage(code)):
        return False
    statuses = [ward.status for ward in by_code.get(code, ())]
    if code == TRAUMA_CENTER:
        centres = filter(None, (facility.adult_trauma, facility.pediatric_trauma))
        statuses += [centre.status for centre in centres if centre.level != "no trauma"]
    return any(status and status.is_ok for status in statuses)


def ed_state(facility: Facility, *, overdue: bool = False) -> EdState:
    """The released field `ed`. Whether ambulances may come is decided in ambulances.py."""
    department = facility.emergency_department
    # A restriction is about now, however old the reports are.
    if overdue and not (department and department.traffic and department.traffic.restricted):
        return "overdue"
    traffic = department.traffic.status if department and department.traffic else ""
    if means_closed(traffic):
        return "closed"
    if are_all_down([ward for ward in facility.services if ward.code.lower() == EMERGENCY]):
        return "not_ok"
    if department and (is_not_ok(department.status) or is_not_ok(facility.status)):
        return "not_ok"
    if means_unknown(traffic):
        return "unknown"
    return _TRAFFIC.get(traffic, "other")


def wards_by_code(facility: Facility) -> dict[str, list[Service]]:
    """By code in lower case, without the services that have none."""
    by_code: dict[str, list[Service]] = {}
    for service in facility.services:
        if service.code:
            by_code.setdefault(service.code.lower(), []).append(service)
    return by_code


def lineage(code: str) -> list[str]:
    """`a`, `a.b` and `a.b.c`."""
    parts = code.split(".", 8)
    return [".".join(parts[: length + 1]) for length in range(len(parts))]


def is_not_ok(status: Status | None) -> bool:
    return status is not None and status.is_ok is False


def are_all_down(parts: Sequence[Service | TraumaCenter]) -> bool:
    return bool(parts) and all(is_not_ok(part.status) for part in parts)


def is_trauma_down(facility: Facility) -> bool:
    return are_all_down([c for c in (facility.adult_trauma, facility.pediatric_trauma) if c])


def _closed_codes(facility: Facility, by_code: dict[str, list[Service]]) -> set[str]:
    closed = {code for code, wards in by_code.items() if are_all_down(wards)}
    if ed_state(facility) in ("closed", "not_ok"):
        closed.add(EMERGENCY)
    if is_trauma_down(facility):
        closed.add(TRAUMA_CENTER)
    return closed


def _counted(wards: list[Service]) -> Availability:
    code = wards[0].code
    stated = [ward.beds for ward in wards if ward.beds and not is_not_ok(ward.status)]
    as_of = min((each.as_of for each in stated if each.as_of), default=None)
    beds = [each for each in stated if each.available is not None]
    if not beds:
        return Availability(code, "unknown", as_of=as_of, stale=any(each.was for each in stated))
    counts = [each.available or 0 for each in beds]
    baselines = [each.baseline for each in beds if each.baseline is not None]
    return Availability(
        code,
        "counted",
        free=sum(count for count in counts if count > 0),
        over_capacity=-sum(count for count in counts if count < 0),
        baseline=sum(baselines) if len(baselines) == len(beds) else None,
        as_of=as_of,
    )
