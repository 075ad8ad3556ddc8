"""The form's one control: a hospital says whether ambulances may come.

A choice takes the place of all that stood before, in one decision, so that dispatch never sees a
half of it.

| Choice    | Restricts           | Also                                                     |
| --------- | ------------------- | -------------------------------------------------------- |
| open      | Nothing             | States that traffic is normal, and lifts a "not OK".     |
| advisory  | The ED, to advisory | If reports say closed or unknown, states an advisory.    |
| diversion | The ED              |                                                          |
| emergency | The facility        | No report and no hold can then reopen it.                |
"""

import hashlib
from functools import partial
from typing import Literal, NamedTuple

from msgspec import json

from broker.core.access import Principal
from broker.core.clock import Clock
from broker.core.commit.changes import Changes
from broker.core.commit.committer import Committer
from broker.core.coordination.permissions import Permissions
from broker.core.coordination.restrictions import RequestedEnd, RestrictionRequest, Restrictions
from broker.core.facilities.current import Facilities
from broker.core.facilities.intake import Intake
from broker.core.facilities.submission import Arrival
from broker.errors import ApplicationError, Code
from broker.model import EmergencyDepartment, Facility, Report, Service, Status, Text, Traffic
from broker.rules import ambulances, doubt
from broker.rules.ambulances import DECIDING_PARTS, Ambulances
from broker.rules.availability import EMERGENCY, are_all_down, is_not_ok, wards_by_code
from broker.rules.reading import ParsedInput
from broker.rules.restrictions import ED, FACILITY, Restriction, RestrictionLevel
from broker.rules.status import CurrentStatus

Choice = Literal["open", "advisory", "diversion", "emergency"]
_RESTRICTS: dict[Choice, tuple[str, RestrictionLevel]] = {
    "advisory": (ED, "advisory"),
    "diversion": (ED, "closed"),
    "emergency": (FACILITY, "closed"),
}


class AmbulanceChoice(NamedTuple):
    choice: Choice
    reason: str
    by: str
    end: RequestedEnd
    seen: str | None  # What `tag_of` gave when the person chose.


def as_reported(status: CurrentStatus | None) -> Ambulances:
    """What dispatch would see without the restrictions and holds."""
    if status is None or status.marks.retired:
        return Ambulances("unknown", "unstated")
    return ambulances.decide(
        status.with_ages(), overdue=status.overdue, stale=status.stale, in_doubt=status.in_doubt()
    )


def tag_of(status: CurrentStatus | None) -> str:
    """Changes only with what a choice would override, so that two people's choices cannot cross.

    The revision would not do, as every new bed count changes that.
    """
    reported = as_reported(status)
    said = reported if reported.state in ("closed", "advisory") else None
    return hashlib.sha256(json.encode((_on_the_ed(status), said))).hexdigest()[:16]


class AmbulanceChoices:
    def __init__(
        self,
        permissions: Permissions,
        facilities: Facilities,
        restrictions: Restrictions,
        intake: Intake,
        committer: Committer,
        clock: Clock,
    ) -> None:
        self._permissions, self._facilities = permissions, facilities
        self._restrictions, self._intake = restrictions, intake
        self._committer, self._clock = committer, clock

    async def choose(self, facility: str, chosen: AmbulanceChoice, client: Principal) -> Ambulances:
        """Returns what dispatch then sees. Raises Refusal."""
        if_lost = None
        if chosen.choice in _RESTRICTS:
            what, _ = _RESTRICTS[chosen.choice]
            if_lost = partial(self._restrictions.if_lost, facility, what, client)
        return await self._committer.submit(
            partial(self._choose, facility, chosen, client), if_lost
        )

    def _choose(
        self, facility: str, chosen: AmbulanceChoice, client: Principal, batch: Changes
    ) -> Ambulances:
        id = self._permissions.updatable_id(batch, facility, client)
        status = self._facilities.get(batch, id)
        running = _on_the_ed(status)
        # A closure that overrides no other must never wait for a second look.
        closes = chosen.choice in ("diversion", "emergency")
        is_first_closure = closes and all(each.level != "closed" for each in running)
        if chosen.seen not in (None, tag_of(status)) and not is_first_closure:
            problem = "someone else has just changed whether ambulances may come; look again"
            raise ApplicationError(problem, Code.DUPLICATE_KEY_IDENTIFIER)

        for each in running:
            self._restrictions.end_in(batch, id, each.id, client)
        if chosen.choice == "open":
            self._state_traffic(batch, id, Traffic("normal"), client)
        elif chosen.choice == "advisory" and as_reported(status).state in ("closed", "unknown"):
            self._state_traffic(batch, id, Traffic("advisory", reason=Text(chosen.reason)), client)
        if chosen.choice in _RESTRICTS:
            what, level = _RESTRICTS[chosen.choice]
            wanted = RestrictionRequest(what, level, chosen.reason, chosen.by, chosen.end)
            self._restrictions.start_in(batch, id, wanted, client)
        status = self._facilities.get(batch, id)
        assert status
        return status.ambulances

    def _state_traffic(self, batch: Changes, id: str, traffic: Traffic, client: Principal) -> None:
        """States the traffic, and that nothing else keeps ambulances away."""
        status = self._facilities.get(batch, id)
        held = status.known.facility if status else Facility()
        update = _reopening(held, id.removeprefix(client.id_prefix), traffic)
        parsed = ParsedInput([Report(facilities=(update,))], is_update=True, is_patch=True)
        arrival = Arrival(self._clock.now())
        submission = self._intake.prepare(parsed, json.encode(update), client, arrival)
        if refused := self._intake.decide(batch, submission).refused:
            raise ApplicationError(refused[0].message, refused[0].code)
        status = self._facilities.get(batch, id)
        if status and not DECIDING_PARTS.isdisjoint(status.in_doubt()):
            doubts = doubt.without(status.doubts, lambda _, part: part in DECIDING_PARTS)
            self._facilities.put(batch, status.with_doubts(doubts))


def _on_the_ed(status: CurrentStatus | None) -> list[Restriction]:
    return [each for each in status.restrictions if each.covers(ED)] if status else []


def _reopening(held: Facility, id: str, traffic: Traffic) -> Facility:
    """An update with the traffic, and an OK for each status that says otherwise."""
    ok = Status(is_ok=True)
    of_the_ed = held.emergency_department.status if held.emergency_department else None
    is_ed_limited = is_not_ok(of_the_ed) or (of_the_ed and of_the_ed.colour not in ("", "green"))
    wards = wards_by_code(held).get(EMERGENCY, [])
    return Facility(
        id=id,
        status=ok if is_not_ok(held.status) else None,
        emergency_department=EmergencyDepartment(ok if is_ed_limited else None, traffic),
        services=(Service(code=wards[0].code, status=ok),) if are_all_down(wards) else (),
    )
