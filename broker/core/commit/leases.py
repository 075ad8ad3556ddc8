"""Work that one node at a time may do: each endpoint, each feed, and housekeeping.

A node that dies or hangs stops renewing, and another takes over within `SECONDS + RENEW_EVERY`.
A broker on SQLite is the only node, so it always holds every lease.
"""

import asyncio
import math
from collections.abc import Callable, Coroutine
from contextlib import suppress
from typing import Any

from broker import logs
from broker.core.clock import Clock
from broker.core.commit.committer import Committer
from broker.core.commit.store import STORE_FAILING, Store
from broker.errors import Unavailable

HOUSEKEEPING = "housekeeping"  # The lease for all that the passing of time changes in the store.
SECONDS, RENEW_EVERY = 6.0, 1.0
_MARGIN = 1.0  # We stop this long before another node may start.

Work = Callable[[], Coroutine[Any, Any, None]]


class Leases:
    def __init__(self, store: Store, committer: Committer, clock: Clock) -> None:
        self._clock = clock
        self._committer = committer
        self._store = store
        self._wanted: dict[str, Work | None] = {}
        self._held: dict[str, asyncio.Task[None] | None] = {}
        self._until = 0.0
        self._changed = asyncio.Event()

    def want(self, name: str, work: Work | None = None) -> None:
        """Runs `work` whenever this node holds the lease, and cancels it when it does not.

        The work starts once this node has caught up with what the lease's last holder did.
        """
        self.drop(name)
        self._wanted[name] = work
        if not self._store.shared:
            self._until = math.inf
            self._start(name)

    def drop(self, name: str) -> None:
        self._wanted.pop(name, None)
        self._stop(name)
        self._changed.set()

    def holds(self, name: str) -> bool:
        """Ask just before acting, since the lease may have run out while this node was paused."""
        return name in self._held and self._clock.monotonic() < self._until

    def housekeeping(self, job: Work) -> Work:
        """Wraps a job that every node schedules, so that it runs only on the lease's holder."""

        async def turn() -> None:
            if self.holds(HOUSEKEEPING):
                await job()

        return turn

    async def run(self) -> None:
        while self._store.shared:
            self._changed.clear()
            asked = self._clock.monotonic()
            granted = await self._renew()
            for name in list(self._held):
                if not self.holds(name) or (granted is not None and name not in granted):
                    self._stop(name)
                    logs.info("lease.lost", name=name)
            if granted is not None:
                self._until = asked + SECONDS - _MARGIN
                for name in granted.intersection(self._wanted).difference(self._held):
                    self._start(name)
                    logs.info("lease.taken", name=name)
            with suppress(TimeoutError):
                async with asyncio.timeout(RENEW_EVERY):
                    await self._changed.wait()

    async def close(self) -> None:
        tasks = [task for task in self._held.values() if task]
        for name in list(self._wanted):
            self.drop(name)
        await asyncio.gather(*tasks, return_exceptions=True)

    async def _renew(self) -> set[str] | None:
        """Returns None if it failed.

        That counts as a failing store, because without leases no feed is read and nothing is marked
        overdue.
        """
        granted, failure = None, ""
        try:
            async with asyncio.timeout(SECONDS / 2):
                granted = await self._store.lease(list(self._wanted), SECONDS)
        except Unavailable as error:
            failure = str(error)
        except TimeoutError:
            failure = f"{STORE_FAILING}the leases were not renewed in {SECONDS / 2:g} s"
        self._committer.note_leases(failure)
        return granted

    def _start(self, name: str) -> None:
        work = self._wanted[name]
        self._held[name] = asyncio.create_task(self._keep_running(name, work)) if work else None

    def _stop(self, name: str) -> None:
        if task := self._held.pop(name, None):
            task.cancel()

    async def _keep_running(self, name: str, work: Work) -> None:
        """Restarts work that fails, as no other node will run it while we hold its lease."""
        while True:
            try:
                if self._store.shared:
                    await self._committer.refresh()
                await work()
            except Unavailable:
                pass
            except Exception:
                logs.bug("lease.bug", name=name)
            await asyncio.sleep(RENEW_EVERY)
