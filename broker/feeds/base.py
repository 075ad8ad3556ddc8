"""The base of every feed: it passes reports to the inbox, and records how each one went."""

from collections.abc import Callable
from dataclasses import dataclass
from datetime import datetime

from broker import network
from broker.config import settings
from broker.core.access.principal import principal_of_feed
from broker.core.clock import Clock
from broker.core.commit.committer import Committer
from broker.core.commit.message_record import MessageRecord
from broker.core.commit.store import Store
from broker.core.facilities.current import Facilities
from broker.core.leased_tasks import FeedHealth, Task
from broker.core.scheduler import Scheduler
from broker.errors import Refusal, unquoted
from broker.feeds.snapshots import ScopeMarker, Snapshot
from broker.formats import inputs
from broker.formats.common.context import Options
from broker.formats.hl7v2.sender import Sender
from broker.inbox import Inbox
from broker.rules.reading import ParsedInput, Receipt


@dataclass(frozen=True)
class FeedContext:
    """What all feeds share."""

    config: settings.Config
    inbox: Inbox
    facilities: Facilities
    scope: ScopeMarker
    record: MessageRecord
    store: Store
    committer: Committer
    sender: Sender
    scheduler: Scheduler
    clock: Clock


class Feed(Task):
    """A subclass implements `run`, and hands what it fetches to `receive`."""

    def __init__(self, feed: settings.FeedSettings, context: FeedContext) -> None:
        source = str(feed.path) if feed.type == "folder" else network.shown_url(feed.url)
        super().__init__(
            feed, FeedHealth(feed.name, feed.type, source), context.scheduler, context.clock
        )
        self.settings, self.config, self.context = feed, context.config, context
        self._principal = principal_of_feed(feed)
        self.set_up()

    def set_up(self) -> None:
        """Runs once, before any feed has started. Raises ConfigError if this one cannot work."""

    async def receive(
        self,
        data: bytes,
        origin: str,
        written: datetime | None = None,
        read: Callable[[bytes, Options], ParsedInput] = inputs.read,
        charset: str = "",
        snapshot: Snapshot | None = None,
    ) -> Receipt:
        """Takes a report, and records how that went. Raises Refusal if none of it was read.

        If the report is part of a `snapshot`, its facilities are added to that.
        """
        parsed = ParsedInput()

        def read_and_keep(data: bytes, options: Options) -> ParsedInput:
            nonlocal parsed
            parsed = read(data, options)
            return parsed

        try:
            receipt = await self.context.inbox.receive(
                data, self._principal, read_and_keep, written, charset=charset
            )
        except Refusal as refusal:
            self._record_outcome(data, origin, str(refusal), "")
            raise
        # A feed has no sender to tell, so its warnings go into the record.
        self._record_outcome(
            data, origin, receipt.reason, "; ".join(map(str, receipt.warnings[:5]))
        )
        if snapshot:
            snapshot.add(parsed, receipt)
        return receipt

    async def apply_snapshot(self, snapshot: Snapshot) -> None:
        """The snapshot is whole, so whatever it does not list has left this feed's scope."""
        await self.context.scope.apply(self.settings, snapshot)

    def _record_outcome(self, data: bytes, origin: str, refusal: str, warnings: str) -> None:
        feed = self.settings
        self.context.record.add(
            "in",
            origin,
            data,
            "refused" if refusal else "accepted",
            client=feed.name,
            type=f"{feed.type} feed",
            reason=refusal or warnings,
        )
        if refusal:
            self.fail(f"{origin}: {unquoted(refusal)}")  # This goes to the log and into alerts.
        else:
            self.health.reports += 1
            self.succeed()
