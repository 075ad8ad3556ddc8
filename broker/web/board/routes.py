"""What the board asks for besides the API: its map. This route may change."""

import hashlib

import msgspec
from fastapi import APIRouter, Depends

from broker.core.facilities.search import Listing
from broker.model.availability import is_not_ok
from broker.model.scope import Scope
from broker.web.api.searching import Directory, Wanted
from broker.web.given import Given
from broker.web.parameters import no_stray_parameters
from broker.web.responses import Json

router = APIRouter(prefix="/board", include_in_schema=False)
# One letter for each facility. static/marks.js draws them.
_MARKS = {"normal": "n", "advisory": "a", "closed": "c", "not_ok": "c", "overdue": "o"}
_UNKNOWN, _FILTERED_OUT = "u", "-"


@router.get("/map", dependencies=[Depends(no_stray_parameters)])
async def get_map(directory: Given[Directory], search: Wanted, known: str = "") -> Json:
    """Sites seldom change and are sent when they do, so an update costs a byte a facility."""
    bounds = Scope(bounds=search.scope.bounds)

    def answer(listings: list[Listing]) -> Json:
        placed = [
            x for x in listings if x.status.filter_values.position and bounds.allows(x.status.id)
        ]
        placed.sort(key=lambda listing: listing.status.id)
        sites = msgspec.json.encode([_site(listing) for listing in placed])
        tag = hashlib.sha256(sites).hexdigest()[:24]
        marks = "".join(_mark(x) if search.matches(x) else _FILTERED_OUT for x in placed)
        return Json(
            {"tag": tag, "marks": marks, "sites": None if tag == known else msgspec.Raw(sites)}
        )

    return await directory.consult(("map", search, known), answer)


def _site(listing: Listing) -> tuple[object, ...]:
    status, address = listing.status, listing.address
    return (
        status.id,
        listing.name,
        status.filter_values.position,
        address.city,
        address.county,
        address.state,
    )


def _mark(listing: Listing) -> str:
    if is_not_ok(listing.facility.status) and not listing.overdue:
        return _MARKS["not_ok"]  # Also where it has no emergency department.
    return _MARKS.get(listing.ed, _UNKNOWN)
