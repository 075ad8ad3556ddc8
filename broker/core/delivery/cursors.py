"""The saved state of each delivery: its cursor, its health, and when it was last attached.

It is saved lazily, as losing it only repeats a push. In a cluster, it is also how one node learns
of a subscriber that is attached to another.
"""

from collections.abc import Iterable

from msgspec.structs import replace

from broker.core.clock import Clock
from broker.core.commit.committer import Committer
from broker.core.commit.store import Store
from broker.core.delivery.subscriber import Subscriber
from broker.core.delivery.subscriptions import Subscriptions
from broker.rules.subscription import SavedDelivery

HEARTBEAT = 30.0  # The longest between two saves for a subscription that is attached.
_CHUNK = 500  # Subscriptions in one write, so that the loop is never held for long.


class Cursors:
    def __init__(
        self, subscriptions: Subscriptions, store: Store, committer: Committer, clock: Clock
    ) -> None:
        self._subscriptions, self._store = subscriptions, store
        self._committer, self._clock = committer, clock

    async def load(self) -> None:
        for saved in await self._store.deliveries():
            subscriber = self._subscriptions.active.get(saved.id)
            if subscriber and subscriber.subscription.revision == saved.revision:
                subscriber.resume(saved)

    async def save(self) -> None:
        unsaved = [s for s in self._subscriptions.active.values() if s.state.is_unsaved]
        for start in range(0, len(unsaved), _CHUNK):
            await self._save(unsaved[start : start + _CHUNK])

    async def health(self) -> list[tuple[Subscriber, SavedDelivery]]:
        """The state of every delivery, whichever node it is attached to, in the order of ids."""
        saved = await self._of_other_nodes()
        self._subscriptions.announce()
        active = sorted(self._subscriptions.active.items())
        return [(each, self._health_of(each, saved.get(id))) for id, each in active]

    async def away_for(self, seconds: float, among: Iterable[Subscriber]) -> list[Subscriber]:
        """Those that connect to us, and have been attached to no node for so long."""
        since = self._clock.time() - seconds

        def is_away(each: Subscriber) -> bool:
            is_detached = not (each.channel or each.is_dialled)
            return is_detached and each.state.seen < since

        away = list(filter(is_away, among))
        saved = await self._of_other_nodes() if away else {}
        for subscriber in away:
            if subscriber.id in saved:
                subscriber.state.seen_at(saved[subscriber.id].seen)
        return list(filter(is_away, away))

    async def _of_other_nodes(self) -> dict[str, SavedDelivery]:
        if not self._store.shared:
            return {}
        return {saved.id: saved for saved in await self._store.deliveries()}

    def _health_of(self, subscriber: Subscriber, saved: SavedDelivery | None) -> SavedDelivery:
        now = self._clock.time()
        if subscriber.channel or not saved or saved.revision != subscriber.subscription.revision:
            return subscriber.snapshot(self._committer.revision, now)
        if now - saved.seen > 2 * HEARTBEAT and saved.state != "suspended":
            return replace(saved, state="detached")  # The node that had it is gone.
        return saved

    async def _save(self, subscribers: list[Subscriber]) -> None:
        self._subscriptions.announce()  # Or a cursor would pass over a change that is still owed.
        for subscriber in subscribers:
            subscriber.state.saving()
        ours = list(filter(self._is_ours_to_save, subscribers))
        revision, now = self._committer.revision, self._clock.time()
        try:
            await self._store.save_deliveries([each.snapshot(revision, now) for each in ours])
        except BaseException:
            for subscriber in ours:
                subscriber.state.save_failed()
            raise

    def _is_ours_to_save(self, subscriber: Subscriber) -> bool:
        is_elsewhere = self._store.shared and subscriber.is_dialled and not subscriber.channel
        return self._subscriptions.active.get(subscriber.id) is subscriber and not is_elsewhere
