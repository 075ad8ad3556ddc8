"""What the board asks for besides the API: its login and its map. These routes may change."""

import hashlib
from urllib.parse import urlsplit

import msgspec
from fastapi import APIRouter, Depends, Request, Response

from broker.config.settings import Config
from broker.core.access import Access
from broker.core.facilities.search import Listing
from broker.model.availability import is_not_ok
from broker.model.scope import Scope
from broker.web.api.searching import Directory, Wanted
from broker.web.auth import cookies
from broker.web.auth.guard import Credentials, Shown
from broker.web.given import Given
from broker.web.parameters import no_stray_parameters
from broker.web.proxies import origin_of
from broker.web.responses import Json

router = APIRouter(prefix="/board", include_in_schema=False)
_YEAR = 365 * 86400  # Nobody stands by a wall screen to log it in again.
# One letter for each facility. static/marks.js draws them.
_MARKS = {"normal": "n", "advisory": "a", "closed": "c", "not_ok": "c", "overdue": "o"}
_UNKNOWN, _FILTERED_OUT = "u", "-"


class Login(msgspec.Struct):
    client: str
    roles: list[str]
    bounded: bool
    organization: str
    drill: bool
    overdue_after: float
    tiles: str
    tiles_attribution: str


@router.get("/session")
async def get_session(config: Given[Config], access: Given[Access], shown: Shown) -> Json:
    client = shown.require(access, "subscribe", "admin")
    login = Login(
        client.name,
        sorted(client.roles),
        client.facilities is not None,
        config.organization.name,
        config.mode == "drill",
        config.overdue_after,
        config.board.tiles,
        config.board.tiles_attribution,
    )
    return Json(login)


@router.post("/session")
async def log_in(
    request: Request, config: Given[Config], access: Given[Access], shown: Shown
) -> Response:
    """Exchanges a bearer token for a cookie."""
    client = Credentials(shown.token).require(access, "subscribe", "admin")
    response = Response(status_code=204)
    path, secure = _cookie_scope(request, config)
    response.set_cookie(
        cookies.name(config),
        cookies.seal(client, shown.token),
        max_age=_YEAR,
        path=path,
        secure=secure,
        httponly=True,
        samesite="strict",
    )
    return response


@router.delete("/session")
async def log_out(request: Request, config: Given[Config]) -> Response:
    response = Response(status_code=204)
    path, secure = _cookie_scope(request, config)
    response.delete_cookie(
        cookies.name(config), path=path, secure=secure, httponly=True, samesite="strict"
    )
    return response


def _cookie_scope(request: Request, config: Config) -> tuple[str, bool]:
    """The login cookie's path, and whether it is for HTTPS only."""
    origin = request.headers.get("origin", "").lower()
    if config.public_url and origin in ("", origin_of(config.public_url)):
        public = urlsplit(config.public_url)
        return public.path or "/", public.scheme == "https"
    # The browser came by another address. Its origin tells of TLS that ends at a proxy.
    return "/", bool(config.tls) or origin.startswith("https:")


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
