"""The one path by which state changes: decide, sync to disk, apply in memory, answer.

Requests that arrive during a commit share the next one. Nothing is pushed or acknowledged
before it is on disk, so a crash cannot take back what anyone has seen.

A decision is all or nothing: if it or a hook that follows it raises, the batch goes on without
anything that they added.

The committer alone says whether the store is healthy. It is failing from the moment that a commit,
a catch-up or the renewal of the leases fails. It is healthy again once the leases are renewed,
every write that failed has passed a trial write, and a commit has been synced.
"""

import asyncio
from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from functools import partial
from itertools import islice
from typing import Any, NamedTuple, TypeVar

from broker import logs
from broker.core.clock import Clock
from broker.core.commit.changes import Changes
from broker.core.commit.failed_writes import FailedWrites
from broker.core.commit.store import Store, Unstorable
from broker.errors import Refusal, Unavailable

T = TypeVar("T")
Decide = Callable[[Changes], Any]
# Gives the decisions to make if a write is lost, such as to put a status in doubt. Of two with the
# same key, the later is kept.
IfLost = Callable[[], Mapping[Hashable, Decide]]
_Outcome = tuple[Any, Exception | None]
# A lost national report leaves thousands of decisions, which are too slow for one transaction.
_AFTER_LOST_AT_ONCE = 100
_LONGEST_PAUSE = 5.0  # Seconds between two trial writes.
_guards: ContextVar[Sequence[Callable[[Decide], Decide]]] = ContextVar("guards", default=())


@contextmanager
def guarding_decisions(guard: Callable[[Decide], Decide]) -> Iterator[None]:
    """Wraps each decision that this task submits during the block, as an idempotency key needs."""
    guards = [guard]
    token = _guards.set(guards)
    try:
        yield
    finally:
        guards.clear()  # A task that was started in the block has a copy of the context.
        _guards.reset(token)


class _Request(NamedTuple):
    decide: Decide | None  # Without one, it only asks to catch up with other nodes.
    if_lost: IfLost | None
    answer: asyncio.Future[Any]


class Committer:
    def __init__(self, store: Store, clock: Clock) -> None:
        self.revision = 0
        self.failure = ""  # Why the store is failing, while it is.
        self._store = store
        self._clock = clock
        self._listeners: list[Callable[[Changes], None]] = []
        self._after_each_decision: list[Callable[[Changes], None]] = []
        self._after_lost_writes: dict[Hashable, Decide] = {}  # What `if_lost` gave.
        self._requests: list[_Request] = []
        self._wanted = asyncio.Event()
        self._failed_writes = FailedWrites(self._clock)
        self._failures = 0  # So that a check can tell whether anything failed while it ran.
        self._lease_failure = ""
        self._next_trial = 0.0

    def listen(self, listener: Callable[[Changes], None]) -> None:
        """Calls the listener after each commit, ours or another node's. See `app/core.py`."""
        self._listeners.append(listener)

    def after_each_decision(self, hook: Callable[[Changes], None]) -> None:
        """Lets `hook` add to the batch what follows from `batch.step`, before it is written."""
        self._after_each_decision.append(hook)

    def submit(
        self, decide: Callable[[Changes], T], if_lost: IfLost | None = None
    ) -> asyncio.Future[T]:
        """`decide` adds to the next batch, or raises.

        If the write is lost by a fault of ours, the decisions that `if_lost` gives come first in
        later batches, until they are stored.
        """
        for guard in _guards.get():
            decide = guard(decide)
        return self._request(decide, if_lost)

    def submit_slice(self, decide: Callable[[Changes], T], if_lost: IfLost) -> asyncio.Future[T]:
        """For an early part of a long write, which must not count as the whole of it."""
        return self._request(decide, if_lost)

    def refresh(self) -> asyncio.Future[None]:
        """Catches up with other nodes."""
        return self._request(None, None)

    def wake(self) -> None:
        """Catches up with other nodes soon, without waiting for it."""
        self._wanted.set()

    def note_leases(self, failure: str) -> None:
        """Takes the outcome of each renewal of the leases: why it failed, or "" if it worked."""
        self._lease_failure = failure
        if failure:
            self._fail(failure)

    async def check_store(self) -> None:
        """Catches up with a healthy store, or tests whether a failing one has recovered."""
        if not self.failure:
            await self.refresh()  # A notification can be lost, and a file can vanish.
            return
        if self._lease_failure or self._clock.monotonic() < self._next_trial:
            return
        failures = self._failures
        await self._trial_write()
        await self.submit(Changes.next_revision)  # Unlike a trial, this write is synced.
        if failures == self._failures:
            self._failed_writes = FailedWrites(self._clock)
            self._recover()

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
                self._fail(str(error))
                outcomes = [(None, error)] * len(requests)
            for request, outcome in zip(requests, outcomes, strict=True):
                self._answer(request, *outcome)

    def _request(self, decide: Decide | None, if_lost: IfLost | None) -> asyncio.Future[Any]:
        answer = asyncio.get_running_loop().create_future()
        self._requests.append(_Request(decide, if_lost, answer))
        self._wanted.set()
        return answer

    def _answer(self, request: _Request, result: Any, error: Exception | None) -> None:
        if request.if_lost and error and _is_our_fault(error):
            notify([self._note_lost_write], request.if_lost)
        if request.answer.done():
            return
        if error:
            request.answer.set_exception(error)
        else:
            request.answer.set_result(result)

    def _note_lost_write(self, if_lost: IfLost) -> None:
        self._after_lost_writes |= if_lost()

    async def _serve(self, requests: list[_Request]) -> list[_Outcome]:
        if not (self._after_lost_writes or any(request.decide for request in requests)):
            self._advance(await self._store.changes(self.revision))
            return [(None, None)] * len(requests)
        outcomes: list[_Outcome] = []
        batch = Changes(0, is_ours=True)
        after_lost = dict(islice(self._after_lost_writes.items(), _AFTER_LOST_AT_ONCE))

        def decide_all(missed: Changes | None) -> Changes:
            if missed:
                self._advance(missed)
            batch.revision = self.revision
            notify([partial(self._decide, decide) for decide in after_lost.values()], batch)
            for request in requests:
                try:
                    outcomes.append((request.decide and self._decide(request.decide, batch), None))
                except Exception as error:
                    outcomes.append((None, error))
            return batch

        try:
            await self._store.commit(self.revision, decide_all)
        except Unavailable as error:
            if batch.has_content and not isinstance(error, Unstorable):
                self._failed_writes.add(batch)
            raise
        for key in after_lost:
            del self._after_lost_writes[key]
        if self._after_lost_writes:
            self.wake()
        if batch.revision > self.revision:
            if not (self._failed_writes or self._lease_failure):
                self._recover()
            self._advance(batch)
        return outcomes

    def _decide(self, decide: Decide, batch: Changes) -> Any:
        with batch.staging():
            result = decide(batch)
            for hook in self._after_each_decision:
                hook(batch)
        return result

    def _advance(self, changes: Changes) -> None:
        if changes.revision > self.revision:
            self.revision = changes.revision
            notify(self._listeners, changes)

    async def _trial_write(self) -> None:
        started = self._clock.monotonic()
        try:
            for batch in self._failed_writes.to_try():
                await self._store.trial_write(batch)
        except Unavailable as error:
            self._fail(str(error))
            # Trials of a large write must leave most of the time to the writes that still work.
            took = self._clock.monotonic() - started
            self._next_trial = self._clock.monotonic() + min(4 * took, _LONGEST_PAUSE)
            raise

    def _fail(self, failure: str) -> None:
        if not self.failure:
            logs.warning("store.failing", reason=failure)
        self.failure = failure
        self._failures += 1

    def _recover(self) -> None:
        if self._after_lost_writes:
            return  # Scheduled pushes wait until every status that is in doubt has its mark.
        if self.failure:
            logs.info("store.recovered")
        self.failure = ""


def _is_our_fault(error: Exception) -> bool:
    return isinstance(error, Unavailable) or not isinstance(error, Refusal)


def notify(listeners: Iterable[Callable[[T], None]], value: T) -> None:
    """What is committed stays committed, so one listener's fault must not reach the others."""
    for listener in list(listeners):
        try:
            listener(value)
        except Exception:
            logs.bug("listener.bug")


class Watchers(set[Callable[[T], None]]):
    """Listeners that come and go, such as open boards."""

    @contextmanager
    def including(self, watcher: Callable[[T], None]) -> Iterator[None]:
        self.add(watcher)
        try:
            yield
        finally:
            self.discard(watcher)
