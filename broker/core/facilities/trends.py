"""Totals over time, from the history. The cost depends on the question, not on the history."""

import asyncio
from collections import Counter, defaultdict
from collections.abc import Iterable, Sequence
from datetime import datetime, timedelta

from msgspec.structs import asdict, replace

from broker.core.commit.store import Store
from broker.core.facilities.search import Listing, Listings
from broker.core.facilities.totals import Total, total
from broker.rules.ambulances import AmbulanceState
from broker.rules.merging import Stamp, Statement, merge, outline_of
from broker.rules.restrictions import Restriction
from broker.rules.status import CurrentStatus, HistoryEntry

MAX_FACILITIES = 2000
_MAX_LOOKUPS = 10_000  # Facilities times points.


class PastTotal(Total, frozen=True, kw_only=True):
    at: datetime


def even_times(now: datetime, span: timedelta, points: int, facilities: int) -> list[datetime]:
    """Oldest first, and ending now. Many facilities get fewer points than were asked for."""
    steps = min(points, _MAX_LOOKUPS // max(facilities, 1)) - 1
    return [now - span * step / steps for step in range(steps, -1, -1)]


async def totals_at(
    times: Sequence[datetime],
    present: Sequence[Listing],
    restrictions: Iterable[Restriction],
    store: Store,
    overdue_after: float,
) -> list[PastTotal]:
    """The last of the times is now. A facility counts from its first statement that is kept.

    Its state for ambulances comes from its episodes, as the history knows no doubts or holds.
    """
    earlier = times[:-1]
    at_each: list[list[Listing]] = [[] for _ in earlier]
    states_at_each: list[Counter[AmbulanceState]] = [Counter() for _ in earlier]
    by_facility: defaultdict[str, list[Restriction]] = defaultdict(list)
    for restriction in restrictions:
        if (restriction.end(times[-1]) or times[-1]) > times[0]:
            by_facility[restriction.facility].append(restriction)

    def add(
        status: CurrentStatus,
        entries: Sequence[HistoryEntry | None],
        states: Sequence[AmbulanceState | None],
    ) -> None:
        # Each entry is aged to the time of the point, so that no count outlives its own time.
        listings, last_entry, then = Listings(overdue_after), None, status
        for time, entry, state, found in zip(earlier, entries, states, at_each, strict=True):
            if entry is None:
                continue
            if entry is not last_entry:
                last_entry, then = entry, _as_it_stood(status, entry)
            in_force = _in_force(by_facility[status.id], time)
            if state == "advisory":
                in_force = tuple(map(_held_open, in_force))
            if in_force != then.restrictions:
                then = replace(then, restrictions=in_force).decided(None, time)
            found += listings.of([then], time)

    for listing in present:
        entries = await store.history_at(listing.status.id, earlier)
        states = await store.states_at(listing.status.id, earlier)
        await asyncio.to_thread(add, listing.status, entries, states)
        for state, counts in zip(states, states_at_each, strict=True):
            if state:
                counts[state] += 1
    sums = await asyncio.to_thread(lambda: [total(found) for found in (*at_each, present)])
    for point, counts in enumerate(states_at_each):
        sums[point] = replace(sums[point], ambulances=dict(counts))
    return [PastTotal(**asdict(each), at=at) for at, each in zip(times, sums, strict=True)]


def _in_force(restrictions: Iterable[Restriction], time: datetime) -> tuple[Restriction, ...]:
    begun = (each for each in restrictions if each.since <= time)
    return tuple(each for each in begun if (end := each.end(time)) is None or end > time)


def _held_open(restriction: Restriction) -> Restriction:
    """Only a hold can have kept an ED on advisory during its diversion."""
    if restriction.is_diversion:
        return replace(restriction, level="advisory")
    return restriction


def _as_it_stood(status: CurrentStatus, entry: HistoryEntry) -> CurrentStatus:
    statement = Statement(entry.facility, Stamp(entry.as_of), outline=outline_of(entry.facility))
    known = merge(None, statement, entry.as_of).known
    return CurrentStatus(known, status.source, registration=status.registration).decided(
        None, entry.as_of
    )
