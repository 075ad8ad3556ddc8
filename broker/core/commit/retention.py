"""Drops what is older than the settings allow, from the store and from memory."""

from collections.abc import Callable, Sequence
from datetime import datetime, timedelta

from broker.config.settings import Retention
from broker.core.clock import Clock
from broker.core.commit.store import Store


class Pruner:
    def __init__(
        self,
        settings: Retention,
        store: Store,
        clock: Clock,
        in_memory: Sequence[Callable[[datetime], None]],
    ) -> None:
        """Each of `in_memory` forgets what ended before the time that it is given."""
        self._settings, self._store, self._clock = settings, store, clock
        self._in_memory = in_memory

    async def forget(self) -> None:
        """Every node does this for its own memory."""
        for forget in self._in_memory:
            forget(self._oldest_kept())

    async def prune(self) -> None:
        """One node does this for the store."""
        settings = self._settings
        await self._store.prune(self._oldest_kept(), settings.messages, settings.message_bytes)

    def _oldest_kept(self) -> datetime:
        return self._clock.now() - timedelta(seconds=self._settings.history)
