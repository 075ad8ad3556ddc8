"""What the board asks for besides the API: its map and names. These routes may change."""

import hashlib
from typing import Annotated

import msgspec
from fastapi import Query

from broker.core.coordination.permissions import Permissions
from broker.core.facilities.current import Facilities
from broker.core.facilities.registry import Registry
from broker.core.facilities.search import Listing
from broker.rules.scope import Scope
from broker.web.api.searching import SearchParameters, SearchRunner
from broker.web.auth.guard import AnyRole
from broker.web.openapi import describe
from broker.web.routing import Given, Json, strict_router

router = strict_router("/board", include_in_schema=False)
# One letter for each facility. static/map/marks.js draws them.
_MARKS = {"open": "n", "advisory": "a", "closed": "c", "unknown": "u"}
_OVERDUE, _FILTERED_OUT = "o", "-"


# The id, name, position, city, county and state. A list is much smaller than an object.
Site = tuple[str, str, tuple[float, float], str, str, str]


class MapSites(msgspec.Struct):
    tag: str
    marks: str  # One letter for each site.
    sites: list[Site] | None  # None if the request's `known` is still the tag.


@router.get("/map", openapi_extra=describe(MapSites))
async def get_map(searches: Given[SearchRunner], search: SearchParameters, known: str = "") -> Json:
    """Sites seldom change and are sent when they do, so an update costs a byte a facility."""
    bounds = Scope(bounds=search.scope.bounds)

    def answer(listings: list[Listing]) -> Json:
        placed = [
            x for x in listings if x.status.filter_values.position and bounds.allows(x.status.id)
        ]
        placed.sort(key=lambda listing: listing.status.id)
        sites = [_site(listing) for listing in placed]
        tag = hashlib.sha256(msgspec.json.encode(sites)).hexdigest()[:24]
        marks = "".join(_mark(x) if search.matches(x) else _FILTERED_OUT for x in placed)
        return Json(MapSites(tag, marks, None if tag == known else sites))

    return await searches.run(("map", search, known), answer)


@router.get("/names", openapi_extra=describe(list[tuple[str, str]]))
async def get_names(
    facilities: Given[Facilities],
    registry: Given[Registry],
    permissions: Given[Permissions],
    client: AnyRole,
    id: Annotated[list[str], Query(max_length=100)],
) -> Json:
    """Pairs of id and name, without the facilities that the client may not see."""
    names = {}
    for each in id:
        if not permissions.may_read_status(client, each):
            continue
        status, entry = facilities.by_id.get(each), registry.by_id.get(each)
        if status and status.facility.name and status.facility.name.text:
            names[each] = status.facility.name.text
        elif entry and entry.name:
            names[each] = entry.name
    return Json(list(names.items()))


def _site(listing: Listing) -> Site:
    status, address = listing.status, listing.address
    assert status.filter_values.position
    return (
        status.id,
        listing.name,
        status.filter_values.position,
        address.city,
        address.county,
        address.state,
    )


def _mark(listing: Listing) -> str:
    if listing.ambulances.cause == "overdue":
        return _OVERDUE
    return _MARKS[listing.ambulances.state]
