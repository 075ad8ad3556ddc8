"""One facility's episodes and free beds over a period, as spans that share an axis."""

import asyncio
from collections.abc import Iterator, Sequence
from datetime import datetime, timedelta
from itertools import pairwise
from typing import Annotated

from fastapi import HTTPException, Query
from msgspec.structs import replace

from broker.core.clock import Clock
from broker.core.commit.store import EpisodeFilter, Store
from broker.core.coordination.restrictions import Restrictions
from broker.core.facilities.current import Facilities
from broker.model import Value
from broker.rules.availability import Availability, BedState, availability
from broker.rules.episodes import Episode
from broker.rules.restrictions import Restriction, restricted
from broker.rules.status import HistoryEntry
from broker.web.auth.guard import Reader
from broker.web.openapi import describe
from broker.web.routing import Given, Json, strict_router

router = strict_router("/board", include_in_schema=False)
MAX_REPORTS = MAX_EPISODES = 1000
_STATES = ("closed", "advisory", "unknown", "open")


class BedSpan(Value, frozen=True):
    since: datetime
    until: datetime
    state: BedState
    free: int | None = None  # Below 0, it is patients beyond capacity.


class ServiceSpans(Value, frozen=True):
    code: str
    spans: list[BedSpan]  # Oldest first. Nothing is known of the time that none covers.


class Timeline(Value, frozen=True):
    since: datetime
    until: datetime
    episodes: list[Episode]  # Newest first, and with the open spans, so a gap is unrecorded time.
    services: list[ServiceSpans]
    more: bool  # The period has too many reports or episodes, and the oldest are left out.


@router.get("/timeline", openapi_extra=describe(Timeline))
async def get_timeline(
    facilities: Given[Facilities],
    restrictions: Given[Restrictions],
    store: Given[Store],
    clock: Given[Clock],
    client: Reader,
    id: Annotated[str, Query(max_length=1000)],
    hours: Annotated[int, Query(ge=1, le=24 * 31)] = 24,
) -> Json:
    status = facilities.by_id.get(id)
    if status is None or not client.sees(id):
        raise HTTPException(404, "no such facility")
    until = clock.now()
    since = until - timedelta(hours=hours)
    episodes = await store.episodes(EpisodeFilter([id], _STATES, since, None, MAX_EPISODES))
    episodes = [replace(each, who=client.shown_author(each.who, id)) for each in episodes]
    newest = await store.history(id, since, MAX_REPORTS)
    # A late update holds only its own parts, and was never the facility's status.
    reports = [each for each in reversed(newest) if not each.partial]
    if len(newest) < MAX_REPORTS:
        reports[:0] = filter(None, await store.history_at(id, [since]))
    own = [each for each in restrictions.by_id.values() if each.facility == id]
    patience = status.patience(facilities.overdue_after)
    services = await asyncio.to_thread(_bed_spans, reports, own, patience, since, until)
    more = len(newest) == MAX_REPORTS or len(episodes) == MAX_EPISODES
    return Json(Timeline(since, until, episodes, services, more))


def _bed_spans(
    reports: Sequence[HistoryEntry],
    restrictions: Sequence[Restriction],
    patience: timedelta,
    since: datetime,
    until: datetime,
) -> list[ServiceSpans]:
    by_code: dict[str, ServiceSpans] = {}
    ends = [*(each.as_of for each in reports[1:]), until]
    for report, end in zip(reports, ends, strict=False):
        period = max(report.as_of, since), min(end, until)
        for start, stop, beds in _availability_in(period, report, restrictions, patience, until):
            free = beds.free
            if free == 0:
                free = -beds.over_capacity
            spans = by_code.setdefault(beds.code.lower(), ServiceSpans(beds.code, [])).spans
            last = spans[-1] if spans else None
            if last and (last.until, last.state, last.free) == (start, beds.state, free):
                spans[-1] = replace(last, until=stop)
            else:
                spans.append(BedSpan(start, stop, beds.state, free))
    return list(by_code.values())


def _availability_in(
    period: tuple[datetime, datetime],
    report: HistoryEntry,
    restrictions: Sequence[Restriction],
    patience: timedelta,
    now: datetime,
) -> Iterator[tuple[datetime, datetime, Availability]]:
    """Splits the time that one report stood where a restriction begins or ends, or a count ages."""
    start, stop = period
    if start >= stop:
        return
    spans = [(each, each.since, each.end(now) or now) for each in restrictions]
    spans = [(each, since, end) for each, since, end in spans if since < stop and end > start]
    stated = availability(report.facility)
    moments = {(beds.as_of or report.as_of) + patience for beds in stated}
    moments.update(time for _, since, end in spans for time in (since, end))
    edges = [start, *sorted(time for time in moments if start < time < stop), stop]
    for left, right in pairwise(edges):
        in_force = [each for each, since, end in spans if since <= left < end]
        found = stated
        if in_force:
            found = availability(restricted(report.facility, in_force))
        for beds in found:
            if beds.state == "counted" and (beds.as_of or report.as_of) + patience <= left:
                yield left, right, Availability(beds.code, "unknown")
            else:
                yield left, right, beds
