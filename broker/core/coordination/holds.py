"""Starts and ends holds, which suspend diversion.

Each is a stored document. Where it has something to override, it is also part of the facility's
status, so that ageing ends its effect on time.
"""

import secrets
from collections.abc import Sequence
from datetime import datetime, timedelta
from typing import NamedTuple

from msgspec.structs import replace

from broker import logs
from broker.core.access import Principal
from broker.core.clock import Clock
from broker.core.commit.changes import Changes
from broker.core.commit.committer import Committer
from broker.core.commit.documents import Documents
from broker.core.commit.leases import Leases
from broker.core.coordination.differences import Difference
from broker.core.coordination.events import Events
from broker.core.coordination.permissions import Permissions
from broker.core.facilities.current import Facilities
from broker.core.facilities.registry import Registry
from broker.core.scheduler import Scheduler
from broker.errors import ApplicationError, Code, Forbidden, quoted
from broker.rules.holds import HOLD_DOCUMENTS, HeldOpen, Hold, reported_closure
from broker.rules.scope import Scope

MAX_IN_FORCE = 100


class HoldRequest(NamedTuple):
    region: str
    facilities: Sequence[str]  # Only without a region.
    reason: str
    seconds: float


class Holds:
    def __init__(
        self,
        documents: Documents,
        permissions: Permissions,
        facilities: Facilities,
        registry: Registry,
        events: Events,
        committer: Committer,
        clock: Clock,
    ) -> None:
        self._stored = documents.collection(HOLD_DOCUMENTS, Hold)
        self.by_id = self._stored.by_id  # Past ones too, until retention drops them.
        self._permissions, self._facilities, self._registry = permissions, facilities, registry
        self._events, self._committer, self._clock = events, committer, clock
        self._not_ended: dict[str, Hold] = {}  # So that no diversion looks through years of holds.
        self._stored.listen(self._track_not_ended)

    def schedule(self, scheduler: Scheduler, leases: Leases) -> None:
        scheduler.every(1.0, leases.housekeeping(self.close_expired))

    def in_force(self, batch: Changes) -> list[Hold]:
        """As they will be once the batch so far is committed."""
        holds, now = (self._not_ended | self._stored.pending(batch)).values(), self._clock.now()
        return [each for each in holds if each and each.is_in_force(now)]

    def on(self, batch: Changes, facility: str) -> Hold | None:
        """Of the holds that keep this facility from diverting, the last to end."""
        holds = (each for each in self.in_force(batch) if facility in each.facilities)
        return max(holds, key=lambda each: each.until, default=None)

    async def start(self, request: HoldRequest, coordinator: Principal) -> Hold:
        hold = await self._committer.submit(lambda batch: self._order(batch, request, coordinator))
        logs.warning("hold.started", hold=hold.id, client=coordinator.name)
        return hold

    async def end(self, id: str, coordinator: Principal) -> None:
        """Ending one that is over changes nothing."""
        await self._committer.submit(lambda batch: self._end(batch, id, coordinator))

    async def close_expired(self) -> None:
        def close(batch: Changes) -> None:
            for id in expired:
                # Another node may have closed it since it was chosen.
                if (hold := self._stored.get(batch, id)) and hold.ended is None:
                    self._close(batch, hold, hold.until)

        now = self._clock.now()
        if expired := [id for id, h in self._not_ended.items() if h.until <= now]:
            await self._committer.submit(close)

    def begin(self, batch: Changes, request: HoldRequest, *, is_automatic: bool = False) -> Hold:
        """`request.facilities` are our own ids by now, also for a region."""
        now = self._clock.this_second()
        hold = Hold(
            secrets.token_hex(8),
            tuple(request.facilities),
            request.reason,
            now,
            now + timedelta(seconds=request.seconds),
            request.region,
            "" if is_automatic else batch.actor,
            is_automatic,
        )
        self._stored.put(batch, hold.id, hold)
        text = f"Diversion is suspended until {hold.until.isoformat()}: {hold.reason}"
        for id in hold.facilities:
            started = Difference("hold", "started", text, hold.id)
            self._events.add(batch, id, started, by_time=is_automatic)
            if status := self._facilities.get(batch, id):
                closure = None if hold.region else reported_closure(status.known)
                if closure or any(each.is_diversion for each in status.restrictions):
                    held = HeldOpen(hold.id, hold.since, hold.until, closure, is_automatic)
                    self._facilities.put(batch, replace(status, holds=(*status.holds, held)))
        return hold

    def _track_not_ended(self, changed: dict[str, Hold | None]) -> None:
        for id, hold in changed.items():
            if hold and hold.ended is None:
                self._not_ended[id] = hold
            else:
                self._not_ended.pop(id, None)

    def _order(self, batch: Changes, request: HoldRequest, coordinator: Principal) -> Hold:
        """Checks what a coordinator has asked for, and begins it."""
        coordinator = self._permissions.coordinator(batch, coordinator)
        if len(self.in_force(batch)) >= MAX_IN_FORCE:
            raise ApplicationError(f"{MAX_IN_FORCE} holds are in force; end one first")
        if request.region:
            ids = self.facilities_of(batch, request.region)
            if not any(map(coordinator.covers, ids)):
                raise ApplicationError(f"region: no facility is in {quoted(request.region)}")
            _check_covers(coordinator, ids)
        else:
            named = Scope(ids=frozenset(request.facilities))
            ids = self._permissions.facilities_in(batch, named, coordinator)
        return self.begin(batch, request._replace(facilities=ids))

    def facilities_of(self, batch: Changes, region: str) -> list[str]:
        """The ids of a region's facilities, without those that are retired."""
        ids = self._registry.in_region(region, batch)
        return sorted(id for id in ids if not self._registry.is_retired(id, batch))

    def _end(self, batch: Changes, id: str, coordinator: Principal) -> None:
        coordinator = self._permissions.coordinator(batch, coordinator)
        hold, now = self._stored.get(batch, id), self._clock.now()
        if hold is None or not any(map(coordinator.covers, hold.facilities)):
            raise ApplicationError("no such hold", Code.UNKNOWN_KEY_IDENTIFIER)
        _check_covers(coordinator, hold.facilities)
        if hold.is_in_force(now):
            self._close(batch, hold, max(now.replace(microsecond=0), hold.since))

    def _close(self, batch: Changes, hold: Hold, time: datetime) -> None:
        self._stored.put(batch, hold.id, replace(hold, ended=time), time)
        has_expired = time == hold.until
        action = "expired" if has_expired else "ended"
        for id in hold.facilities:
            text = f"The suspension of diversion has {action}: {hold.reason}"
            self._events.add(batch, id, Difference("hold", action, text, hold.id))
            status = self._facilities.get(batch, id)
            # Ageing takes an expired hold off a status, and dates that when it was due.
            if status and not has_expired and any(each.id == hold.id for each in status.holds):
                others = tuple(each for each in status.holds if each.id != hold.id)
                self._facilities.put(batch, replace(status, holds=others))


def _check_covers(coordinator: Principal, ids: Sequence[str]) -> None:
    if not all(map(coordinator.covers, ids)):
        raise Forbidden(f"the hold covers facilities that are not among {coordinator.name}'s")
