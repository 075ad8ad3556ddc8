"""A search by POST, whose parameters may be in the body as well as in the URL."""

import asyncio
from collections.abc import Callable, Coroutine
from email.message import Message
from typing import Any
from urllib.parse import parse_qsl, urlencode

from fastapi import HTTPException, Request, Response
from fastapi.routing import APIRoute
from starlette.requests import ClientDisconnect

from broker.config.settings import Config
from broker.errors import ApplicationError, TooLarge, quoted
from broker.formats.common.unpacking import unpacked
from broker.web.openapi import FORM

MAX_FORM_SIZE = 16 * 1024  # The link to the next page repeats the form, and must fit in a URL.


class FormRoute(APIRoute):
    """Adds the form to the query, so that the route reads its parameters as a GET does."""

    def get_route_handler(self) -> Callable[[Request], Coroutine[Any, Any, Response]]:
        handle = super().get_route_handler()

        async def handle_form(request: Request) -> Response:
            query = urlencode([*request.query_params.multi_items(), *await _form(request)])
            return await handle(Request({**request.scope, "query_string": query.encode()}))

        return handle_form


async def _form(request: Request) -> list[tuple[str, str]]:
    body = await _body(request)
    if not body:
        return []
    header = Message()
    header["Content-Type"] = request.headers.get("content-type", FORM)
    if header.get_content_type() != FORM:
        raise HTTPException(415, f"the body is {quoted(header['Content-Type'])}; expected {FORM}")
    body = unpacked(body, MAX_FORM_SIZE, request.headers.get("content-encoding", ""))
    charset = header.get_content_charset("utf-8")
    try:
        text = body.decode(charset).removeprefix("\ufeff").strip()
        pairs = parse_qsl(text, keep_blank_values=True, encoding=charset, errors="strict")
        urlencode(pairs)  # A few codecs give text that no URL can hold.
    except (LookupError, ValueError):
        raise ApplicationError(
            f"the form cannot be read as {quoted(charset)}; send it as UTF-8"
        ) from None
    return pairs


async def _body(request: Request) -> bytes:
    body = bytearray()
    try:
        async with asyncio.timeout(request.app.state.collaborators[Config].limits.frame_timeout):
            async for chunk in request.stream():
                body += chunk
                if len(body) > MAX_FORM_SIZE:
                    raise TooLarge(f"the search is over {MAX_FORM_SIZE} bytes; send it in parts")
    except (TimeoutError, ClientDisconnect):
        raise ApplicationError(
            "the body did not arrive whole in time (limits.frame_timeout)"
        ) from None
    return bytes(body)
