"""SANER's pull: a scheduled search of a Source's Groups or MeasureReports."""

import asyncio

import httpx

from broker import network
from broker.errors import PeerError, Refusal, TooLarge
from broker.feeds.base import Feed
from broker.feeds.snapshots import Snapshot
from broker.formats.fhir import reader
from broker.formats.fhir.bundles import open_bundle
from broker.formats.fhir.resources import MEDIA_TYPE, Bundle
from broker.network.remote import HttpRemote, in_utf8

MAX_PAGES = 5000


class PullFeed(Feed):
    def set_up(self) -> None:
        self._remote = HttpRemote(self.settings, self.config.limits)
        self._is_broker = False  # An empty search cannot show this, so it is remembered.

    async def run(self) -> None:
        await self.repeat(self.settings.every, self._pull)

    async def _pull(self) -> None:
        """All pages or none: a facility's Groups may be on any of them, and replace it whole."""
        try:
            bodies, pages = await self._fetch()
        except httpx.InvalidURL as error:
            raise PeerError(f"{self.health.source}: cannot follow a URL: {error}") from None
        data = await asyncio.to_thread(b"\n".join, bodies)
        snapshot = Snapshot()
        await self.receive(
            data,
            self.health.source,
            read=lambda _, options: reader.parse(pages, options).reading,
            snapshot=snapshot,
        )
        self._is_broker |= snapshot.is_relayed
        if self._is_broker:
            await self.apply_snapshot(snapshot)

    async def _fetch(self) -> tuple[list[bytes], list[Bundle]]:
        source, limit = self.health.source, self.config.limits.message_size
        url, size = _search_url(self.settings.url), 0
        bodies: dict[httpx.URL, bytes] = {}
        pages: list[Bundle] = []
        while len(pages) < MAX_PAGES:
            response, body = await self._remote.call("GET", str(url), {"Accept": MEDIA_TYPE})
            bodies[url] = await asyncio.to_thread(in_utf8, response, body)
            if (size := size + len(bodies[url])) > limit:
                raise TooLarge(f"{source} sent over {limit} bytes in all (limits.message_size)")
            try:
                pages.append(await asyncio.to_thread(open_bundle, bodies[url]))
            except Refusal as refusal:
                raise PeerError(f"{source}, page {len(bodies)}: {refusal}") from None
            if not pages[-1].next:
                return list(bodies.values()), pages
            if (url := _next_url(url, pages[-1].next)) in bodies:
                raise PeerError(f"{source}: page {len(pages)} leads back to an earlier one")
        raise TooLarge(f"{source} has over {MAX_PAGES} pages; ask for more in each with _count")


def _search_url(configured: str) -> httpx.URL:
    """The setting is either a search URL, or the server's base URL."""
    url = httpx.URL(configured)
    path = url.path.rstrip("/")
    if path.endswith(("/Group", "/MeasureReport")):
        return url
    return url.copy_with(path=f"{path}/Group")


def _next_url(url: httpx.URL, link: str) -> httpx.URL:
    """The next page's URL. It must be on the configured server, as our token is sent to it."""
    try:
        target = url.join(link)
    except ValueError as error:
        raise httpx.InvalidURL(str(error)) from None
    if (target.scheme, target.host, target.port) != (url.scheme, url.host, url.port):
        safe_url = network.shown_url(str(target))[:200]
        raise PeerError(f"the next page is at {safe_url}, which is not the configured server")
    return target.copy_with(userinfo=url.userinfo)
