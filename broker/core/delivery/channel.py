"""Delivery over one connection, or to one endpoint.

- Nothing is composed until the link can take it, so a slow reader gets the newest state.
- When acknowledgements are required, one message is in flight, and only its own ACK settles it.
- AA and CA deliver. AE is final. AR, CE and CR are retried later, and hold nothing else up.
- A repeat of unchanged content keeps its MSH-10.
"""

import asyncio
import random
import time
from collections import deque
from collections.abc import Callable
from typing import Protocol

from msgspec import Struct

from broker import logs
from broker.core.delivery.dispatcher import Dispatcher
from broker.core.delivery.state import Push
from broker.core.delivery.subscriber import Subscriber
from broker.formats.hl7v2.acks import Ack
from broker.outputs.rtb_bodies import Part


class Transport(Protocol):
    confirms: bool  # MLLP Release 2: the transport itself says that a frame arrived.

    @property
    def writable(self) -> bool: ...

    def push(self, subscriber: Subscriber, control_id: str, header: bytes, body: bytes) -> None: ...


class InFlight(Struct):
    subscriber: Subscriber
    push: Push
    part: Part
    control_id: str
    sent: float


def backoff(failures: int, longest: float) -> float:
    """Doubles from a quarter of a second, with jitter so that peers do not return in step."""
    return min(0.25 * 2.0 ** min(failures, 16), longest) * random.uniform(0.5, 1)


class Channel:
    def __init__(
        self,
        dispatcher: Dispatcher,
        link: Transport | None = None,
        *,
        dial: Callable[[], None] | None = None,
        hang_up: Callable[[str], None] | None = None,
    ) -> None:
        """An endpoint's channel has `dial` and `hang_up`, and a link only while it is connected."""
        self.link = link
        self.subscribers: set[Subscriber] = set()
        self.in_flight: InFlight | None = None
        self.trouble = ""  # Why the peer is not taking pushes, while it is not.
        self.failures = 0  # In a row.
        self.answered = 0  # Messages that the peer has ever settled.
        self.lost_subscription_on_reload = False  # A reload took a subscription away from it.
        self.queue: deque[Channel] | None = None
        self._dispatcher = dispatcher
        self._dial, self._hang_up = dial, hang_up
        self._ready: dict[Subscriber, None] = {}
        self._timer: asyncio.TimerHandle | None = None

    def add(self, subscriber: Subscriber) -> None:
        if subscriber.channel:
            subscriber.channel.remove(subscriber)
        subscriber.channel = self
        self.subscribers.add(subscriber)
        self._dispatcher.touched.add(subscriber)
        self.wake(subscriber)

    def remove(self, subscriber: Subscriber) -> None:
        subscriber.channel, subscriber.seen = None, time.time()
        self.subscribers.discard(subscriber)
        self._ready.pop(subscriber, None)
        self._dispatcher.touched.add(subscriber)

    def close(self) -> None:
        for subscriber in list(self.subscribers):
            self.remove(subscriber)
        self.disconnect()

    def wake(self, subscriber: Subscriber, *, bulk: bool = False) -> None:
        if self.enlist(subscriber):
            self._dispatcher.wake(self, bulk=bulk)

    def enlist(self, subscriber: Subscriber) -> bool:
        """Gives it a place in the line, if it is owed anything yet."""
        if is_owed := subscriber.progress.pending and not subscriber.deferred:
            self._ready[subscriber] = None
        return is_owed

    def resume(self) -> None:
        """The link can take more."""
        if self._ready:
            self._dispatcher.wake(self, bulk=self.in_long_push)

    @property
    def in_long_push(self) -> bool:
        """Whether all that waits here is the whole scope, or the later parts of a push."""
        for subscriber in self._ready:
            progress = subscriber.progress
            if progress.push is None and not progress.debt.full:
                return False
        return True

    def send_next(self) -> bool:
        """Sends one message, if one is owed and may go. Returns whether another could follow."""
        link = self.link
        while self._ready and self.in_flight is None and (link is None or link.writable):
            subscriber = next(iter(self._ready))
            push = subscriber.progress.current(subscriber.select)
            if push and link is None:
                if self._dial:
                    self._dial()
                break
            del self._ready[subscriber]
            if push and link:
                self._send(link, subscriber, push)
                return bool(self._ready) and self.in_flight is None
        return False

    def answer(self, subscriber: Subscriber) -> None:
        """Sends the first RTB, as the reply to a QSB. A reply is not itself acknowledged."""
        subscriber.progress.restart()
        subscriber.progress.note_full()
        if self.link and (push := subscriber.progress.current(subscriber.select)):
            self._send(self.link, subscriber, push, is_reply=True)

    def acknowledge(self, ack: Ack) -> bool:
        """Returns whether the ACK was for the message in flight."""
        flight = self.in_flight
        if flight is None or ack.control_id != flight.control_id:
            if not ack.accepted:
                self._show_refusal(ack)
            return False
        subscriber, retry = flight.subscriber, ack.code in ("AR", "CE", "CR")
        self.in_flight, self.failures, self.answered = None, 0, self.answered + 1
        if self.trouble:
            self.report("")
        subscriber.progress.settle(flight.push, flight.part.facilities, retry=retry)
        if not retry:
            subscriber.unconfirmed = None
        if ack.accepted:
            subscriber.last_delivery, subscriber.rejections = time.time(), 0
        else:
            self._refused(subscriber, ack, retry)
        self._dispatcher.touched.add(subscriber)
        self._requeue(subscriber)
        self.resume()
        return True

    def disconnect(self) -> None:
        """The link is gone. What was in flight is owed again."""
        self.link = None
        if self._timer:
            self._timer.cancel()
            self._timer = None
        self._give_up()

    def report(self, trouble: str) -> None:
        """Notes that the peer is not taking pushes, or with "" that it is again."""
        if bool(trouble) != bool(self.trouble):
            clients = ",".join(sorted({s.subscription.client for s in self.subscribers}))
            if trouble:
                logs.warning("subscriber.down", client=clients, reason=trouble)
            else:
                logs.info("subscriber.up", client=clients)
        self.trouble = trouble
        self._dispatcher.touched.update(self.subscribers)
        for subscriber in self.subscribers if trouble else ():
            subscriber.fail(trouble)

    def _send(
        self, link: Transport, subscriber: Subscriber, push: Push, *, is_reply: bool = False
    ) -> None:
        part = subscriber.part(push.ids, push.position)
        before = subscriber.unconfirmed
        if before and before[2].qak == part.qak and before[2].body == part.body:
            control_id, header = before[:2]
        else:
            control_id = self._dispatcher.control_ids.take()
            envelope = subscriber.answer_envelope if is_reply else subscriber.envelope
            header = envelope.header(control_id, part.qak, part.is_ascii)
        subscriber.last_control_id = control_id
        if (subscriber.acknowledges or link.confirms) and not is_reply:
            subscriber.unconfirmed = (control_id, header, part)
            self.in_flight = InFlight(subscriber, push, part, control_id, time.monotonic())
            if self._timer is None:
                self._arm(self._dispatcher.settings.ack_timeout)
        else:
            subscriber.progress.settle(push, part.facilities)
            subscriber.last_delivery = time.time()
            self.answered += 1
            self._dispatcher.touched.add(subscriber)
            self._requeue(subscriber)
        link.push(subscriber, control_id, header, part.body)

    def _requeue(self, subscriber: Subscriber) -> None:
        if subscriber.channel is self and subscriber.progress.pending:
            self._ready[subscriber] = None

    def _give_up(self) -> None:
        if flight := self.in_flight:
            self.in_flight = None
            self._requeue(flight.subscriber)
        self.resume()

    def _arm(self, delay: float) -> None:
        # One timer that outlives its message, as making one for each push would cost more.
        self._timer = asyncio.get_running_loop().call_later(delay, self._check_flight)

    def _check_flight(self) -> None:
        self._timer = None
        settings, flight = self._dispatcher.settings, self.in_flight
        if flight is None:
            return
        if (left := flight.sent + settings.ack_timeout - time.monotonic()) > 0:
            self._arm(left)
            return
        trouble = f"no ACK for {flight.control_id} within {settings.ack_timeout:g} s"
        if self._hang_up:
            self._hang_up(trouble)
            return
        # A subscriber's own connection cannot be dialled again, so the repeat goes down it.
        self.report(trouble)
        self.failures += 1
        delay = backoff(self.failures, settings.max_backoff)
        asyncio.get_running_loop().call_later(delay, self._repeat, flight)

    def _repeat(self, flight: InFlight) -> None:
        if self.in_flight is flight:
            self._give_up()

    def _refused(self, subscriber: Subscriber, ack: Ack, retry: bool) -> None:
        error = f"{ack.code} for {ack.control_id[:40]}: {ack.reason}"
        if not subscriber.rejections:
            logs.warning("push.refused", subscription=subscriber.id, reason=error[:300])
        subscriber.fail(error)
        subscriber.rejections += 1
        self._dispatcher.touched.add(subscriber)
        if retry and subscriber.retry is None:
            delay = backoff(subscriber.rejections, self._dispatcher.settings.max_backoff)
            subscriber.retry = asyncio.get_running_loop().call_later(delay, _retry, subscriber)

    def _show_refusal(self, ack: Ack) -> None:
        """A NAK that nothing waits for is still the operator's business."""
        known = [s for s in self.subscribers if s.last_control_id == ack.control_id]
        for subscriber in known or self.subscribers:
            self._refused(subscriber, ack, retry=False)


def _retry(subscriber: Subscriber) -> None:
    subscriber.retry = None
    if subscriber.progress.rejected:
        subscriber.progress.retry_due = True
        if subscriber.channel:
            subscriber.channel.wake(subscriber)
