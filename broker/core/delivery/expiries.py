"""What the passing of time does to subscriptions: deferred starts, and the two kinds of expiry."""

from broker import logs
from broker.core.clock import Clock
from broker.core.commit.changes import Changes
from broker.core.commit.committer import Committer
from broker.core.commit.leases import HOUSEKEEPING, Leases
from broker.core.commit.store import Store
from broker.core.delivery.cursors import HEARTBEAT
from broker.core.delivery.requests import SubscriptionRequests
from broker.core.delivery.subscriber import Subscriber
from broker.core.delivery.subscriptions import Subscriptions
from broker.core.scheduler import Scheduler


class Expiries:
    def __init__(
        self,
        detached_for: float,
        subscriptions: Subscriptions,
        requests: SubscriptionRequests,
        store: Store,
        committer: Committer,
        leases: Leases,
        clock: Clock,
    ) -> None:
        self._detached_for = detached_for
        self._subscriptions, self._requests, self._store = subscriptions, requests, store
        self._committer, self._leases, self._clock = committer, leases, clock

    def schedule(self, scheduler: Scheduler) -> None:
        scheduler.every(0.5, self.keep_times)
        scheduler.every(min(self._detached_for / 4, HEARTBEAT), self.expire_detached)

    async def keep_times(self) -> None:
        now, expired = self._clock.now(), []
        for subscriber in self._subscriptions.timed:
            query = subscriber.subscription.query
            if query.expires and query.expires <= now:
                expired.append(subscriber)
                subscriber.detach()
            elif subscriber.state.is_deferred and query.starts and query.starts <= now:
                subscriber.state.start_time_reached()
                subscriber.wake()
        await self._expire(expired, "its expiry time passed")

    async def expire_detached(self) -> None:
        now = self._clock.time()
        subscribers = self._subscriptions.active.values()
        for subscriber in subscribers:
            if subscriber.channel:
                subscriber.state.seen_at(now)

        def is_abandoned(subscriber: Subscriber) -> bool:
            is_away = not (subscriber.channel or subscriber.is_dialled)
            return is_away and subscriber.state.seen < now - self._detached_for

        abandoned = list(filter(is_abandoned, subscribers))
        if abandoned and self._store.shared and self._leases.holds(HOUSEKEEPING):
            seen = {saved.id: saved.seen for saved in await self._store.deliveries()}
            for subscriber in abandoned:  # It may be attached to another node.
                subscriber.state.seen_at(seen.get(subscriber.id, 0))
        await self._expire(list(filter(is_abandoned, abandoned)), "it stayed detached too long")

    async def _expire(self, subscribers: list[Subscriber], reason: str) -> None:
        if not (subscribers and self._leases.holds(HOUSEKEEPING)):
            return

        def end(batch: Changes) -> list[str]:
            # One whose QSB has come again meanwhile is left alone.
            same = (s.id for s in subscribers if self._subscriptions.active.get(s.id) is s)
            ids = [id for id in same if id not in batch.subscriptions]
            return [id for id in ids if self._requests.end(batch, id)]

        for id in await self._committer.submit(end):
            logs.info("subscription.expired", subscription=id, reason=reason)
