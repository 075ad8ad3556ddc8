"""Who may call what over HTTP."""

from collections.abc import Awaitable, Callable
from dataclasses import dataclass
from ipaddress import ip_address
from typing import Annotated
from urllib.parse import urlsplit

from fastapi import Depends, HTTPException, Request
from fastapi.security import HTTPAuthorizationCredentials, HTTPBearer
from starlette.datastructures import Headers, MutableHeaders
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from broker.config.settings import Client, Config, Role
from broker.core.access import Access
from broker.errors import Unavailable
from broker.network.room import Use
from broker.web.auth import cookies
from broker.web.given import Given
from broker.web.proxies import origin_of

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
    """What a request shows. A stream asks again whose they are, as clients can be reloaded."""

    token: str = ""
    cookie: str = ""

    def client(self, access: Access) -> Client | None:
        if self.cookie and not self.token and not access.is_open:
            return cookies.holder(self.cookie, access)
        return access.by_token(self.token)

    def require(self, access: Access, *roles: Role) -> Client:
        """The caller, if it has any of these roles."""
        client = self.client(access)
        if client is None:
            problem = _NO_TOKEN
            if self.token:
                problem = "the token is not known"
            elif self.cookie:
                problem = "the login has ended"
            raise HTTPException(401, problem, {"WWW-Authenticate": "Bearer"})
        if client.roles.isdisjoint(roles):
            wanted = " or ".join(roles)
            raise HTTPException(403, f"client {client.name} does not have the {wanted} role")
        return client


async def _credentials(request: Request, config: Given[Config], bearer: _Bearer) -> Credentials:
    cookie = request.cookies.get(cookies.name(config), "")
    return Credentials(bearer.credentials if bearer else "", cookie)


Shown = Annotated[Credentials, Depends(_credentials)]


def claim_seat(request: Request, use: Use, client: Client) -> None:
    """Counts the request's connection against the limits, as this client's."""
    try:
        request.state.seat.claim(use, client.name)
    except Unavailable as refusal:
        raise HTTPException(503, str(refusal), {"Connection": "close"}) from None


def _with_role(
    *roles: Role, may_write: bool = False
) -> Callable[[Request, Access, Credentials], Awaitable[Client]]:
    async def check(request: Request, access: Given[Access], shown: Shown) -> Client:
        if "publish" in roles or may_write:
            # A screen that is left logged in must not be a way to report.
            shown = Credentials(shown.token)
        client = shown.require(access, *roles)
        # Operators share the publishers' room, as they must be able to see why a broker is full.
        claim_seat(request, "reader" if "subscribe" in roles else "publisher", client)
        return client

    return check


Publisher = Annotated[Client, Depends(_with_role("publish"))]
Reader = Annotated[Client, Depends(_with_role("subscribe"))]
Admin = Annotated[Client, Depends(_with_role("admin"))]
Updater = Annotated[Client, Depends(_with_role("publish", "coordinate"))]
Registrar = Annotated[Client, Depends(_with_role("admin", may_write=True))]
Coordinator = Annotated[Client, Depends(_with_role("coordinate", may_write=True))]
Auditor = Annotated[Client, Depends(_with_role("admin", "coordinate"))]
RegistryReader = Annotated[Client, Depends(_with_role("admin", "coordinate", "subscribe"))]


async def _unbounded(client: Admin) -> Client:
    if client.facilities is not None:
        raise HTTPException(403, f"this covers every facility, and {client.name} may not see all")
    return client


FullAdmin = Annotated[Client, Depends(_unbounded)]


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
