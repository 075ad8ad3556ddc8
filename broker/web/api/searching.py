"""A search as query parameters, and the runner that keeps it off the event loop."""

import asyncio
from collections.abc import Callable, Hashable
from typing import Annotated, Any, TypeVar

from fastapi import Depends, Query

from broker.core.clock import Clock
from broker.core.facilities.current import Facilities
from broker.core.facilities.search import Listing, Listings, Search, folded
from broker.rules.ambulances import AmbulanceState
from broker.rules.availability import EdState
from broker.rules.status import CurrentStatus
from broker.web.api.export import Filters

T = TypeVar("T")
Work = Callable[[list[Listing]], T]
_Area = Annotated[str | None, Query(description="In any case; empty for those that report none")]


async def _search(
    scope: Filters,
    free: Annotated[
        int | None, Query(ge=1, description="At least this many free beds of exactly a `service`")
    ] = None,
    ambulances: Annotated[
        list[AmbulanceState] | None, Query(description="Any of these; repeats")
    ] = None,
    care: Annotated[
        str, Query(max_length=200, description="Can take an ambulance's patient for this service")
    ] = "",
    ed: Annotated[list[EdState] | None, Query(description="Any of these; repeats")] = None,
    state: _Area = None,
    county: _Area = None,
    no_region: Annotated[bool, Query(description="Only those in no region")] = False,
    overdue: bool | None = None,
    q: Annotated[str, Query(max_length=200, description="Words of the name, id or city")] = "",
    working: Annotated[
        list[str] | None,
        Query(max_length=50, description="Any of these service codes is reported OK; repeats"),
    ] = None,
    kind: Annotated[list[str] | None, Query(description="Any of these kinds; repeats")] = None,
) -> Search:
    state, county = (area and folded(area) for area in (state, county))
    return Search(
        scope,
        free=free,
        ed=frozenset(ed or ()),
        state=state,
        county=county,
        no_region=no_region,
        overdue=overdue,
        words=tuple(folded(q).split()),
        working=frozenset(code.lower() for code in working or () if code),
        kinds=frozenset(map(folded, filter(None, kind or ()))),
        ambulances=frozenset(ambulances or ()),
        care=care.lower(),
    )


SearchParameters = Annotated[Search, Depends(_search)]


class SearchRunner:
    """A search of all facilities takes milliseconds, so each runs in a thread, one at a time."""

    def __init__(self, facilities: Facilities, clock: Clock) -> None:
        self._facilities, self._clock = facilities, clock
        self._listings = Listings(facilities.overdue_after)
        self._lock = asyncio.Lock()
        self.history_lock = asyncio.Lock()  # Past totals are slower, and queue apart.
        self._waiting: dict[Hashable, asyncio.Task[Any]] = {}

    async def run(self, key: Hashable, work: Work[T]) -> T:
        """Callers that wait with the same key, such as many open boards, share one result."""
        if key not in self._waiting:
            self._waiting[key] = asyncio.create_task(self._answer(key, work))
        answer: T = await asyncio.shield(self._waiting[key])
        return answer

    def listing(self, status: CurrentStatus) -> Listing:
        return self._listings.of([status], self._clock.now())[0]

    async def _answer(self, key: Hashable, work: Work[T]) -> T:
        async with self._lock:
            del self._waiting[key]  # A later caller must see later changes, so it runs anew.
            statuses = list(self._facilities.by_id.values())
            now = self._clock.now()
            return await asyncio.to_thread(lambda: work(self._listings.of(statuses, now)))
