"""Gives channels their turns to send: changes first, and never for long."""

import asyncio
import time
from collections import deque
from collections.abc import Iterable
from typing import TYPE_CHECKING

from broker import logs
from broker.config.settings import PushSettings
from broker.core.delivery.subscriber import Subscriber
from broker.formats.hl7v2.sender import ControlIds

if TYPE_CHECKING:
    from broker.core.delivery.channel import Channel

# How long pushing may hold the event loop, in seconds. A change goes out to thousands in one
# turn, since yielding sooner would put their ACKs ahead of those still waiting.
_CHANGE_SLICE, _BULK_SLICE = 0.1, 0.002


class Dispatcher:
    def __init__(self, settings: PushSettings, control_ids: ControlIds) -> None:
        self.settings = settings
        self.control_ids = control_ids
        self.touched: set[Subscriber] = set()  # Those whose standing needs saving.
        self._changes: deque[Channel] = deque()
        self._bulk: deque[Channel] = deque()
        self._running = False

    def announce(self, subscribers: Iterable[Subscriber], before: int, *, at_once: bool) -> None:
        """Tells each that something changed after revision `before`.

        With `at_once`, the first are sent it before the last have been told.
        """
        now, until = time.time(), time.monotonic() + _CHANGE_SLICE
        for subscriber in subscribers:
            subscriber.progress.note_change(before, subscriber.on_change, now)
            if channel := subscriber.channel:
                at_once = at_once and time.monotonic() < until
                if not at_once:
                    channel.wake(subscriber)
                elif channel.enlist(subscriber):
                    self._serve(channel)

    def wake(self, channel: "Channel", *, bulk: bool = False) -> None:
        queue = self._bulk if bulk else self._changes
        if channel.queue is not queue and channel.queue is not self._changes:
            channel.queue = queue
            queue.append(channel)
        if not self._running:
            self._running = True
            asyncio.get_running_loop().call_soon(self._run)

    def _run(self) -> None:
        queue = self._changes or self._bulk
        until = time.monotonic() + (_CHANGE_SLICE if queue is self._changes else _BULK_SLICE)
        while queue and time.monotonic() < until:
            channel = queue.popleft()
            if channel.queue is queue:
                channel.queue = None
                self._serve(channel)
        self._running = bool(self._changes or self._bulk)
        if self._running:
            asyncio.get_running_loop().call_soon(self._run)

    def _serve(self, channel: "Channel") -> None:
        try:
            if channel.send_next():
                self.wake(channel, bulk=channel.in_long_push)
        except Exception:
            logs.bug("push.bug")  # The others are still owed theirs.
