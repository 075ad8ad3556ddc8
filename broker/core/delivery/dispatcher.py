"""Gives channels turns to send. Publishers' ACKs go first, then changes, then bulk pushes."""

import asyncio
from collections import OrderedDict
from collections.abc import Callable

from broker import logs
from broker.core.clock import Clock
from broker.core.delivery.outbox import Outbox

# How long pushing may hold the event loop, in seconds. A change goes out to thousands in one
# turn, since yielding sooner would put their ACKs ahead of those still waiting.
CHANGE_SLICE, _BULK_SLICE = 0.5, 0.002

Turn = Callable[[], None]


class Dispatcher:
    def __init__(self, clock: Clock) -> None:
        self.outbox = Outbox()
        self._clock = clock
        # Each is a queue of channels' turns, with no duplicates.
        self._changes: OrderedDict[Turn, None] = OrderedDict()
        self._bulk: OrderedDict[Turn, None] = OrderedDict()
        self._is_running = False
        self._is_held = False

    def enqueue(self, turn: Turn, *, bulk: bool = False) -> None:
        if not bulk:
            self._bulk.pop(turn, None)
            self._changes[turn] = None
        elif turn not in self._changes:
            self._bulk[turn] = None
        self._run_soon()

    def after_answers(self, first: Turn) -> None:
        """Sends nothing until those who wait for the present commit are answered. Then `first`."""
        self._is_held = True
        # They wake in the loop's next turn, so we take the one after it.
        loop = asyncio.get_running_loop()
        loop.call_soon(loop.call_soon, self._release, first)

    def run_now(self, turn: Turn) -> None:
        try:
            turn()
        except Exception:
            logs.bug("push.bug")  # The others are still owed theirs.

    def _release(self, first: Turn) -> None:
        self._is_held = False
        with self.outbox.grouping():
            self.run_now(first)
        if not self._is_running:  # At once, so that a stream of commits cannot hold it for ever.
            self._is_running = True
            self._run()

    def _run_soon(self) -> None:
        if not self._is_running and (self._changes or self._bulk):
            self._is_running = True
            asyncio.get_running_loop().call_soon(self._run)

    def _run(self) -> None:
        if self._is_held:
            self._is_running = False
            return
        with self.outbox.grouping():
            self._serve(self._changes, CHANGE_SLICE)
        # Bulk always has its slice, or a stream of small changes would keep a large one back.
        self._serve(self._bulk, _BULK_SLICE)
        self._is_running = False
        self._run_soon()

    def _serve(self, line: OrderedDict[Turn, None], seconds: float) -> None:
        until = self._clock.monotonic() + seconds
        while line:
            self.run_now(line.popitem(last=False)[0])
            if self._clock.monotonic() >= until:
                return
