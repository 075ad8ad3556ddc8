"""Starts, extends and ends restrictions, and adds up how long they lasted.

Each one is a stored document. Those in force are also part of their facility's status, where
ageing ends them on time.
"""

import secrets
from collections.abc import Hashable, Iterable, Mapping
from datetime import UTC, datetime, timedelta
from functools import partial
from typing import NamedTuple

from msgspec.structs import replace

from broker.core.access import Principal
from broker.core.clock import Clock
from broker.core.commit.changes import Changes
from broker.core.commit.committer import Committer, Decide
from broker.core.commit.documents import Documents
from broker.core.coordination.differences import Difference
from broker.core.coordination.events import Events
from broker.core.coordination.holds import Holds
from broker.core.coordination.permissions import Permissions
from broker.core.coordination.policies import Policies
from broker.core.facilities.current import Facilities
from broker.core.facilities.missed import MissedStatement, MissedStatements
from broker.core.facilities.registry import Registry
from broker.core.facilities.sender_policy import SenderPolicy
from broker.errors import ApplicationError, Code
from broker.model import Report, Value
from broker.rules.availability import lineage
from broker.rules.merging import Stamp
from broker.rules.restrictions import (
    ED,
    RESTRICTION_DOCUMENTS,
    Restriction,
    RestrictionLevel,
    parts_of,
    subject,
)
from broker.rules.status import CurrentStatus, ReceivedReport

MAX_IN_FORCE = 50  # For one facility.
_FURTHEST_END = timedelta(days=366)


class RequestedEnd(NamedTuple):
    """How long a restriction is asked for. With neither, it is for as long as is allowed."""

    seconds: float | None = None  # From now.
    until: datetime | None = None


class RestrictionRequest(NamedTuple):
    what: str
    level: RestrictionLevel
    reason: str
    by: str
    end: RequestedEnd


class Restrictions:
    def __init__(
        self,
        longest: Mapping[str, float],
        policies: Policies,
        holds: Holds,
        documents: Documents,
        permissions: Permissions,
        facilities: Facilities,
        registry: Registry,
        missed: MissedStatements,
        events: Events,
        committer: Committer,
        clock: Clock,
    ) -> None:
        self._stored = documents.collection(RESTRICTION_DOCUMENTS, Restriction)
        self.by_id = self._stored.by_id  # Past ones too, until retention drops them.
        self.longest = {subject(what).lower(): seconds for what, seconds in longest.items()}
        self._policies, self._holds = policies, holds
        self._permissions, self._events = permissions, events
        self._facilities, self._registry, self._missed = facilities, registry, missed
        self._committer, self._clock = committer, clock

    async def start(
        self, facility: str, request: RestrictionRequest, client: Principal
    ) -> Restriction:
        return await self._committer.submit(
            lambda batch: self.start_in(batch, facility, request, client),
            partial(self.if_lost, facility, request.what, client),
        )

    async def extend(
        self, facility: str, id: str, end: RequestedEnd, client: Principal
    ) -> Restriction:
        held = self.by_id.get(id)
        return await self._committer.submit(
            lambda batch: self._extend(batch, facility, id, end, client),
            partial(self.if_lost, facility, held.what, client) if held else None,
        )

    async def end(self, facility: str, id: str, client: Principal) -> None:
        """Ending one that is over changes nothing."""
        await self._committer.submit(lambda batch: self.end_in(batch, facility, id, client))

    def if_lost(self, facility: str, what: str, client: Principal) -> dict[Hashable, Decide]:
        """What a hospital tried to close must not pass for open, once the store works again."""
        now, policy = self._clock.this_second(), SenderPolicy.of(client, is_update=True)
        stamp = Stamp(now, client.name, now, is_update=True)
        ids = {facility, client.id_prefix + facility}
        lost = (MissedStatement(id, policy, (Report(),), stamp, parts_of(what), now) for id in ids)
        return self._missed.doubts_if_lost(lost, self._committer.revision)

    def start_in(
        self, batch: Changes, facility: str, request: RestrictionRequest, client: Principal
    ) -> Restriction:
        facility = self._permissions.updatable_id(batch, facility, client)
        what, now = subject(request.what), self._clock.this_second()
        if request.level != "closed" and what != ED:
            raise ApplicationError("level: only the ED can be on advisory")
        status = self._facilities.get(batch, facility)
        if status and len(status.restrictions) >= MAX_IN_FORCE:
            raise ApplicationError(f"the facility has {MAX_IN_FORCE} restrictions; end one first")
        if status is None or status.marks.retired:
            status = self._first_status(batch, facility)
        id = secrets.token_hex(8)
        restriction = Restriction(
            id, facility, what, request.level, request.reason, now, None, request.by, client.name
        )
        restriction = replace(restriction, until=self._until(restriction, request.end))
        self._check_not_held(batch, restriction)
        self._put(batch, status, restriction, "started")
        return restriction

    def _extend(
        self, batch: Changes, facility: str, id: str, end: RequestedEnd, client: Principal
    ) -> Restriction:
        status, restriction = self._find(batch, facility, id, client)
        if restriction.end(self._clock.this_second()):
            message = "the restriction is over; start another"
            raise ApplicationError(message, Code.APPLICATION_RECORD_LOCKED)
        until = self._until(restriction, end)
        if restriction.until and (until is None or until > restriction.until):
            self._check_not_held(batch, restriction)
        restriction = replace(restriction, until=until)
        self._put(batch, status, restriction, "extended")
        return restriction

    def end_in(self, batch: Changes, facility: str, id: str, client: Principal) -> None:
        status, restriction = self._find(batch, facility, id, client)
        if restriction.ended is None:
            self._facilities.put(batch, replace(status, restrictions=_others(status, id)))

    def _find(
        self, batch: Changes, facility: str, id: str, client: Principal
    ) -> tuple[CurrentStatus, Restriction]:
        client = self._permissions.updater(batch, client)
        facility = self._permissions.facility_id(batch, facility, client)
        status, restriction = self._facilities.get(batch, facility), self._stored.get(batch, id)
        if status is None or restriction is None or restriction.facility != facility:
            raise ApplicationError("no such restriction", Code.UNKNOWN_KEY_IDENTIFIER)
        if restriction.client != client.name:  # A feed may have become the owner since it began.
            self._permissions.check_ownership(batch, facility, client)
        return status, restriction

    def _check_not_held(self, batch: Changes, restriction: Restriction) -> None:
        if restriction.is_diversion and (hold := self._holds.on(batch, restriction.facility)):
            raise ApplicationError(
                f"diversion is suspended until {hold.until.isoformat()} by hold {hold.id}: "
                f"{hold.reason}. In an internal emergency, restrict the facility",
                Code.DUPLICATE_KEY_IDENTIFIER,
            )

    def longest_diversion(self, facility: str) -> float | None:
        """The seconds that the facility's ED may be on diversion at a time."""
        limits = (self.longest.get(ED), self._policies.longest(facility))
        return min(filter(None, limits), default=None)

    def _until(self, restriction: Restriction, end: RequestedEnd) -> datetime | None:
        now, until, what = self._clock.this_second(), end.until, restriction.what
        if end.seconds is not None:
            until = now + timedelta(seconds=end.seconds)
        if until is not None:
            if not self._clock.now() < until <= now + _FURTHEST_END:
                raise ApplicationError("the end must be in the future, and within 366 days")
            until = until.astimezone(UTC)
        limits = [self.longest[code] for code in lineage(what.lower()) if code in self.longest]
        limit, setting = limits[-1] if limits else None, "restrictions.longest"
        if restriction.is_diversion and self.longest_diversion(restriction.facility) != limit:
            limit, setting = self.longest_diversion(restriction.facility), "the region's policy"
        if limit is None:
            return until
        latest = restriction.since + timedelta(seconds=limit)
        # Cutting it short unasked would open the hospital earlier than its staff expect.
        if until and until > latest:
            raise ApplicationError(
                f"a restriction of {what} may last {limit / 60:g} minutes, "
                f"which is until {latest.isoformat()} ({setting})"
            )
        return until or latest

    def _first_status(self, batch: Changes, id: str) -> CurrentStatus:
        source = ReceivedReport(
            Report(), self._clock.this_second(), batch.actor, batch.next_revision()
        )
        batch.reports.append((source, b""))
        return CurrentStatus.unreported(id, source, self._registry.get(batch, id))

    def _put(
        self, batch: Changes, status: CurrentStatus, restriction: Restriction, action: str
    ) -> None:
        self._stored.put(batch, restriction.id, restriction)
        self._events.add(batch, status.id, _as_event(restriction, action))
        in_force = (*_others(status, restriction.id), restriction)
        self._facilities.put(batch, replace(status, restrictions=in_force))

    def close_ended(self, batch: Changes) -> None:
        """Closes each restriction that has left its status: by hand, by time or by retirement."""
        # One that is very short may have run out within the decision that started it.
        now, just_put = self._clock.this_second(), self._stored.in_step(batch)
        for before, after in self._facilities.in_step(batch):
            id = after.id
            held = {each.id: each for each in before.restrictions} if before else {}
            held |= {each.id: each for _, each in just_put if each.facility == id}
            for each in after.restrictions:
                held.pop(each.id, None)
            for restriction in held.values():
                expiry = restriction.end(self._clock.now())
                ended = expiry or max(now, restriction.since)
                self._stored.put(batch, restriction.id, replace(restriction, ended=ended), ended)
                action = "expired" if expiry else "ended"
                self._events.add(batch, id, _as_event(restriction, action), by_time=bool(expiry))


def _others(status: CurrentStatus, id: str) -> tuple[Restriction, ...]:
    return tuple(each for each in status.restrictions if each.id != id)


def _as_event(restriction: Restriction, action: str) -> Difference:
    what = restriction.what
    if what == ED:
        what = "the ED"
    text = f"Restriction of {what} ({restriction.level}) {action}"
    if restriction.until and action in ("started", "extended"):
        text += f", until {restriction.until.isoformat(timespec='seconds')}"
    if restriction.by and action == "started":
        text += f", authorised by {restriction.by}"
    return Difference("restriction", action, f"{text}: {restriction.reason}", restriction.id)


class Window(NamedTuple):
    """The time that a report covers. It ends no later than now."""

    start: datetime
    end: datetime

    def span(self, restriction: Restriction) -> tuple[datetime, datetime]:
        """The part of a restriction that lies inside. It ends before it starts if none does."""
        end = restriction.end(self.end) or self.end
        return max(restriction.since, self.start), min(end, self.end)


class RestrictedHours(Value, frozen=True):
    facility: str
    what: str
    level: RestrictionLevel
    reason: str
    episodes: int  # How many restrictions. The JSON and the CSV were released with this name.
    hours: float


def hours_of(restrictions: Iterable[Restriction], window: Window) -> float:
    """Time that several restrictions cover counts once."""
    total, counted_to = timedelta(), window.start
    for start, end in sorted(map(window.span, restrictions)):
        if end > max(start, counted_to):
            total += end - max(start, counted_to)
            counted_to = end
    return round(total / timedelta(hours=1), 3)


def by_facility_and_reason(
    restrictions: list[Restriction], window: Window
) -> list[RestrictedHours]:
    groups: dict[tuple[str, str, RestrictionLevel, str], list[Restriction]] = {}
    for each in restrictions:
        key = (each.facility, each.what.lower(), each.level, each.reason.casefold())
        groups.setdefault(key, []).append(each)
    found = []
    for key in sorted(groups):
        first, count, hours = groups[key][0], len(groups[key]), hours_of(groups[key], window)
        found.append(
            RestrictedHours(first.facility, first.what, first.level, first.reason, count, hours)
        )
    return found
