"""Gives channels turns to send. Publishers' ACKs go first, then changes, then bulk pushes."""

import asyncio
from collections import OrderedDict
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from broker import logs
from broker.core.clock import Clock
from broker.core.delivery.outputs import Transport
from broker.rules.messages import PushMessage
from broker.rules.subscription import Subscription

# How long pushing may hold the event loop, in seconds. A change goes out to thousands in one
# turn, since yielding sooner would put their ACKs ahead of those still waiting.
CHANGE_SLICE, _BULK_SLICE = 0.5, 0.002

Turn = Callable[[], None]
_GROUP = 64  # Messages that are encoded before any of them is written.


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
        """Holds all pushes until this commit's senders have their ACKs, then runs `first`."""
        self._is_held = True
        # The tasks that send those ACKs wake in the loop's next turn, so we take the one after it.
        loop = asyncio.get_running_loop()
        loop.call_soon(loop.call_soon, self._release, first)

    def run_now(self, turn: Turn) -> None:
        try:
            turn()
        except Exception:
            logs.bug("push.bug")  # One subscriber's fault must not stop the other pushes.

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


class Outbox:
    """Hands the messages of a fan-out to their transports in groups.

    A system call pushes the interpreter's code and data out of the processor's caches. So encoding
    a group of messages and then writing them is quicker than doing both for one at a time.
    """

    def __init__(self) -> None:
        self._waiting: dict[Transport, tuple[Subscription, PushMessage]] = {}
        self._is_grouping = False

    @contextmanager
    def grouping(self) -> Iterator[None]:
        """The block must not give up the event loop, so that no message grows old in here."""
        self._is_grouping = True
        try:
            yield
        finally:
            self._is_grouping = False
            self._send_waiting()

    def is_writable(self, transport: Transport) -> bool:
        if transport in self._waiting:
            # A transport knows whether it has room only once it has been given what is waiting.
            self._send_waiting()
        return transport.writable

    def send(self, transport: Transport, subscription: Subscription, message: PushMessage) -> None:
        """Within `grouping`, ask `is_writable` first."""
        if not self._is_grouping:
            transport.send(subscription, message)
            return
        self._waiting[transport] = subscription, message
        if len(self._waiting) == _GROUP:
            self._send_waiting()

    def _send_waiting(self) -> None:
        waiting, self._waiting = self._waiting, {}
        for transport, (subscription, message) in waiting.items():
            try:
                transport.send(subscription, message)
            except Exception:
                logs.bug("push.bug")  # One subscriber's fault must not stop the other pushes.
