"""A subscription that has not ended, with everything that delivery needs at hand."""

import asyncio
import time
from typing import TYPE_CHECKING

from msgspec.structs import replace

from broker.config.settings import Client, Config, OnChange
from broker.core.commit.changes import ConnectionState, SavedDelivery, Subscription
from broker.core.delivery.state import Ids, Progress
from broker.formats.hl7v2.header import application_name
from broker.formats.hl7v2.sender import Sender
from broker.formats.hl7v2.z08.rtb import Envelope
from broker.outputs.rtb_bodies import UNLIMITED, Budget, Composer, Part

if TYPE_CHECKING:
    from broker.core.delivery.channel import Channel


class Subscriber:
    def __init__(self, subscription: Subscription, composer: Composer) -> None:
        self.subscription = subscription
        self.id = subscription.id
        self.progress = Progress()
        self.channel: Channel | None = None
        self.deferred = False
        self.seen = time.time()
        self.last_delivery: float | None = None
        self.last_error = ""
        self.last_error_at: float | None = None
        # The last message that went unconfirmed: its control id, header and part.
        self.unconfirmed: tuple[str, bytes, Part] | None = None
        self.last_control_id = ""
        self.rejections = 0  # In a row.
        self.retry: asyncio.TimerHandle | None = None
        self._composer = composer

    def configure(self, client: Client | None, config: Config, sender: Sender) -> None:
        """Applies the client's settings. With no client, the subscription is suspended."""
        query = self.subscription.query
        allowed = client and client.application in ("", application_name(query.header))
        self.client = client if client and allowed and "subscribe" in client.roles else None
        self.scope = replace(self.subscription.scope, bounds=client.facilities if client else ())
        self.schedule = float(query.every) if query.every else config.push.every
        self.on_change: OnChange = (client and client.on_change) or config.push.on_change
        self.acknowledges = bool(client and client.acknowledges)
        charset = client.charset if client else ""
        self.envelope = self.answer_envelope = Envelope(sender, query, charset=charset)
        if client and not client.msa:
            self.envelope = Envelope(sender, query, msa=False, charset=charset)
            if client.ack_first:  # Otherwise the first RTB is the reply, which is matched by MSA.
                self.answer_envelope = self.envelope
        self.budget = self._budget(config.push.max_message)
        self.unconfirmed = None

    def select(self, cursor: int | None, full: bool) -> Ids:
        return self._composer.select(self.scope, cursor, full)

    def part(self, ids: Ids, position: int) -> Part:
        return self._composer.part(self.scope, ids, position, self.budget)

    def fail(self, error: str) -> None:
        self.last_error, self.last_error_at = error[:1000], time.time()

    @property
    def is_dialled(self) -> bool:
        return bool(self.client and self.client.endpoint)

    @property
    def state(self) -> ConnectionState:
        if self.client is None:
            return "suspended"
        if self.channel is None:
            return "detached"
        if self.channel.trouble:
            return "unreachable"
        return "deferred" if self.deferred else "attached"

    def standing(self, revision: int) -> SavedDelivery:
        debt = self.progress.outstanding()
        return SavedDelivery(
            id=self.id,
            revision=self.subscription.revision,
            state=self.state,
            seen=time.time() if self.channel else self.seen,
            cursor=revision if debt.cursor is None else debt.cursor,
            full=debt.full,
            owed_since=None if self.deferred else debt.since,
            last_delivery=self.last_delivery,
            last_error=self.last_error,
            last_error_at=self.last_error_at,
            bounds=self.scope.bounds,
        )

    def resume(self, saved: SavedDelivery) -> None:
        """Carries on from before a restart."""
        debt = self.progress.debt
        debt.cursor, debt.since = saved.cursor, saved.owed_since
        debt.full = saved.full or saved.bounds != self.scope.bounds
        self.progress.due = debt.full or self.on_change != "off"
        self.seen, self.last_delivery = saved.seen, saved.last_delivery
        self.last_error, self.last_error_at = saved.last_error, saved.last_error_at

    def _budget(self, max_message: int) -> Budget:
        header, limit = self.answer_envelope, self.subscription.query.limit
        # Rounded, so that subscribers whose headers differ a little still share their bodies.
        size = max_message - -(-header.length // 512) * 512
        quantity = {limit.unit: limit.quantity} if limit else {}
        return Budget(
            size=min(size, quantity.get("CH", UNLIMITED) - header.length),
            facilities=quantity.get("RD", UNLIMITED),
            lines=quantity["LI"] - header.segments if "LI" in quantity else UNLIMITED,
            charset=header.charset,
            relay=self.subscription.query.relay,
        )
