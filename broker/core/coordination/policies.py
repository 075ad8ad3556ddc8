"""Each region's diversion policy: how long a diversion may last, and when all are suspended."""

from collections.abc import Sequence
from datetime import datetime, timedelta

from broker.config.settings import Policy
from broker.core.clock import Clock
from broker.core.commit.changes import Changes
from broker.core.commit.committer import Committer
from broker.core.commit.documents import Documents
from broker.core.commit.leases import Leases
from broker.core.coordination.differences import Difference
from broker.core.coordination.events import Events
from broker.core.coordination.holds import HoldRequest, Holds
from broker.core.facilities.current import Facilities
from broker.core.facilities.registry import Registry
from broker.core.scheduler import Scheduler
from broker.rules.availability import EMERGENCY, wards_by_code
from broker.rules.status import CurrentStatus


class Policies:
    def __init__(
        self,
        policies: Sequence[Policy],
        documents: Documents,
        holds: Holds,
        facilities: Facilities,
        registry: Registry,
        events: Events,
        committer: Committer,
        clock: Clock,
    ) -> None:
        self.in_use = policies  # A reload replaces them.
        # By facility: when the closure began that a coordinator was last told of.
        self._flagged = documents.collection("flagged-closures", datetime)
        self._holds, self._facilities, self._registry = holds, facilities, registry
        self._events, self._committer, self._clock = events, committer, clock

    def schedule(self, scheduler: Scheduler, leases: Leases) -> None:
        scheduler.every(5.0, leases.housekeeping(self.flag_overlong))

    def longest(self, facility: str) -> float | None:
        """The seconds that an ED diversion may last, by the strictest policy of its regions."""
        registration = self._registry.by_id.get(facility)
        own = (p for p in self.in_use if registration and p.region in registration.regions)
        return min(filter(None, (policy.longest for policy in own)), default=None)

    def overlong(self) -> list[CurrentStatus]:
        """Those that a report has kept closed for longer than a diversion may last."""
        ids = {id for policy in self.in_use for id in self._registry.in_region(policy.region)}
        statuses = filter(None, map(self._facilities.by_id.get, sorted(ids)))
        return list(filter(self._is_overlong, statuses))

    async def flag_overlong(self) -> None:
        """Such a closure may be a fire, so it stays closed and a person is told, once."""

        def is_new(batch: Changes, status: CurrentStatus) -> bool:
            return self._flagged.get(batch, status.id) != status.ambulances.since

        def flag(batch: Changes) -> None:
            for status in self.overlong():
                if is_new(batch, status) and (since := status.ambulances.since):
                    self._flagged.put(batch, status.id, since)
                    text = "The ED has been reported closed for longer than a diversion may last"
                    self._events.add(batch, status.id, Difference("hold", "overlong", text))

        if any(is_new(Changes(0), status) for status in self.overlong()):
            await self._committer.submit(flag)

    def apply_thresholds(self, batch: Changes) -> None:
        """Only a new closure starts a hold, so EDs that stay closed cannot renew one."""
        if not self.in_use:
            return
        regions: set[str] = set()
        for before, after in self._facilities.in_step(batch):
            was = before.ambulances if before else None
            had_asked_to_close = was and (was.state == "closed" or was.cause == "held_open")
            if after.registration and _is_closed_ed(after) and not had_asked_to_close:
                regions.update(after.registration.regions)
        for policy in self.in_use:
            if policy.suspend_at and policy.region in regions:
                self._apply_threshold(batch, policy)

    def _apply_threshold(self, batch: Changes, policy: Policy) -> None:
        assert policy.suspend_for
        if any(hold.region == policy.region for hold in self._holds.in_force(batch)):
            return
        ids = self._holds.facilities_of(batch, policy.region)
        statuses = [self._facilities.get(batch, id) for id in ids]
        closed = sum(1 for each in statuses if each and _is_closed_ed(each))
        # One that has not reported may have an ED, and to leave it out would hasten the hold.
        eds = sum(1 for each in statuses if not (each and each.has_reported) or _has_ed(each))
        if policy.is_reached(closed, eds):
            reason = f"{closed} of {eds} EDs in {policy.region} were closed at once"
            request = HoldRequest(policy.region, ids, reason, policy.suspend_for)
            self._holds.begin(batch, request, is_automatic=True)

    def _is_overlong(self, status: CurrentStatus) -> bool:
        answer, longest = status.running_answer, self.longest(status.id)
        if not (longest and answer and answer.since):
            return False
        is_reported_closed = (answer.state, answer.cause) == ("closed", "reported")
        return is_reported_closed and answer.since + timedelta(seconds=longest) < self._clock.now()


def _is_closed_ed(status: CurrentStatus) -> bool:
    return status.ambulances.state == "closed" and not status.marks.retired and _has_ed(status)


def _has_ed(status: CurrentStatus) -> bool:
    facility = status.facility
    return facility.emergency_department is not None or EMERGENCY in wards_by_code(facility)
