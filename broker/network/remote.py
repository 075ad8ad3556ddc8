"""Calls to a configured HTTP server, within the broker's limits."""

import asyncio
import re
import time
from collections.abc import AsyncIterator, Mapping
from contextlib import asynccontextmanager, suppress
from datetime import UTC, datetime
from email.utils import parsedate_to_datetime

import httpx

from broker import network
from broker.config.settings import Limits, Remote
from broker.errors import PeerError, Refusal, TooLarge
from broker.formats.common import decoding
from broker.formats.common.unpacking import unpacked
from broker.network.proxies import http_proxy

MAX_RETRY_AFTER = 900.0  # Seconds. A server's mistake must not silence its hospitals for long.
_REFUSAL_BYTES = 2**20  # How much is read of the body of a refusal.
# These answers may blame one facility in what we sent, so the others may still get through.
_ABOUT_THE_CONTENT = (400, 403, 409, 413, 422)


class HttpFailure(PeerError):
    """The server answered, but not with success."""

    def __init__(self, reason: str, status: int, body: bytes) -> None:
        super().__init__(reason)
        self.status = status
        # A 410 is about the address, unless a broker says that it is about a retired facility.
        self.may_blame_content = status in _ABOUT_THE_CONTENT or (
            status == 410 and _names_facility(body)
        )


class HttpRemote:
    def __init__(self, remote: Remote, limits: Limits) -> None:
        self._tls = network.client_tls(remote.ca, remote.cert, remote.key)
        self._proxy = http_proxy(remote)
        self._headers = {"Accept-Encoding": "gzip"}
        if remote.token:
            self._headers["Authorization"] = f"Bearer {remote.token}"
        self._limits = limits
        self._paused_until, self._pause_reason = 0.0, ""

    async def call(
        self, method: str, url: str, headers: Mapping[str, str], content: bytes | None = None
    ) -> tuple[httpx.Response, bytes]:
        """The response and its body, for 2xx and 304. A redirect is a failure."""
        safe_url, limit = network.shown_url(url), self._limits.message_size
        body = bytearray()
        async with self._request(method, url, safe_url, headers, content) as response:
            if not response.is_success and response.status_code != 304:
                raise await self._failure(safe_url, response)
            # Raw, because httpx would unpack each chunk whole before we could count it.
            async for chunk in response.aiter_raw():
                body += chunk
                if len(body) > limit:
                    raise TooLarge(f"{safe_url} sent over {limit} bytes (limits.message_size)")
        # Gzip is recognised from the bytes, because servers often get this header wrong.
        is_deflated = response.headers.get("Content-Encoding", "").lower() == "deflate"
        coding = "deflate" if is_deflated else ""
        return response, await asyncio.to_thread(unpacked, bytes(body), limit, coding)

    async def post(self, url: str, headers: Mapping[str, str], content: bytes) -> None:
        """Returns on a 2xx, without reading the answer. Errors leave out the URL's path."""
        safe_url = network.origin(url)
        async with self._request("POST", url, safe_url, headers, content) as response:
            if not response.is_success:
                raise await self._failure(safe_url, response)

    @asynccontextmanager
    async def _request(
        self,
        method: str,
        url: str,
        safe_url: str,
        headers: Mapping[str, str],
        content: bytes | None,
    ) -> AsyncIterator[httpx.Response]:
        if time.monotonic() < self._paused_until:
            raise PeerError(self._pause_reason)
        try:
            async with (
                asyncio.timeout(self._limits.frame_timeout),
                httpx.AsyncClient(
                    verify=self._tls,
                    proxy=self._proxy,
                    trust_env=False,
                    timeout=httpx.Timeout(None, connect=self._limits.handshake_timeout),
                ) as client,
                client.stream(
                    method, url, headers={**self._headers, **headers}, content=content
                ) as response,
            ):
                yield response
        except (httpx.HTTPError, httpx.InvalidURL, TimeoutError) as error:
            route = " through the proxy" if self._proxy else ""
            raise PeerError(f"cannot reach {safe_url}{route}: {network.cause(error)}") from None

    async def _failure(self, safe_url: str, response: httpx.Response) -> PeerError:
        reason = f"{safe_url} answered {response.status_code}"
        pause = retry_after(response)
        if pause > 0:
            reason += f"; waiting {pause:.0f} s for its Retry-After"
            self._paused_until, self._pause_reason = time.monotonic() + pause, reason
        body = bytearray()
        if response.status_code == 410:
            async for chunk in response.aiter_raw():
                body += chunk
                if len(body) > _REFUSAL_BYTES:
                    break
            with suppress(Refusal):
                body[:] = unpacked(bytes(body), self._limits.message_size)
        return HttpFailure(reason, response.status_code, bytes(body))


def header_time(response: httpx.Response, name: str) -> datetime | None:
    try:
        moment = parsedate_to_datetime(response.headers.get(name, ""))
    except (ValueError, OverflowError):
        return None
    return moment if moment.tzinfo else moment.replace(tzinfo=UTC)


def server_time(response: httpx.Response) -> datetime:
    """The server's own time, against which its other time headers must be compared."""
    return header_time(response, "Date") or datetime.now(UTC)


def in_utf8(response: httpx.Response, body: bytes) -> bytes:
    """The body, whichever character set its Content-Type declares."""
    return decoding.as_utf8(body, response.charset_encoding or "")


def retry_after(response: httpx.Response) -> float:
    """The seconds that the server has asked us to wait, within our limit."""
    text, seconds = response.headers.get("Retry-After", "").strip(), 0.0
    if text.isascii() and text.isdigit():
        seconds = float(text)
    elif moment := header_time(response, "Retry-After"):
        seconds = (moment - server_time(response)).total_seconds()
    return min(seconds, MAX_RETRY_AFTER)


def _names_facility(body: bytes) -> bool:
    """A broker names what it refused in its receipt, or in the issues of an OperationOutcome."""
    return bool(re.search(rb'"refused"\s*:\s*\[\s*\{|"(diagnostics|text)"\s*:\s*"facility ', body))
