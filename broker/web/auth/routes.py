"""Logging in and out, and the admin's list of logins."""

import asyncio
from contextlib import suppress
from datetime import datetime, timedelta

import msgspec
from fastapi import APIRouter, HTTPException, Request, Response

from broker import logs
from broker.config.settings import Config
from broker.core.access import Access, Principal, token_hash
from broker.core.commit.committer import Committer
from broker.core.logins import HOUR, SHIFT, YEAR, Logins
from broker.errors import Unavailable
from broker.rules import service_names
from broker.web.auth import cookies
from broker.web.auth.attempts import LoginAttempts
from broker.web.auth.guard import EVERY_ROLE, FullAdmin, GivenCredentials, address_of
from broker.web.openapi import describe
from broker.web.routing import Given, Json

router = APIRouter()
_SESSION = "/board/session"
_STORE_PATIENCE = 3.0  # Seconds. A store that hangs must not keep a screen from reading.


class BoardSession(msgspec.Struct):
    client: str
    person: str  # The name of whoever has logged in, unless that is a system.
    has_people: bool  # Only the demo is open to all and has people too.
    roles: list[str]
    bounded: bool
    organization: str
    drill: bool
    overdue_after: float
    tiles: str
    tiles_attribution: str
    may_write: bool
    csrf_token: str
    service_names: dict[str, str]


class LoginSummary(msgspec.Struct):
    id: str
    client: str
    may_write: bool
    address: str
    started: datetime
    expires: datetime


@router.get(_SESSION, include_in_schema=False, openapi_extra=describe(BoardSession))
async def get_session(
    request: Request,
    config: Given[Config],
    committer: Given[Committer],
    credentials: GivenCredentials,
) -> Json:
    client = credentials.require_for_board()
    if not committer.failure:
        with suppress(Unavailable, TimeoutError):
            await asyncio.wait_for(_store_if_sealed(request, credentials), _STORE_PATIENCE)
    session = BoardSession(
        client.name,
        client.full_name,
        credentials.access.has_people,
        sorted(credentials.roles()),
        client.facilities is not None,
        config.organization.name,
        config.mode == "drill",
        config.overdue_after,
        config.board.tiles,
        config.board.tiles_attribution,
        credentials.may_write(),
        credentials.cookie and cookies.csrf_token(credentials.cookie),
        service_names.NAMES,
    )
    return Json(session)


@router.post(_SESSION, include_in_schema=False, openapi_extra=describe(status=204))
async def log_in(
    request: Request,
    config: Given[Config],
    access: Given[Access],
    logins: Given[Logins],
    attempts: Given[LoginAttempts],
    credentials: GivenCredentials,
    write: bool = False,
) -> Response:
    """Exchanges a bearer token for a cookie, which can only read unless `write` is given."""
    address, bearer = address_of(request), credentials.token_only()
    await attempts.wait_turn(address)
    if bearer.principal() is None:
        attempts.note_failure(address)
        attempts.refuse_if_over(address)
    client = bearer.require(*EVERY_ROLE) if write else bearer.require_for_board()
    response = Response(status_code=204)
    if access.is_open:
        return response
    if client.token_sha256 != token_hash(credentials.token):
        # The login would outlast the overlap.
        raise HTTPException(401, "this token has been replaced; log in with the new one")
    may_write = write and client.roles != {"subscribe"}  # It has nothing to write, so it may stay.
    cookie, lasts = await _begin(logins, client, credentials.token, address, may_write=may_write)
    cookies.put(request, response, config, cookie, lasts)
    return response


@router.delete(_SESSION, include_in_schema=False, openapi_extra=describe(status=204))
async def log_out(
    request: Request, config: Given[Config], credentials: GivenCredentials
) -> Response:
    if credentials.cookie and (client := credentials.principal()):
        # If the store is failing, the browser still forgets the cookie.
        with suppress(Unavailable, TimeoutError):
            async with asyncio.timeout(_STORE_PATIENCE):
                await _store_if_sealed(request, credentials)
                await credentials.logins.end(cookies.login_id(credentials.cookie))
                logs.info("login.ended", client=client.name, by=client.name)
    response = Response(status_code=204)
    cookies.put(request, response, config, "", timedelta())
    return response


@router.get("/api/logins", openapi_extra=describe(list[LoginSummary]))
async def list_logins(logins: Given[Logins], _: FullAdmin) -> Json:
    """The logins to the board that hold now, newest first."""
    found = [
        LoginSummary(id, each.client, each.may_write, each.address, each.started, each.expires)
        for id, each in logins.current().items()
    ]
    return Json(sorted(found, key=lambda login: login.started, reverse=True))


@router.delete("/api/logins/{id}", status_code=204)
async def end_login(id: str, logins: Given[Logins], admin: FullAdmin) -> None:
    """Ends a login on every node. Ending one that is not there changes nothing."""
    login = logins.get(id)
    await logins.end(id)
    if login:
        logs.info("login.ended", client=login.client, by=admin.name)


async def begin_for_person(
    request: Request, response: Response, config: Config, logins: Logins, person: Principal
) -> None:
    """Gives the browser a new login, and ends any that it had."""
    cookie, address, lasts = cookies.new(), address_of(request), SHIFT
    id, before = cookies.login_id(cookie), request.cookies.get(cookies.name(config))
    try:
        async with asyncio.timeout(_STORE_PATIENCE):
            if before:
                await logins.end(cookies.login_id(before))
            await logins.begin(id, person, address, may_write=True)
    except (Unavailable, TimeoutError):
        logins.begin_unstored(id, person, address)
        lasts = HOUR
    logs.info("login.began", client=person.name, address=address, may_write=lasts == SHIFT)
    cookies.put(request, response, config, cookie, lasts)


async def _begin(
    logins: Logins, client: Principal, token: str, address: str, *, may_write: bool
) -> tuple[str, timedelta]:
    """The cookie, and how long the browser should keep it."""
    cookie = cookies.new()
    try:
        async with asyncio.timeout(_STORE_PATIENCE):
            id = cookies.login_id(cookie)
            login = await logins.begin(id, client, address, may_write=may_write)
    except (Unavailable, TimeoutError):
        # An outage is when people most need to look, and nothing can be written meanwhile.
        return cookies.seal(client, token), SHIFT if may_write else YEAR
    logs.info("login.began", client=client.name, address=address, may_write=may_write)
    return cookie, login.expires - login.started


async def _store_if_sealed(request: Request, credentials: GivenCredentials) -> None:
    """Once it is stored, a sealed cookie is listed, expires and can be ended as any other."""
    id, client = cookies.login_id(credentials.cookie), credentials.principal()
    if client is None or client.is_person:
        return
    if credentials.cookie and not credentials.logins.is_stored(id):
        await credentials.logins.begin(
            id, client, address_of(request), may_write=False, is_sealed=True
        )
