"""The audit trail: who changed what and when, written in the same commit as the change."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

from broker.core.access import Access
from broker.core.clock import Clock
from broker.core.commit.changes import Changes
from broker.core.commit.documents import Documents
from broker.core.commit.store import LogFilter
from broker.core.coordination.differences import Difference, differences
from broker.core.facilities.current import Facilities
from broker.core.facilities.registry import Registry
from broker.rules.events import Event
from broker.rules.holds import has_met_threshold
from broker.rules.registry import Registration

_LONGEST_TEXT = 1000
_READ_AT_ONCE = 1000
_MOST_LOOKED_AT = 20_000  # In one search, so that a rare kind cannot keep the store busy.


class EventPage(NamedTuple):
    events: list[tuple[int, Event]]  # Each with its number.
    next: int | None  # Where to go on from, if there may be more.


class Events:
    def __init__(
        self,
        documents: Documents,
        access: Access,
        facilities: Facilities,
        registry: Registry,
        clock: Clock,
    ) -> None:
        self._log, self._clock = documents.log("events", Event), clock
        self._access = access
        self._facilities, self._registrations = facilities, registry.stored

    def add(
        self, batch: Changes, facility_id: str, what: Difference, *, by_time: bool = False
    ) -> None:
        """Records something that `batch.actor` did, inside the commit that does it."""
        text = " ".join(what.text.split())[:_LONGEST_TEXT]
        now, who = self._clock.now(), batch.actor
        if by_time:
            who = ""  # Time caused it, though it may share a commit with somebody's report.
        actor = self._access.principals.get(who)
        person = actor.full_name if actor else ""
        event = Event(now, what.kind, what.action, facility_id, who, text, what.about, person)
        self._log.append(batch, event, facility_id)

    async def find(self, wanted: LogFilter, keep: Callable[[Event], bool]) -> EventPage:
        """Up to `wanted.limit` of the events that `keep` accepts."""
        found: list[tuple[int, Event]] = []
        limit, looked_at = wanted.limit, 0
        wanted = replace(wanted, limit=min(limit + 1, _READ_AT_ONCE))
        while True:
            page = await self._log.find(wanted)
            found += [(number, event) for number, event in page if keep(event)]
            if len(found) > limit:
                return EventPage(found[:limit], found[limit - 1][0])
            if len(page) < wanted.limit:
                return EventPage(found, None)
            looked_at, last = looked_at + len(page), page[-1][0]
            if looked_at >= _MOST_LOOKED_AT:
                return EventPage(found, last)
            if wanted.after is None:
                wanted = replace(wanted, before=last, limit=_READ_AT_ONCE)
            else:
                wanted = replace(wanted, after=last, limit=_READ_AT_ONCE)

    def record_changes(self, batch: Changes) -> None:
        """Writes the events for what a decision changed, whichever route it came by."""
        for earlier_entry, entry in self._registrations.in_step(batch):
            self._registered(batch, earlier_entry, entry)
        for before, after in self._facilities.in_step(batch):
            by_policy = has_met_threshold(before.holds if before else (), after.holds)
            for difference in differences(before, after):
                self.add(batch, after.id, difference, by_time=by_policy and difference.kind == "ed")

    def _registered(self, batch: Changes, before: Registration | None, after: Registration) -> None:
        id = after.id
        if after == before:
            return
        if after.merged and not (before and before.merged):
            text = "Merged into another facility"
            for _, entry in self._registrations.in_step(batch):
                if id in entry.aliases:
                    text = f"Merged into {entry.name or entry.id}"
            self.add(batch, id, Difference("registry", "merged", text))
        elif after.retired:
            # Otherwise the change of its status is recorded as the retirement.
            if id not in batch.step.facilities:
                self.add(batch, id, Difference("retired", "retired", "Retired"))
        elif before is None or before.retired:
            self.add(batch, id, Difference("registry", "registered", "Registered"))
        else:
            fields = Registration.__struct_fields__
            names = [name for name in fields if getattr(before, name) != getattr(after, name)]
            text = f"Registration changed: {', '.join(names)}"
            self.add(batch, id, Difference("registry", "changed", text))
