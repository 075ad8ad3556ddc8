"""Facilities, their history and their totals, as JSON."""

import asyncio
import base64
from typing import Annotated, Any, Literal

import msgspec
from fastapi import APIRouter, Depends, HTTPException, Query, Request, Response
from msgspec.structs import asdict
from pydantic import AwareDatetime

from broker.config.settings import Client
from broker.core.commit.changes import CurrentStatus, HistoryEntry
from broker.core.facilities import totals
from broker.core.facilities.search import Listing, Rank, following, ranked
from broker.core.hub import Hub
from broker.model.availability import availability
from broker.model.marks import NO_MARKS
from broker.web.api import answers
from broker.web.api.searching import TheDirectory, Wanted
from broker.web.api.spreadsheet import history_csv
from broker.web.auth.guard import Reader, TheHub
from broker.web.parameters import no_stray_parameters
from broker.web.responses import Json

router = APIRouter(prefix="/api", dependencies=[Depends(no_stray_parameters)])


@router.get("/facilities")
async def list_facilities(
    hub: TheHub,
    directory: TheDirectory,
    search: Wanted,
    limit: Annotated[int, Query(ge=1, le=1000)] = 100,
    after: Annotated[str, Query(description="The `next` of the page before")] = "",
) -> Json:
    """Nearest first with `near`, and otherwise by name."""
    start = _rank(after) if after else None

    def answer(listings: list[Listing]) -> Json:
        hits = ranked(listings, search)
        rest = following(hits, start)
        facilities = [
            answers.FacilityStatus(
                **_status(hit.listing),
                distance_km=round(hit.rank[0], 3) if search.scope.near else None,
            )
            for hit in rest[:limit]
        ]
        cursor = _cursor(rest[limit - 1].rank) if len(rest) > limit else None
        return Json(answers.FacilityPage(facilities, len(hits), cursor, **_caveats(hub)))

    return await directory.consult(("list", search, limit, start), answer)


@router.get("/totals")
async def get_totals(
    hub: TheHub, directory: TheDirectory, search: Wanted, by: totals.Level | None = None
) -> Json:
    """Free beds by service code. Overdue, not OK and unknown are counted apart, not added."""

    def answer(listings: list[Listing]) -> Json:
        found = list(filter(search.matches, listings))
        areas = totals.by_area(found, by) if by else ()
        return Json(answers.Totals(totals.total(found), areas, **_caveats(hub)))

    return await directory.consult(("totals", search, by), answer)


@router.get("/facilities/{id:path}/history")
async def get_history(
    id: str,
    request: Request,
    hub: TheHub,
    directory: TheDirectory,
    client: Reader,
    since: AwareDatetime | None = None,
    limit: Annotated[int, Query(ge=1, le=10_000)] = 100,
    format: Literal["json", "csv"] = "json",
) -> Response:
    """The facility's reports, newest first."""
    if not request.scope["raw_path"].endswith(b"/history"):
        # Routes match the decoded path, and this slash was escaped: it is part of an id.
        return await get_facility(f"{id}/history", hub, directory, client)
    found = await hub.store.history(_entry(id, hub, client).id, since, limit + 1)
    drill = hub.config.mode == "drill"
    if format == "json":
        return await asyncio.to_thread(_history, found[:limit], len(found) > limit, drill)
    table = await asyncio.to_thread(history_csv, found[:limit], hub.config.mode)
    name = f"history-newest-{limit}-only" if len(found) > limit else "history"
    headers = {"Content-Disposition": f'attachment; filename="{name}.csv"'}
    return Response(table, media_type="text/csv", headers=headers)


@router.get("/facilities/{id:path}")
async def get_facility(id: str, hub: TheHub, directory: TheDirectory, client: Reader) -> Json:
    entry = _entry(id, hub, client)
    status = _status(directory.listing(entry))
    return Json(answers.FacilityDetail(**status, report=entry.source.header, **_caveats(hub)))


def _entry(id: str, hub: Hub, client: Client) -> CurrentStatus:
    entry = hub.facilities.entries.get(id)
    if entry is None or not client.covers(id):
        raise HTTPException(404, "no such facility")
    return entry


def _status(listing: Listing) -> dict[str, Any]:
    marks = listing.entry.marks
    return asdict(listing.entry.facility) | {
        "overdue": listing.overdue,
        "received": listing.entry.source.received,
        "marks": None if marks == NO_MARKS else marks,
        "ed": listing.ed,
        "availability": tuple(listing.beds.values()),
    }


def _caveats(hub: Hub) -> dict[str, Any]:
    return {"drill": hub.config.mode == "drill", "store_failing": bool(hub.committer.failure)}


def _history(found: list[HistoryEntry], more: bool, drill: bool) -> Json:
    reports = [
        answers.PastStatus(past.as_of, past.received, past.facility, availability(past.facility))
        for past in found
    ]
    return Json(answers.History(reports, more, drill))


def _cursor(rank: Rank) -> str:
    return base64.urlsafe_b64encode(msgspec.json.encode(rank)).decode()


def _rank(cursor: str) -> Rank:
    try:
        return msgspec.json.decode(base64.urlsafe_b64decode(cursor), type=Rank)
    except (ValueError, msgspec.DecodeError):
        raise HTTPException(400, "after: expected the `next` of an earlier page") from None
