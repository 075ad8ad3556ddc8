"""What changed between two statuses of a facility, in words for the audit trail."""

from collections.abc import Iterator
from typing import NamedTuple

from broker.errors import listed
from broker.model import EmergencyDepartment, Facility, Status
from broker.rules import parts
from broker.rules.availability import (
    EdState,
    are_all_down,
    ed_state,
    is_not_ok,
    is_trauma_down,
    wards_by_code,
)
from broker.rules.events import EventKind
from broker.rules.status import CurrentStatus

_NOTHING, _NO_DEPARTMENT = Facility(), EmergencyDepartment()
_LISTED = 12  # Items in one event. The facility's history has the rest.
_ED_WORDS = {"not_ok": "not OK", "other": "in a state that HAVE does not list"}
_COMPARED_SEPARATELY = ("id", "last_update", "period", "services", "emergency_department")
_OTHER_FIELDS = tuple(
    name for name in Facility.__struct_fields__ if name not in _COMPARED_SEPARATELY
)


class Difference(NamedTuple):
    kind: EventKind
    action: str
    text: str
    about: str = ""


_FIRST = Difference("report", "first", "First status")


def differences(before: CurrentStatus | None, after: CurrentStatus) -> list[Difference]:
    if after.marks.retired:
        if before and before.marks.retired:
            return []
        return [Difference("retired", "retired", "Retired")]
    if before is None or before.marks.retired:
        found = [_FIRST] if after.has_reported else []
        for each in (*_of_the_ed(None, after), *_of_states(_NOTHING, after.facility)):
            if each.action in ("closed", "not_ok", "advisory", "down"):
                found.append(each)
        return found + list(_of_marks(None, after))
    found = list(_of_the_ed(before, after))
    old, new = before.known.facility, after.known.facility
    # Age neither begins nor ends "not OK", so usually the facilities need not be aged to tell.
    if before.restrictions or after.restrictions or any(_of_states(old, new)):
        found += _of_states(before.facility, after.facility)
    found += _of_marks(before, after)
    if after.has_reported and not before.has_reported:
        return [_FIRST, *found]
    if old is new:
        return found
    if counts := _changed_counts(old, new):
        found.append(Difference("beds", "changed", _listed(counts)))
    if others := _changed_otherwise(old, new):
        found.append(Difference("report", "changed", f"Changed: {_listed(others)}"))
    return found


def _of_the_ed(before: CurrentStatus | None, after: CurrentStatus) -> Iterator[Difference]:
    was, action = _ed_action(before), _ed_action(after)
    if was != action:
        words = _ED_WORDS.get(action, action)
        if after.ambulances.cause == "held_open":
            words = "held open, on advisory"
        yield Difference("ed", action, f"ED is {words}; it was {_ED_WORDS.get(was, was)}")


def _ed_action(status: CurrentStatus | None) -> EdState:
    """The answer for ambulances, in the words that these events were released with."""
    if status is None or status.ambulances.state == "unknown":
        return "unknown"
    if status.ambulances.state == "open":
        return "normal"
    reported = ed_state(status.facility)
    if status.ambulances.state == "advisory" and reported != "other":
        return "advisory"
    return reported  # A facility that is not OK and has no ED gets only the event `facility`.


def _of_states(old: Facility, new: Facility) -> Iterator[Difference]:
    """Compares the facilities as they are shown, so ageing and restrictions count too."""
    if is_not_ok(old.status) != is_not_ok(new.status):
        yield _down_or_up("facility", "The facility", [new.status])
    if is_trauma_down(old) != is_trauma_down(new):
        centres = filter(None, (new.adult_trauma, new.pediatric_trauma))
        yield _down_or_up("service", "Trauma", [each.status for each in centres], "trauma")
    if not any(is_not_ok(service.status) for service in old.services + new.services):
        return
    old_wards, new_wards = wards_by_code(old), wards_by_code(new)
    for key, wards in (old_wards | new_wards).items():
        now = new_wards.get(key, [])
        if are_all_down(old_wards.get(key, [])) != are_all_down(now):
            code = wards[0].code
            yield _down_or_up("service", code, [ward.status for ward in now], code)


def _down_or_up(
    kind: EventKind, name: str, statuses: list[Status | None], about: str = ""
) -> Difference:
    if statuses and all(map(is_not_ok, statuses)):
        return Difference(kind, "down", f"{name} is not OK", about)
    if any(status and status.is_ok for status in statuses):
        return Difference(kind, "up", f"{name} is OK again", about)
    return Difference(kind, "unknown", f"{name} is unknown; it was not OK", about)


def _of_marks(before: CurrentStatus | None, after: CurrentStatus) -> Iterator[Difference]:
    was_overdue = bool(before and before.overdue)
    was_refused = bool(before and before.marks.refused)
    was_stale = before.stale if before else frozenset()
    if after.overdue and not was_overdue:
        since = after.as_of.isoformat(timespec="seconds")
        yield Difference("overdue", "overdue", f"Overdue: no update since {since}")
    if was_overdue and not after.overdue:
        yield Difference("overdue", "recovered", "Reporting again")
    if stale := after.stale - was_stale:
        wholes = sorted(set(map(parts.whole_of, stale)))
        names = [parts.as_spelt(name, after.known.facility) for name in wholes]
        yield Difference("stale", "stale", f"Stale: {_listed(names)}")
    if was_stale and not after.stale:
        yield Difference("stale", "recovered", "No part is stale")
    if after.marks.refused and not was_refused:
        yield Difference("refused", "refused", "A newer report could not be taken")
    if was_refused and not after.marks.refused:
        yield Difference("refused", "recovered", "A report was taken again")


def _changed_counts(old: Facility, new: Facility) -> list[str]:
    was, now = _counts(old), _counts(new)
    return [
        f"{name} {was.get(name, 'unknown')} to {now.get(name, 'unknown')}"
        for name in was | now
        if was.get(name) != now.get(name)
    ]


def _counts(facility: Facility) -> dict[str, str]:
    counts: dict[str, str] = {}
    for service in facility.services:
        if service.beds and service.beds.available is not None:
            count = str(service.beds.available)
            if service.code in counts:
                count = f"{counts[service.code]}/{count}"  # Several wards share the code.
            counts[service.code] = count
    for triage in (facility.emergency_department or _NO_DEPARTMENT).triage:
        if triage.count is not None:
            counts[f"triage {triage.code}"] = str(triage.count)
    return counts


def _changed_otherwise(old: Facility, new: Facility) -> list[str]:
    changed = [name for name in _OTHER_FIELDS if getattr(old, name) != getattr(new, name)]
    was = old.emergency_department or _NO_DEPARTMENT
    now = new.emergency_department or _NO_DEPARTMENT
    for name in ("status", "traffic", "offloads"):
        if getattr(was, name) != getattr(now, name):
            changed.append(f"emergency_department.{name}")
    if _statuses(old) != _statuses(new):
        changed.append("services")
    return changed


def _statuses(facility: Facility) -> list[tuple[object, ...]]:
    services = facility.services
    return [(s.code, s.status, s.capacity, s.remarks) for s in services if s.status or s.remarks]


def _listed(items: list[str]) -> str:
    return listed(items, _LISTED)
