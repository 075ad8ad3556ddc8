"""Facilities, their history and their totals, as JSON."""

import asyncio
import base64
from datetime import timedelta
from typing import Annotated, Literal

import msgspec
from fastapi import HTTPException, Query, Request, Response
from msgspec.structs import asdict, replace
from pydantic import AwareDatetime

from broker.config.settings import Config
from broker.core.access import Principal
from broker.core.clock import Clock
from broker.core.commit.store import Store
from broker.core.coordination.restrictions import Restrictions
from broker.core.facilities import totals, trends
from broker.core.facilities.current import Facilities
from broker.core.facilities.registry import Registry
from broker.core.facilities.search import (
    Listing,
    Rank,
    SortOrder,
    following,
    preceding,
    ranked,
    unplaced,
)
from broker.core.facilities.status_json import FacilityStatus, status_fields
from broker.rules import parts
from broker.rules.availability import availability
from broker.rules.status import CurrentStatus, HistoryEntry
from broker.web.api import answers
from broker.web.api.searching import SearchParameters, SearchRunner
from broker.web.api.tables import history_csv, totals_csv
from broker.web.auth.guard import Reader
from broker.web.openapi import describe
from broker.web.routing import Caveats, Given, Json, strict_router

router = strict_router("/api")
MAX_NAMED = 200  # Facilities in `closed` and in `unplaced`.
_AREA_COLUMNS = {
    None: (),
    "state": ("state",),
    "county": ("state", "county"),
    "region": ("region",),
}


@router.get("/facilities", openapi_extra=describe(answers.FacilityPage))
async def list_facilities(
    caveats: Caveats,
    searches: Given[SearchRunner],
    search: SearchParameters,
    limit: Annotated[int, Query(ge=1, le=1000)] = 100,
    after: Annotated[str, Query(description="The `next` of the page before")] = "",
    sort: Annotated[str, Query(max_length=300, description="Such as ambulances or -name")] = "",
) -> Json:
    """In the order of `sort`; or else nearest first with `near`, and otherwise by name.

    A facility that changes between two pages makes no other be skipped. In `sort`, a service that
    is not OK has the fewest beds, and `ambulances` gives closed, advisory, unknown and then open.
    `unplaced` names up to 200 that match in all but `near`, as they have no position. `ed` is the
    ED's traffic, with `other` for an unlisted code. Unless that is closed, it is `not_ok` if the ED
    or its facility is, and it is `overdue` if the facility is and the ED is not restricted.
    """
    start = _rank(after) if after else None
    order = _order(sort) if sort else None

    def answer(listings: list[Listing]) -> Json:
        hits = ranked(listings, search, order.place if order else None)
        if order and order.is_names_reversed:
            rest = preceding(hits, start)
        else:
            rest = following(hits, start)
        facilities = [
            FacilityStatus(
                **status_fields(hit.listing),
                distance_km=round(hit.km, 3) if search.scope.near else None,
            )
            for hit in rest[:limit]
        ]
        cursor = _cursor(rest[limit - 1].rank) if len(rest) > limit else None
        missed = unplaced(listings, search)
        named = tuple(answers.Named(each.status.id, each.name) for each in missed[:MAX_NAMED])
        page = answers.FacilityPage(facilities, len(hits), cursor, named, len(missed), **caveats())
        return Json(page)

    return await searches.run(("list", search, limit, start, order), answer)


@router.get("/totals", openapi_extra=describe(answers.Totals, text="text/csv"))
async def get_totals(
    caveats: Caveats,
    searches: Given[SearchRunner],
    search: SearchParameters,
    by: Literal["state", "county", "region"] | None = None,
    format: Literal["json", "csv"] = "json",
) -> Response:
    """Free beds by service code. Overdue, not OK and unknown are counted apart, not added.

    `free` is absent if no facility was counted, and `baseline` unless each counted one gave it.
    `triage` and `future` have a `count` of patients or beds, and the facilities that are `left_out`
    as overdue, closed or without a count. Of several future periods, the largest count is used.
    `needs` and `offers` leave out overdue facilities and stale offers. `closed` names the first
    200. In CSV, the `ambulances_` columns repeat in an area's rows, so do not add them up.
    """

    def answer(listings: list[Listing]) -> Response:
        found = list(filter(search.matches, listings))
        areas: tuple[totals.AreaTotal, ...] = ()
        if by == "region":
            areas = totals.by_region(found, search.scope.regions)
        elif by:
            areas = totals.by_area(found, by)
        if format == "csv":
            sums = areas if by else [totals.total(found)]
            return totals_csv(sums, _AREA_COLUMNS[by], _mode_of_csv(caveats))
        return Json(answers.Totals(totals.total(found), areas, _closed(found), **caveats()))

    return await searches.run(("totals", search, by, format), answer)


@router.get("/totals/history", openapi_extra=describe(answers.PastTotals, text="text/csv"))
async def get_past_totals(
    caveats: Caveats,
    searches: Given[SearchRunner],
    facilities: Given[Facilities],
    restrictions: Given[Restrictions],
    store: Given[Store],
    clock: Given[Clock],
    search: SearchParameters,
    hours: Annotated[int, Query(ge=1, le=24 * 366, description="How far back to go")] = 24,
    points: Annotated[int, Query(ge=2, le=200, description="The most to give")] = 25,
    format: Literal["json", "csv"] = "json",
) -> Response:
    """Totals at even steps up to now, of the facilities that match now.

    Facilities times points is at most 10,000. `ambulances` comes from the episodes, and leaves out
    time that none records.
    """
    async with searches.history_lock:
        found = await searches.run(
            ("matching", search), lambda listings: list(filter(search.matches, listings))
        )
        if len(found) > trends.MAX_FACILITIES:
            problem = f"{len(found)} facilities match, and the most is {trends.MAX_FACILITIES}"
            raise HTTPException(400, f"{problem}; narrow the search")
        times = trends.even_times(clock.now(), timedelta(hours=hours), points, len(found))
        past_restrictions = restrictions.by_id.values()
        past = await trends.totals_at(
            times, found, past_restrictions, store, facilities.overdue_after
        )
    if format == "csv":
        return await asyncio.to_thread(totals_csv, past, ["at"], _mode_of_csv(caveats))
    return Json(answers.PastTotals(past, **caveats()))


@router.get(
    "/facilities/{id:path}/history", openapi_extra=describe(answers.History, text="text/csv")
)
async def get_history(
    id: str,
    request: Request,
    config: Given[Config],
    store: Given[Store],
    facilities: Given[Facilities],
    registry: Given[Registry],
    caveats: Caveats,
    searches: Given[SearchRunner],
    client: Reader,
    since: AwareDatetime | None = None,
    limit: Annotated[int, Query(ge=1, le=10_000)] = 100,
    format: Literal["json", "csv"] = "json",
) -> Response:
    """The facility's reports, newest first.

    An entry is `partial` if it is an update that came too late to change anything, or a table's row
    before its facility's latest ten that could not stand as a whole status. In CSV, counts are as
    reported and times are in UTC; a column that ends in `_as_of` holds a value's own time, and
    `beds_were` a stale count.
    """
    if not request.scope["raw_path"].endswith(b"/history"):
        # Routes match the decoded path, and this slash was escaped: it is part of an id.
        return await get_facility(f"{id}/history", facilities, registry, caveats, searches, client)
    if id not in facilities.by_id:  # A retired facility keeps its history, though its id is reused.
        id = registry.resolve(id)
    found = await store.history(_visible(id, facilities, client).id, since, limit + 1)
    drill = config.mode == "drill"
    if format == "json":
        return await asyncio.to_thread(_history, found[:limit], len(found) > limit, drill)
    name = f"history-newest-{limit}-only" if len(found) > limit else "history"
    entry = registry.by_id.get(id)
    return await asyncio.to_thread(history_csv, name, found[:limit], config.mode, entry)


@router.get("/facilities/{id:path}", openapi_extra=describe(answers.FacilityDetail))
async def get_facility(
    id: str,
    facilities: Given[Facilities],
    registry: Given[Registry],
    caveats: Caveats,
    searches: Given[SearchRunner],
    client: Reader,
) -> Json:
    status = _visible(registry.resolve(id), facilities, client)
    if status.marks.retired:
        raise HTTPException(404, "the facility is retired; its history remains")
    listing = searches.listing(status)
    fields = status_fields(listing)
    fields["parts"] = [
        replace(part, source=client.shown_author(part.source, status.id))
        for part in _parts(listing.status)
    ]
    return Json(answers.FacilityDetail(**fields, report=status.source.header, **caveats()))


def _visible(id: str, facilities: Facilities, client: Principal) -> CurrentStatus:
    status = facilities.by_id.get(id)
    if status is None or not client.sees(id):
        raise HTTPException(404, "no such facility")
    return status


def _mode_of_csv(caveats: Caveats) -> str:
    """A table has no place to say that newer reports are being refused."""
    if caveats()["store_failing"]:
        raise HTTPException(503, "the broker cannot store reports, so its status may be old")
    return "drill" if caveats()["drill"] else "live"


def _closed(listings: list[Listing]) -> tuple[answers.ClosedFacility, ...]:
    closed = [each for each in listings if each.ambulances.state == "closed"]
    closed.sort(key=lambda each: (each.folded_name, each.status.id))
    return tuple(
        answers.ClosedFacility(each.status.id, each.name, each.ambulances)
        for each in closed[:MAX_NAMED]
    )


def _parts(status: CurrentStatus) -> list[answers.Part]:
    known, found = status.known, []
    profile = filter(
        None,
        (known.stamp_of(p) for p in parts.split(known.facility) if p.startswith(parts.PROFILE)),
    )
    if newest := max(profile, key=lambda stamp: stamp.as_of, default=None):
        found.append(answers.Part(parts.PROFILE, newest.as_of, newest.sender, stale=False))
    return found + answers.parts_of(status)


def _history(found: list[HistoryEntry], more: bool, drill: bool) -> Json:
    reports = [
        answers.PastStatus(**asdict(past), availability=availability(past.facility))
        for past in found
    ]
    return Json(answers.History(reports, more, drill))


def _order(sort: str) -> SortOrder:
    try:
        return SortOrder.read(sort)
    except ValueError as expected:
        raise HTTPException(400, f"sort: expected {expected}") from None


def _cursor(rank: Rank) -> str:
    return base64.urlsafe_b64encode(msgspec.json.encode(rank)).decode()


def _rank(cursor: str) -> Rank:
    try:
        return msgspec.json.decode(base64.urlsafe_b64decode(cursor), type=Rank)
    except (ValueError, msgspec.DecodeError):
        raise HTTPException(400, "after: expected the `next` of an earlier page") from None
