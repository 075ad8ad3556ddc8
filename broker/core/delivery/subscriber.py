"""A subscription that has not ended, with everything that delivery needs at hand."""

from collections.abc import Iterable
from typing import Protocol

from msgspec.structs import replace

from broker.config.settings import OnChange
from broker.core.delivery.heartbeats import Heartbeat
from broker.core.delivery.outputs import Ids, Recipient
from broker.core.delivery.state import DeliveryState, Push
from broker.core.facilities.current import Facilities
from broker.core.scheduler import Schedule
from broker.rules.subscription import SavedDelivery, Subscription


class AttachedChannel(Protocol):
    """The channel that a subscriber is attached to, as the rest of delivery uses it."""

    is_stopped: bool
    subscribing: str

    def wake(self, subscriber: "Subscriber", *, bulk: bool = False) -> None: ...

    def send_now(self, subscriber: "Subscriber") -> None: ...

    def remove(self, subscriber: "Subscriber") -> None: ...


class Subscriber:
    def __init__(
        self, subscription: Subscription, state: DeliveryState, facilities: Facilities
    ) -> None:
        self.subscription = subscription
        self.id = subscription.id
        self.state = state
        self.channel: AttachedChannel | None = None  # Only a channel sets this.
        self.heartbeat: Heartbeat | None = None
        self.has_last_message = False  # It has been given one, so it needs no other.
        self._facilities = facilities

    def configure(self, recipient: Recipient | None) -> None:
        """With no recipient, the subscription is suspended: it sees nothing and is sent nothing."""
        self.recipient = recipient
        self.schedule: Schedule = "off"
        self.on_change: OnChange = "off"
        bounds: tuple[str, ...] | None = ()
        if recipient:
            self.schedule, self.on_change = recipient.schedule, recipient.on_change
            bounds = recipient.bounds
        self.scope = replace(self.subscription.scope, bounds=bounds)
        self.state.configured(is_served=recipient is not None)

    @property
    def is_dialled(self) -> bool:
        return self.recipient is not None and bool(self.recipient.endpoint)

    def select(self, cursor: int | None, full: bool) -> Ids:
        return self._facilities.select(self.scope, cursor, full)

    def next_push(self) -> Push | None:
        if self.heartbeat:
            return self.heartbeat.next_push(self.select)
        return self.state.next_push(self.select)

    def picture_may_be_lost(self) -> None:
        if self.heartbeat:
            self.heartbeat.picture_may_be_lost()

    def prepare(self, ids: Ids, position: int) -> bool:
        """Does a little toward the next message of a push. Returns whether that is ready."""
        if self.recipient is None or self.recipient.prepare is None:
            return True
        return self.recipient.prepare(self.scope, ids, position)

    def wake(self, *, bulk: bool = False) -> None:
        if self.channel:
            self.channel.wake(self, bulk=bulk)

    def detach(self) -> None:
        if self.channel:
            self.channel.remove(self)

    def snapshot(self, revision: int, now: float) -> SavedDelivery:
        made_at = self.subscription.revision
        return self.state.snapshot(self.id, made_at, self.scope.bounds, revision, now)

    def resume(self, saved: SavedDelivery) -> None:
        self.state.resumed(saved, self.on_change, has_new_bounds=saved.bounds != self.scope.bounds)
        if saved.bounds != self.scope.bounds:
            before = replace(self.scope, bounds=saved.bounds)
            self.withhold(self._facilities.select(before, saved.cursor, True))
        self.withhold([id for id in saved.withheld if id in self._facilities.by_id])

    def withhold(self, held: Iterable[str]) -> None:
        """Of the facilities that it may hold, it will be told of those now outside its bounds.

        The dispatch view over MLLP needs no such word, because its next FULL replaces them.
        """
        if self.recipient and not self.recipient.has_heartbeat:
            self.state.facilities_withheld([id for id in held if not self.scope.allows(id)])
