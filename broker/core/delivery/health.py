"""The state of each subscription's delivery, wherever in a cluster it is attached."""

from msgspec.structs import replace

from broker.core.clock import Clock
from broker.core.commit.committer import Committer
from broker.core.commit.store import Store
from broker.core.delivery.cursors import HEARTBEAT
from broker.core.delivery.subscriber import Subscriber
from broker.core.delivery.subscriptions import Subscriptions
from broker.rules.subscription import SavedDelivery


class DeliveryHealth:
    def __init__(
        self, subscriptions: Subscriptions, store: Store, committer: Committer, clock: Clock
    ) -> None:
        self._subscriptions, self._store = subscriptions, store
        self._committer, self._clock = committer, clock

    async def of_all(self) -> list[tuple[Subscriber, SavedDelivery]]:
        """In the order of their ids."""
        saved = {}
        if self._store.shared:
            saved = {each.id: each for each in await self._store.deliveries()}
        self._subscriptions.announce()
        active = sorted(self._subscriptions.active.items())
        return [(subscriber, self._of(subscriber, saved.get(id))) for id, subscriber in active]

    def _of(self, subscriber: Subscriber, saved: SavedDelivery | None) -> SavedDelivery:
        now = self._clock.time()
        if subscriber.channel or not saved or saved.revision != subscriber.subscription.revision:
            return subscriber.snapshot(self._committer.revision, now)
        if now - saved.seen > 2 * HEARTBEAT and saved.state != "suspended":
            return replace(saved, state="detached")  # The node that had it is gone.
        return saved
