"""Hands the messages of a fan-out to their transports in groups.

A system call pushes the interpreter's code and data out of the processor's caches. So encoding a
group of messages and then writing them is quicker than doing both for one message at a time.
"""

from collections.abc import Iterator
from contextlib import contextmanager

from broker import logs
from broker.core.delivery.outputs import Transport
from broker.rules.messages import PushMessage
from broker.rules.subscription import Subscription

_GROUP = 64


class Outbox:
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
                logs.bug("push.bug")  # The others are still owed theirs.
