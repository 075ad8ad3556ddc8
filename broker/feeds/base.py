"""What all feeds share: a lease, their health, a schedule and the way in."""

import asyncio
from abc import ABC, abstractmethod
from collections.abc import Awaitable, Callable
from datetime import datetime

from broker import network
from broker.config import settings
from broker.core.delivery.schedules import Schedule
from broker.core.facilities.intake import Receipt
from broker.core.hub import Hub
from broker.core.unattended import FeedHealth
from broker.errors import BrokerError, Refusal
from broker.formats import inputs
from broker.formats.context import Options
from broker.model.reading import ParsedInput


class Task(ABC):
    """Work that runs unattended on one node at a time, with its health on show."""

    def __init__(self, hub: Hub, health: FeedHealth) -> None:
        self.hub = hub
        self.health = health

    def start(self) -> None:
        self.hub.feeds[self.health.name] = self.health
        self.hub.leases.want(f"feed:{self.health.name}", self._run)

    @abstractmethod
    async def run(self) -> None:
        """Runs until it is cancelled."""

    async def repeat(self, schedule: Schedule, turn: Callable[[], Awaitable[None]]) -> None:
        """Takes a turn now, and then on the schedule. A turn that raises has failed."""
        due = asyncio.Event()

        async def ring() -> None:
            due.set()

        end = self.hub.clock.every(schedule, ring)
        try:
            while True:
                try:
                    await turn()
                except BrokerError as error:
                    self.health.fail(str(error))
                await due.wait()
                due.clear()
        finally:
            end()

    async def _run(self) -> None:
        self.health.state = "starting"
        try:
            await self.run()
        except asyncio.CancelledError:
            self.health.state = "standby"
            raise
        except Exception:
            self.health.fail("the broker failed on this feed; its log has the cause")
            raise


class Feed(Task):
    def __init__(self, hub: Hub, feed: settings.FeedSettings) -> None:
        source = str(feed.path) if feed.type == "folder" else network.shown_url(feed.url)
        super().__init__(hub, FeedHealth(feed.name, feed.type, source))
        self.settings = feed

    async def take(
        self,
        data: bytes,
        origin: str,
        written: datetime | None = None,
        read: Callable[[bytes, Options], ParsedInput] = inputs.read,
        charset: str = "",
    ) -> Receipt:
        """Ingests a report, and records how that went. Raises Refusal if none of it was read."""
        try:
            receipt = await self.hub.ingest(data, self.settings, read, written, charset=charset)
        except Refusal as refusal:
            self._note(data, origin, str(refusal), "")
            raise
        # A feed has no sender to tell, so its warnings go into the record.
        self._note(data, origin, receipt.reason, "; ".join(map(str, receipt.warnings[:5])))
        return receipt

    def _note(self, data: bytes, origin: str, refusal: str, warnings: str) -> None:
        feed = self.settings
        self.hub.recorder.add(
            "in",
            origin,
            data,
            "refused" if refusal else "accepted",
            client=feed.name,
            type=f"{feed.type} feed",
            reason=refusal or warnings,
        )
        if refusal:
            self.health.fail(f"{origin}: {refusal}")
        else:
            self.health.reports += 1
            self.health.succeed()
