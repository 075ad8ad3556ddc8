"""What the passing of time does to subscriptions: deferred starts, and the two kinds of expiry."""

from broker import logs
from broker.core.clock import Clock
from broker.core.commit.changes import Changes
from broker.core.commit.committer import Committer
from broker.core.commit.leases import Leases
from broker.core.delivery.cursors import HEARTBEAT, Cursors
from broker.core.delivery.requests import SubscriptionRequests
from broker.core.delivery.subscriber import Subscriber
from broker.core.delivery.subscriptions import Subscriptions
from broker.core.scheduler import Scheduler
from broker.rules.subscription import EXPIRED


class Expiries:
    def __init__(
        self,
        detached_for: float,
        subscriptions: Subscriptions,
        requests: SubscriptionRequests,
        cursors: Cursors,
        committer: Committer,
        clock: Clock,
    ) -> None:
        self._detached_for = detached_for
        self._subscriptions, self._requests, self._cursors = subscriptions, requests, cursors
        self._committer, self._clock = committer, clock

    def schedule(self, scheduler: Scheduler, leases: Leases) -> None:
        """Each node looks after its own subscribers, and one node ends the subscriptions."""
        heartbeat = min(self._detached_for / 4, HEARTBEAT)
        scheduler.every(0.5, self._start_and_stop_pushes)
        scheduler.every(0.5, leases.housekeeping(self.expire_timed))
        scheduler.every(heartbeat, self._note_attached)
        scheduler.every(heartbeat, leases.housekeeping(self.expire_detached))

    async def _start_and_stop_pushes(self) -> None:
        now = self._clock.now()
        for subscriber in self._subscriptions.timed:
            starts = subscriber.subscription.query.starts
            if self._has_expired(subscriber):
                self._subscriptions.send_last(subscriber, EXPIRED)
            elif subscriber.state.is_deferred and starts and starts <= now:
                subscriber.state.start_time_reached()
                subscriber.wake()

    async def expire_timed(self) -> None:
        expired = list(filter(self._has_expired, self._subscriptions.timed))
        await self._expire(expired, "its expiry time passed")

    def _has_expired(self, subscriber: Subscriber) -> bool:
        expires = subscriber.subscription.query.expires
        return expires is not None and expires <= self._clock.now()

    async def _note_attached(self) -> None:
        now = self._clock.time()
        for subscriber in self._subscriptions.active.values():
            if subscriber.channel:
                subscriber.state.seen_at(now)

    async def expire_detached(self) -> None:
        active = self._subscriptions.active.values()
        abandoned = await self._cursors.away_for(self._detached_for, active)
        await self._expire(abandoned, "it stayed detached too long")

    async def _expire(self, subscribers: list[Subscriber], reason: str) -> None:
        if not subscribers:
            return

        def end(batch: Changes) -> list[str]:
            # One whose QSB has come again meanwhile is left alone.
            same = (s.id for s in subscribers if self._subscriptions.active.get(s.id) is s)
            ids = [id for id in same if id not in batch.subscriptions]
            return [id for id in ids if self._requests.end(batch, id, why=EXPIRED)]

        for id in await self._committer.submit(end):
            logs.info("subscription.expired", subscription=id, reason=reason)
