"""Drops what is older than the settings allow, from the store and from memory."""

from collections.abc import Callable, Sequence
from datetime import datetime, timedelta

from broker.config.settings import Retention
from broker.core.clock import Clock
from broker.core.commit.leases import HOUSEKEEPING, Leases
from broker.core.commit.store import Store


class Pruner:
    def __init__(
        self,
        settings: Retention,
        store: Store,
        leases: Leases,
        clock: Clock,
        in_memory: Sequence[Callable[[datetime], None]],
    ) -> None:
        """Each of `in_memory` forgets what ended before the time that it is given."""
        self._settings, self._store, self._leases, self._clock = settings, store, leases, clock
        self._in_memory = in_memory

    async def prune(self) -> None:
        settings = self._settings
        before = self._clock.now() - timedelta(seconds=settings.history)
        for forget in self._in_memory:
            forget(before)
        if self._leases.holds(HOUSEKEEPING):
            await self._store.prune(before, settings.messages, settings.message_bytes)
