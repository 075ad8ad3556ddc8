"""An HTTP poll, with conditional requests."""

import hashlib
from dataclasses import dataclass
from datetime import datetime, timedelta

import httpx

from broker.errors import Code, Refusal
from broker.feeds.base import Feed
from broker.feeds.snapshots import Snapshot
from broker.network.remote import HttpRemote, header_time, server_time
from broker.rules.reading import Receipt

_CONDITIONS = {"ETag": "If-None-Match", "Last-Modified": "If-Modified-Since"}
# Last-Modified has whole seconds, and a server may stamp Date a moment after it read the page.
_SETTLED = timedelta(seconds=2)


@dataclass
class _Page:
    """One version of the page. It is replaced when a fetch gives other bytes."""

    digest: bytes
    modified: datetime | None  # Its Last-Modified when it was first fetched.
    written: datetime | None  # When it was stated, if we can tell.
    fetched: datetime
    is_accepted: bool = False


class PollFeed(Feed):
    def set_up(self) -> None:
        self._remote = HttpRemote(self.settings, self.config.limits)
        self._conditions: dict[str, str] = {}
        self._page: _Page | None = None
        # Only a broker's page is known to list every hospital each time.
        self._is_broker = httpx.URL(self.settings.url).path.endswith("/api/have")

    async def run(self) -> None:
        self._conditions, self._page = {}, None  # Another node may have polled meanwhile.
        await self.repeat(self.settings.every, self._poll)

    async def _poll(self) -> None:
        response, body = await self._remote.call("GET", self.settings.url, self._conditions)
        if response.status_code == 304:
            self.succeed()
            return
        self._conditions = {}
        charset = response.charset_encoding or ""
        digest = hashlib.sha256(body).digest() + charset.encode()
        if self._page is None or self._page.digest != digest:
            modified = header_time(response, "Last-Modified")
            self._page = _Page(digest, modified, self._written_at(response), self.clock.now())
        page = self._page
        if page.is_accepted:  # The same content says nothing new, whatever its headers claim.
            self.health.reports += 1
            self.succeed()
        else:
            receipt = await self._receive_page(body, page.written, charset)
            page.is_accepted, page.fetched = not receipt.refused, self.clock.now()
        # After a refusal we ask unconditionally, or a 304 would hide the refusal for good.
        if page.is_accepted:
            self._conditions = _conditions(response)

    async def _receive_page(self, body: bytes, written: datetime | None, charset: str) -> Receipt:
        snapshot = Snapshot()
        try:
            receipt = await self.receive(
                body, self.health.source, written, charset=charset, snapshot=snapshot
            )
        except Refusal as refusal:
            # A broker with nothing in scope gives a report with no facility, which is refused.
            if self._is_broker and refusal.code is Code.REQUIRED_FIELD_MISSING:
                await self.apply_snapshot(snapshot)
            raise
        if self._is_broker:
            await self.apply_snapshot(snapshot)
        return receipt

    def _written_at(self, response: httpx.Response) -> datetime | None:
        modified, before = header_time(response, "Last-Modified"), self._page
        # A page that is made for each request is stamped with the time of the request.
        if modified is None or _is_just_modified(response):
            return None
        if before is None or (before.modified and modified < before.modified):
            return modified
        return max(modified, before.fetched)  # It cannot be older than the last version.


def _is_just_modified(response: httpx.Response) -> bool:
    modified = header_time(response, "Last-Modified")
    return modified is not None and server_time(response) - modified < _SETTLED


def _conditions(response: httpx.Response) -> dict[str, str]:
    # A page that is this new could change again with the same Last-Modified, and the same ETag.
    if _is_just_modified(response):
        return {}
    sent = {ask: response.headers.get(given, "") for given, ask in _CONDITIONS.items()}
    return {ask: value for ask, value in sent.items() if value and value.isascii()}
