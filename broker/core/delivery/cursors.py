"""Saves how far each delivery has come. That is done lazily, as losing it only repeats a push."""

from broker.core.clock import Clock
from broker.core.commit.committer import Committer
from broker.core.commit.store import Store
from broker.core.delivery.subscriber import Subscriber
from broker.core.delivery.subscriptions import Subscriptions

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
