"""The one path by which state changes: decide, sync to disk, apply in memory, answer.

Requests that arrive during a commit share the next one. Nothing is pushed or acknowledged
before it is on disk, so a crash cannot take back what anyone has seen.
"""

import asyncio
from collections.abc import Callable
from typing import Any, TypeVar

from broker import logs
from broker.core.records import Changes
from broker.core.storage import Store
from broker.errors import Unavailable

T = TypeVar("T")
_Request = tuple[Callable[[Changes], Any] | None, asyncio.Future[Any]]


class Journal:
    def __init__(self, store: Store, apply: Callable[[Changes], None]) -> None:
        self.revision = 0
        self.failure = ""  # Why the store is failing, while it is.
        self._store = store
        self._apply = apply
        self._requests: list[_Request] = []
        self._wanted = asyncio.Event()

    def submit(self, decide: Callable[[Changes], T]) -> asyncio.Future[T]:
        """`decide` adds to the next batch. It may raise, but only before it has added anything."""
        return self._request(decide)

    def refresh(self) -> asyncio.Future[None]:
        """Catches up with other nodes."""
        return self._request(None)

    def wake(self) -> None:
        """Catches up with other nodes soon, without waiting for it."""
        self._wanted.set()

    async def check_store(self) -> None:
        """Runs twice a second."""
        if self.failure:
            await self.submit(Changes.next_revision)  # Only a write shows that writes work.
        elif self._store.shared:
            await self.refresh()  # A notification can be lost.

    async def run(self) -> None:
        while True:
            await self._wanted.wait()
            self._wanted.clear()
            requests, self._requests = self._requests, []
            try:
                outcomes = await self._serve(requests)
            except Exception as error:
                if not isinstance(error, Unavailable):
                    logs.bug("store.bug")
                    error = Unavailable("the broker could not store this; try again")
                self._note(str(error))
                outcomes = [(None, error)] * len(requests)
            for (_, future), (result, failure) in zip(requests, outcomes, strict=True):
                if not future.done():
                    future.set_exception(failure) if failure else future.set_result(result)

    def _request(self, decide: Callable[[Changes], Any] | None) -> asyncio.Future[Any]:
        future = asyncio.get_running_loop().create_future()
        self._requests.append((decide, future))
        self._wanted.set()
        return future

    async def _serve(self, requests: list[_Request]) -> list[tuple[Any, Exception | None]]:
        if not any(decide for decide, _ in requests):
            self._advance(await self._store.changes(self.revision))
            return [(None, None)] * len(requests)
        outcomes: list[tuple[Any, Exception | None]] = []
        batch = Changes(0, is_ours=True)

        def decide_all(missed: Changes | None) -> Changes:
            if missed:
                self._advance(missed)
            batch.revision = self.revision
            for decide, _ in requests:
                try:
                    outcomes.append((decide(batch) if decide else None, None))
                except Exception as error:
                    outcomes.append((None, error))
            return batch

        await self._store.commit(self.revision, decide_all)
        if batch.revision > self.revision:
            self._note("")
            self._advance(batch)
        return outcomes

    def _advance(self, changes: Changes) -> None:
        if changes.revision > self.revision:
            self._apply(changes)
            self.revision = changes.revision

    def _note(self, failure: str) -> None:
        if failure and not self.failure:
            logs.warning("store.failing", reason=failure)
        elif self.failure and not failure:
            logs.info("store.recovered")
        self.failure = failure
