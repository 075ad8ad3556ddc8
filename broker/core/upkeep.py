"""What the passing of time does: overdue facilities, deferred starts, expiry and retention."""

import asyncio
import time
from datetime import timedelta
from functools import partial
from itertools import islice
from typing import TYPE_CHECKING

from msgspec.structs import replace

from broker import logs
from broker.core import memory
from broker.core.clock import CLOCK_SKEW
from broker.core.commit.changes import Changes
from broker.core.delivery.subscriber import Subscriber

if TYPE_CHECKING:
    from broker.core.hub import Hub

HEARTBEAT = 30.0  # The longest between two saves of an attached subscription's standing.
_LEASE = "housekeeping"
_TICK = 0.5
_CHUNK = 100  # Facilities or subscriptions in one step, so that the loop is never held for long.


class Upkeep:
    def __init__(self, hub: "Hub") -> None:
        self._hub = hub
        self._detached_for = hub.config.push.detached_for

    def start(self) -> None:
        hub, every = self._hub, self._hub.clock.every
        hub.leases.want(_LEASE)
        hub.clock.on_jump(self.redate)
        every(_TICK, hub.committer.check_store)
        every(_TICK, self._keep_times)
        every(min(max(hub.config.overdue_after / 100, _TICK), 5), self._mark_overdue_if_ours)
        every(1.0, self.save)
        every(min(self._detached_for / 4, HEARTBEAT), self._expire_detached)
        every(5.0, self._release_memory)
        every(hub.config.retention.prune_every, self.prune)

    async def mark_overdue(self) -> None:
        """Brings every overdue flag up to date: both ways, as the setting may have changed."""
        hub = self._hub
        before = self._hub.time.now() - timedelta(seconds=hub.config.overdue_after)
        latest = hub.facilities.entries

        def flip(ids: list[str], batch: Changes) -> list[str]:
            entries = (batch.entries.get(id) or latest[id] for id in ids)
            wrong = [entry for entry in entries if entry.overdue != entry.is_overdue(before)]
            for entry in wrong:
                batch.put(replace(entry, overdue=not entry.overdue).rendered())
            return [entry.id for entry in wrong if not entry.overdue]

        due = iter([id for id, e in latest.items() if e.overdue != e.is_overdue(before)])
        while chunk := list(islice(due, _CHUNK)):
            for id in await hub.committer.submit(partial(flip, chunk)):
                logs.warning("facility.overdue", facility=id)

    async def redate(self, jump: float = 0) -> None:
        """Brings back each time that a fast clock of ours left in the future.

        Such a facility would never look overdue. `jump` is how far the clock was seen to move.
        """
        hub = self._hub
        latest, now = hub.facilities.entries, hub.time.now().replace(microsecond=0)

        def bring_back(ids: list[str], batch: Changes) -> None:
            for entry in (batch.entries.get(id) or latest[id] for id in ids):
                if entry.as_of > now + CLOCK_SKEW:
                    as_of = min(entry.as_of + timedelta(seconds=round(jump)), now)
                    batch.put(replace(entry, as_of=as_of).rendered())

        ahead = iter([id for id, entry in latest.items() if entry.as_of > now + CLOCK_SKEW])
        while chunk := list(islice(ahead, _CHUNK)):
            await hub.committer.submit(partial(bring_back, chunk))

    async def save(self) -> None:
        hub, touched = self._hub, self._hub.dispatcher.touched
        for _ in range(0, len(touched), 5 * _CHUNK):
            chunk = [touched.pop() for _ in range(min(len(touched), 5 * _CHUNK))]
            chunk = list(filter(self._is_ours_to_save, chunk))
            try:
                await hub.store.save_standings([s.standing(hub.committer.revision) for s in chunk])
            except BaseException:
                touched.update(chunk)
                raise
        await hub.recorder.save()

    async def prune(self) -> None:
        hub, retention = self._hub, self._hub.config.retention
        before = self._hub.time.now() - timedelta(seconds=retention.history)
        ended = hub.subscriptions.ended
        for id in [id for id, when in ended.items() if when < before]:
            del ended[id]
        if hub.leases.holds(_LEASE):
            await hub.store.prune(before, retention.messages, retention.message_bytes)

    def _is_ours_to_save(self, subscriber: Subscriber) -> bool:
        elsewhere = self._hub.store.shared and subscriber.is_dialled and not subscriber.channel
        return self._hub.subscriptions.active.get(subscriber.id) is subscriber and not elsewhere

    async def _mark_overdue_if_ours(self) -> None:
        await self._hub.clock.check_clock()  # A jump that is seen gives the truer times.
        if self._hub.leases.holds(_LEASE):
            await self.redate()
            await self.mark_overdue()

    async def _release_memory(self) -> None:
        await asyncio.to_thread(memory.release)

    async def _keep_times(self) -> None:
        now, expired = self._hub.time.now(), []
        for subscriber in self._hub.subscriptions.timed:
            query = subscriber.subscription.query
            if query.expires and query.expires <= now:
                expired.append(subscriber)
                if subscriber.channel:
                    subscriber.channel.remove(subscriber)
            elif subscriber.deferred and query.starts and query.starts <= now:
                subscriber.deferred = False
                if subscriber.channel:
                    subscriber.channel.wake(subscriber)
        await self._expire(expired, "its expiry time passed")

    async def _expire_detached(self) -> None:
        hub = self._hub
        subscribers = hub.subscriptions.active.values()
        hub.dispatcher.touched.update(s for s in subscribers if s.channel)
        before = time.time() - self._detached_for

        def is_stale(subscriber: Subscriber) -> bool:
            return not (subscriber.channel or subscriber.is_dialled) and subscriber.seen < before

        stale = list(filter(is_stale, subscribers))
        if stale and hub.store.shared and hub.leases.holds(_LEASE):
            seen = {standing.id: standing.seen for standing in await hub.store.standings()}
            for subscriber in stale:  # It may be attached to another node.
                subscriber.seen = max(subscriber.seen, seen.get(subscriber.id, 0))
        await self._expire(list(filter(is_stale, stale)), "it stayed detached too long")

    async def _expire(self, subscribers: list[Subscriber], reason: str) -> None:
        if not (subscribers and self._hub.leases.holds(_LEASE)):
            return
        subscriptions = self._hub.subscriptions

        def end(batch: Changes) -> list[str]:
            # Not one whose QSB has come again meanwhile.
            same = (s.id for s in subscribers if subscriptions.active.get(s.id) is s)
            ids = [id for id in same if id not in batch.subscriptions]
            return [id for id in ids if subscriptions.end(batch, id)]

        for id in await self._hub.committer.submit(end):
            logs.info("subscription.expired", subscription=id, reason=reason)
