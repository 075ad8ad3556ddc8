"""What balancers and reverse proxies need of us: HEAD, and links under `public_url`."""

from urllib.parse import urlsplit

from starlette.datastructures import MutableHeaders
from starlette.types import ASGIApp, Message, Receive, Scope, Send

WAS_HEAD = "was_head"  # A key of the request's scope.


def origin_of(url: str) -> str:
    """The URL's origin, as a browser writes it."""
    parts = urlsplit(url.lower())
    default_port = {"http": ":80", "https": ":443"}.get(parts.scheme, "")
    return f"{parts.scheme}://{parts.netloc.removesuffix(default_port)}"


class HeadAsGet:
    """Answers HEAD wherever GET is answered. The server leaves out the body."""

    def __init__(self, app: ASGIApp) -> None:
        self._app = app

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        if scope["method"] == "HEAD":
            scope = {**scope, "method": "GET", WAS_HEAD: True}
        await self._app(scope, receive, send)


class PublicRedirects:
    """Moves the router's redirects, which it builds from the Host header, under `public_url`."""

    def __init__(self, app: ASGIApp, public_url: str) -> None:
        self._app, self._public_url = app, public_url

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        async def send_with_public_location(message: Message) -> None:
            if message["type"] == "http.response.start" and message["status"] == 307:
                headers = MutableHeaders(scope=message)
                target = urlsplit(headers["location"])._replace(scheme="", netloc="")
                headers["location"] = self._public_url + target.geturl()
            await send(message)

        await self._app(scope, receive, send_with_public_location)
