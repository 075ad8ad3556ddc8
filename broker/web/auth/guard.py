"""Who may call what over HTTP."""

import asyncio
from collections.abc import Awaitable, Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from hmac import compare_digest
from ipaddress import ip_address
from typing import Annotated, get_args
from urllib.parse import urlsplit

from fastapi import Depends, HTTPException, Request
from fastapi.security import HTTPAuthorizationCredentials, HTTPBearer
from starlette.datastructures import Headers, MutableHeaders
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from broker.config.settings import Config, Role
from broker.core.access import Access, Principal
from broker.core.commit.committer import Committer
from broker.core.logins import Logins
from broker.errors import Unavailable
from broker.network.quotas import Use
from broker.web.auth import cookies
from broker.web.auth.attempts import LoginAttempts
from broker.web.auth.refused_writes import RefusedWrites
from broker.web.proxies import origin_of
from broker.web.routing import Given

EVERY_ROLE: tuple[Role, ...] = get_args(Role)
_CHALLENGE = {"WWW-Authenticate": "Bearer"}
_CATCH_UP = 3.0  # Seconds. A store that hangs must not keep a refusal waiting.
_PROBES = ("/healthz", "/readyz")
_NO_TOKEN = "send a token: Authorization: Bearer ..."
_HEADERS = {
    "Content-Security-Policy": "default-src 'none'; frame-ancestors 'none'",
    "X-Content-Type-Options": "nosniff",
    "Referrer-Policy": "same-origin",
    "Cache-Control": "no-store",
}
_Bearer = Annotated[HTTPAuthorizationCredentials | None, Depends(HTTPBearer(auto_error=False))]


@dataclass(frozen=True)
class Credentials:
    """What a request shows. A stream asks again whose they are, as a login can end."""

    access: Access
    logins: Logins
    token: str = ""
    cookie: str = ""  # Empty if there is a token, or if an open broker needs none.

    def token_only(self) -> "Credentials":
        return replace(self, cookie="")

    def principal(self) -> Principal | None:
        if not self.cookie:
            return self.access.by_token(self.token)
        id = cookies.login_id(self.cookie)
        if login := self.logins.get(id):
            return self.access.principals[login.client]
        if self.logins.is_stored(id):
            return None
        return cookies.sealed_by(self.cookie, self.access)

    def roles(self) -> frozenset[Role]:
        client = self.principal()
        if client is None:
            return frozenset()
        if self.cookie and "coordinate" in client.roles:
            return client.roles | {"subscribe"}  # A duty officer works from the board.
        return client.roles

    def may_write(self) -> bool:
        if not self.cookie:
            return True
        login = self.logins.get(cookies.login_id(self.cookie))
        return login is not None and login.may_write

    def require(self, *roles: Role) -> Principal:
        """The caller, if it has any of these roles."""
        client = self.principal()
        if client is None:
            problem = _NO_TOKEN
            if self.token:
                problem = "the token is not known"
            elif self.cookie:
                problem = "the login has ended"
            raise HTTPException(401, problem, _CHALLENGE)
        if self.roles().isdisjoint(roles):
            wanted = " or ".join(roles)
            raise HTTPException(403, f"client {client.name} does not have the {wanted} role")
        self.access.note_use(client)
        return client

    def require_for_board(self) -> Principal:
        """Whoever has logged in has some page. A bare token must be able to read."""
        client = self.principal()
        if client and (self.cookie or "coordinate" in client.roles):
            self.access.note_use(client)
            return client
        return self.require("subscribe", "admin")


async def _credentials(
    request: Request,
    config: Given[Config],
    access: Given[Access],
    logins: Given[Logins],
    committer: Given[Committer],
    attempts: Given[LoginAttempts],
    bearer: _Bearer,
) -> Credentials:
    cookie = request.cookies.get(cookies.name(config), "")
    if bearer or (access.is_open and not logins.get(cookies.login_id(cookie))):
        credentials = Credentials(access, logins, token=bearer.credentials if bearer else "")
    else:
        credentials = Credentials(access, logins, cookie=cookie)
    if (bearer or cookie) and credentials.principal() is None:
        if not committer.failure:
            with suppress(Unavailable, TimeoutError):
                async with asyncio.timeout(_CATCH_UP):
                    await committer.refresh()  # Another node may have made it just now.
        if bearer and credentials.principal() is None:
            await attempts.slow_down(f"tokens from {address_of(request)}")
    return credentials


def address_of(request: Request) -> str:
    return request.client.host if request.client else ""


GivenCredentials = Annotated[Credentials, Depends(_credentials)]


def claim_slot(request: Request, use: Use, client: Principal) -> None:
    """Counts the request's connection against the limits, as this client's."""
    try:
        request.state.slot.claim(use, client.name)
    except Unavailable as refusal:
        raise HTTPException(503, str(refusal), {"Connection": "close"}) from None


def _with_role(*roles: Role) -> Callable[..., Awaitable[Principal]]:
    async def check(
        request: Request, credentials: GivenCredentials, refused: Given[RefusedWrites]
    ) -> Principal:
        # A subscriber's only POST is a FHIR search, which changes nothing.
        is_write = request.method != "GET" and roles != ("subscribe",)
        try:
            if credentials.cookie and is_write:
                _require_writing_login(request, credentials)
            client = credentials.require(*roles)
        except HTTPException as refusal:
            if is_write:
                caller = credentials.principal()
                refused.note(request, caller.name if caller else "", refusal.detail)
            raise
        # Operators share the publishers' quota, as they must be able to see why a broker is full.
        claim_slot(request, "reader" if "subscribe" in roles else "publisher", client)
        if is_write and (keyed := request.scope.get("keyed_request")):
            await keyed.begin(client.name)  # It stops a repeat: see web/idempotency.py.
        return client

    return check


def _require_writing_login(request: Request, credentials: Credentials) -> None:
    credentials.require(*EVERY_ROLE)
    if not credentials.may_write():
        # A screen that is left logged in must not be a way to report.
        raise HTTPException(401, "this login can only read; log in again to write", _CHALLENGE)
    given = request.headers.get("x-csrf-token", "")
    if not compare_digest(given.encode(), cookies.csrf_token(credentials.cookie).encode()):
        raise HTTPException(403, "send the csrf_token of GET /board/session as X-CSRF-Token")


Publisher = Annotated[Principal, Depends(_with_role("publish"))]
Reader = Annotated[Principal, Depends(_with_role("subscribe"))]
Admin = Annotated[Principal, Depends(_with_role("admin"))]
Manager = Annotated[Principal, Depends(_with_role("admin", "manage"))]
AdminOrReader = Annotated[Principal, Depends(_with_role("admin", "subscribe"))]
Updater = Annotated[Principal, Depends(_with_role("publish", "coordinate"))]
Coordinator = Annotated[Principal, Depends(_with_role("coordinate"))]
Auditor = Annotated[Principal, Depends(_with_role("admin", "coordinate"))]
AnyRole = Annotated[Principal, Depends(_with_role(*EVERY_ROLE))]
RegistryReader = Annotated[Principal, Depends(_with_role("admin", "coordinate", "subscribe"))]


async def _unbounded(request: Request, client: Admin, refused: Given[RefusedWrites]) -> Principal:
    if client.facilities is not None:
        problem = f"this covers every facility, and {client.name} may not see all"
        if request.method != "GET":
            refused.note(request, client.name, problem)
        raise HTTPException(403, problem)
    return client


FullAdmin = Annotated[Principal, Depends(_unbounded)]


class BrowserGuard:
    """Stops other sites' pages from using a visitor's browser to reach the broker."""

    def __init__(
        self,
        app: ASGIApp,
        config: Config,
        access: Access,
        errors: Callable[[str], Callable[[int, str], ASGIApp]],
    ) -> None:
        self._app, self._config, self._access, self._errors = app, config, access, errors

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        async def send_with_headers(message: Message) -> None:
            if message["type"] == "http.response.start":
                headers = MutableHeaders(scope=message)
                for name, value in _HEADERS.items():
                    headers.setdefault(name, value)
            await send(message)

        app = self._app
        if scope["path"] not in _PROBES and (problem := self._problem(scope)):
            app = self._errors(scope["path"])(403, problem)
        await app(scope, receive, send_with_headers)

    def _problem(self, scope: Scope) -> str:
        headers = Headers(scope=scope)
        host = headers.get("host", "").lower()
        if not self._is_our_name(host):
            return "the Host header is not one of this broker's names; add it to http_hosts"
        origin, site = headers.get("origin"), headers.get("sec-fetch-site")
        foreign = site in ("cross-site", "same-site")
        if origin is not None and site != "same-origin":
            foreign |= not self._is_our_origin(origin.lower(), host)
        follows_a_link = scope["method"] == "GET" and headers.get("sec-fetch-dest") == "document"
        if foreign and not follows_a_link:
            return "cross-site requests are refused"
        return ""

    def _is_our_origin(self, origin: str, host: str) -> bool:
        public_url = self._config.public_url
        if public_url and origin == origin_of(public_url):
            return True  # The proxy may have put our own address in the Host header.
        return origin.partition("://")[2] == host

    def _is_our_name(self, host: str) -> bool:
        config = self._config
        if not self._access.is_open and not config.http_hosts:
            return True  # A page that rebinds its own name to our address has no token.
        try:
            name = urlsplit(f"//{host}").hostname or ""
            names = ("localhost", config.host, *config.http_hosts)
            if name == urlsplit(config.public_url).hostname:
                return True
            if name in (each.lower() for each in names):
                return True
            address = ip_address(name)
        except ValueError:
            return False
        return address.is_loopback or config.allow_anonymous or not self._access.is_open
