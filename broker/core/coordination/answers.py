"""What counts as an answer to a status request, and what capacity an answer states."""

from collections.abc import Sequence
from datetime import datetime
from typing import Literal

from msgspec.structs import replace

from broker.model import EmergencyDepartment, Facility, Status
from broker.rules import parts
from broker.rules.ambulances import DECIDING_PARTS, decide
from broker.rules.availability import availability, ed_state, is_not_ok
from broker.rules.merging import Stamp, Statement, merge
from broker.rules.restrictions import ED
from broker.rules.status import CurrentStatus
from broker.rules.status_requests import TRIAGE, RequestProgress, StatedCapacity, StatusRequest
from broker.rules.words import means_unknown

Answer = Literal["count", "status"]
_ED_STATUS = "emergency_department.status"


class NewStatements:
    """What one decision newly stated or confirmed of a facility, no earlier than `since`."""

    def __init__(self, before: CurrentStatus | None, after: CurrentStatus, since: datetime) -> None:
        self._before, self._after, self._since = before, after, since
        self._old = parts.split(before.known.facility) if before else {}
        self._new = parts.split(after.known.facility)

    def answers_to(self, ask: Sequence[str]) -> dict[str, Answer | None]:
        """A hospital that says it is closed has nothing to add for a coordinator of ambulances.

        A request only for beds still wants them, as a closed ED does not close the wards.
        """
        answers = {item: self._answer_to(item) for item in ask}
        is_about_the_ed = TRIAGE in ask or ED in ask
        if is_not_ok(self._stated("status").status) or (is_about_the_ed and self._says_closed()):
            return {item: answer or "status" for item, answer in answers.items()}
        return answers

    def _says_closed(self) -> bool:
        if self._after.ambulances.state != "closed" or self._after.marks.retired:
            return False
        if any(map(self._is_newly_confirmed, DECIDING_PARTS)):
            return True  # The person saw that it is closed, also if by an older restriction.
        earlier = self._before.restrictions if self._before else ()
        new = [each for each in self._after.restrictions if each not in earlier]
        return any(decide(self._stated(part), new).state == "closed" for part in DECIDING_PARTS)

    def _answer_to(self, item: str) -> Answer | None:
        """A part that is stated as unknown, or withdrawn, is no answer."""
        if item == TRIAGE:
            colours = map(self._department, parts.with_siblings(parts.TRIAGE))
            counts = [each for department in colours for each in department.triage]
            return "count" if any(each.count is not None for each in counts) else None
        if item == ED:
            traffic = self._department(parts.TRAFFIC).traffic
            if traffic and traffic.status and not means_unknown(traffic.status):
                return "status"
            main, statuses = parts.TRAFFIC, [self._department(_ED_STATUS).status]
        else:
            main = parts.of_service(item, "beds")
            if any(w.beds and w.beds.available is not None for w in self._stated(main).services):
                return "count"
            statuses = [w.status for w in self._stated(parts.of_service(item, "status")).services]
        if self._is_newly_restricted(item) or self._is_answered_by_status(statuses, main):
            return "status"
        return None

    def _is_answered_by_status(self, statuses: list[Status | None], main: str) -> bool:
        """ "Not OK" is an answer. "OK" is one only if the facility has no older value of `main`."""
        if statuses and all(map(is_not_ok, statuses)):
            return True
        return main not in self._new and any(status and status.is_ok for status in statuses)

    def _is_newly_restricted(self, item: str) -> bool:
        held = {each.id for each in self._before.restrictions} if self._before else set()
        new = (each for each in self._after.restrictions if each.id not in held)
        return any(each.covers(item) for each in new)

    def _department(self, part: str) -> EmergencyDepartment:
        return self._stated(part).emergency_department or EmergencyDepartment()

    def _is_newly_confirmed(self, part: str) -> bool:
        stamp = self._after.known.stamp_of(part)
        if stamp is None or stamp.confirmed_by is None or stamp.fresh_at < self._since:
            return False
        return self._before is None or stamp != self._before.known.stamp_of(part)

    def _stated(self, part: str) -> Facility:
        """The part's value if it was newly stated, and otherwise an empty one."""
        value, stamp = self._new.get(part), self._after.known.stamp_of(part)
        if value is None or stamp is None:
            return Facility()
        held = self._before.known.stamp_of(part) if self._before else None
        if self._is_newly_confirmed(part):
            return value
        if stamp.as_of < self._since:
            return Facility()
        if held is None or value != self._old.get(part):
            return value
        # A resent statement claims the same time, even if we date it by its arrival.
        is_renewed = (
            replace(stamp, confirmed=held.confirmed, confirmed_by=held.confirmed_by) == held
        )
        if is_renewed or (stamp.claimed and stamp.claimed == held.claimed):
            return Facility()
        return value


def stated_capacity(
    request: StatusRequest, progress: RequestProgress, status: CurrentStatus
) -> StatedCapacity:
    """What the facility can take now, so that a correction or a diversion shows at once."""
    facility = status.facility
    triage: dict[str, int] = {}
    if TRIAGE in progress.counted and facility.emergency_department and not status.overdue:
        for each in facility.emergency_department.triage:
            if each.count is not None:
                triage[each.code] = min(each.count, triage.get(each.code, each.count))
    by_code = {each.code.lower(): each for each in availability(facility, overdue=status.overdue)}
    beds, down = {}, []
    for code in request.ask:
        service = by_code.get(code.lower())
        if code in (TRIAGE, ED):
            continue
        if _is_closed_by_restriction(status, code) or (service and service.state == "not_ok"):
            down.append(code)
        elif service and code in progress.counted and service.free is not None:
            beds[code] = service.free
    ed = ed_state(facility, overdue=status.overdue)
    return StatedCapacity(ed, triage, beds, tuple(down), status.ambulances.state)


def _is_closed_by_restriction(status: CurrentStatus, what: str) -> bool:
    """A restriction holds even for what the facility has never reported, or not recently."""
    return any(each.level == "closed" and each.covers(what) for each in status.restrictions)


def without_triage(status: CurrentStatus, who: str, now: datetime) -> CurrentStatus:
    """Withdraws the triage counts. `lastUpdate` stays, as the hospital has said nothing new."""
    stamp = Stamp(max(now, status.as_of), who, is_update=True)
    statement = Statement(Facility(id=status.id), stamp, frozenset([parts.TRIAGE]))
    known = merge(status.known, statement, now).known
    return replace(status, known=replace(known, last_update=status.as_of))
