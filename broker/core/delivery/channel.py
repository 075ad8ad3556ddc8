"""Delivery over one connection, or to one endpoint.

- Nothing is encoded until the transport can take it, so a slow reader gets the newest state.
- When answers are required, one message is in flight, and only its own answer settles it.
- What the peer did not take is sent again later, as `state.py` says, and holds nothing else up.
"""

import asyncio
from collections.abc import Callable

from msgspec import Struct

from broker import logs
from broker.config.settings import PushSettings
from broker.core.clock import Clock
from broker.core.delivery.dispatcher import Dispatcher
from broker.core.delivery.outputs import Answer, Transport
from broker.core.delivery.state import Owed, Push, Retry
from broker.core.delivery.subscriber import Subscriber
from broker.core.retry import RetryPolicy
from broker.rules.messages import PushMessage

_FEW_FACILITIES = 10  # A push of no more is encoded at once.
# Turns for one message. Without a limit, a message whose facilities keep changing would never be
# sent.
_MOST_PREPARATIONS = 50
_LAST_MESSAGE_FOR = (
    600.0  # Seconds for which an endpoint is dialled for a subscription that is over.
)


class InFlight(Struct):
    subscriber: Subscriber
    push: Push
    message: PushMessage
    sent: float  # By the monotonic clock.

    @property
    def awaits_peer(self) -> bool:
        """Whether the peer must send an ACK, so that the transport's confirmation is not enough."""
        recipient = self.subscriber.recipient
        return recipient is not None and recipient.acknowledges


class LastMessage(Struct):
    subscriber: Subscriber
    message: PushMessage
    give_up_at: float  # By the monotonic clock.


class Channel:
    """The public attributes are for reading only."""

    def __init__(
        self,
        dispatcher: Dispatcher,
        settings: PushSettings,
        clock: Clock,
        dial: Callable[[], None] | None = None,
        hang_up: Callable[[str], None] | None = None,
    ) -> None:
        """An endpoint's channel has `dial` and `hang_up`, and a transport only while connected."""
        self.subscribers: set[Subscriber] = set()
        self.in_flight: InFlight | None = None
        self.answered = 0  # How many messages were answered, or needed no answer.
        self.lost_subscription_on_reload = False
        self.subscribing = ""  # The id in the QSB that this connection is being answered for.
        self.is_stopped = False  # The peer has asked to be sent nothing more.
        self._dispatcher, self._settings, self._clock = dispatcher, settings, clock
        self._retry_policy = RetryPolicy(settings.max_backoff)
        self._outbox = dispatcher.outbox
        self._dial, self._hang_up = dial, hang_up
        self._transport: Transport | None = None
        self._failure = ""  # Why the peer is not taking pushes, while it is not.
        self._failures_in_a_row = 0
        self._preparations = 0  # The turns spent so far on encoding the next message.
        self._ready: dict[Subscriber, None] = {}
        self._last_messages: dict[str, LastMessage] = {}  # An endpoint's, by subscription.
        self._timer: asyncio.TimerHandle | None = None

    # Its subscribers.

    def add(self, subscriber: Subscriber) -> None:
        subscriber.detach()
        subscriber.channel, subscriber.has_last_message = self, False
        self.subscribers.add(subscriber)
        self._last_messages.pop(subscriber.id, None)  # It is no longer true.
        subscriber.state.attached()
        if self._dial:
            subscriber.picture_may_be_lost()  # The answer to its QSB went elsewhere.
        if self._failure:
            subscriber.state.peer_down(self._failure, self._clock.time())
        self.wake(subscriber)

    def remove(self, subscriber: Subscriber) -> None:
        subscriber.channel = None
        subscriber.state.detached(self._clock.time())
        self.subscribers.discard(subscriber)
        self._ready.pop(subscriber, None)

    def send_last(self, subscriber: Subscriber, message: PushMessage) -> None:
        """Tells the peer that a subscription is over. Only an endpoint's answer is waited for."""
        if self._dial:
            give_up_at = self._clock.monotonic() + _LAST_MESSAGE_FOR
            self._last_messages[subscriber.id] = LastMessage(subscriber, message, give_up_at)
            self.resume()
        elif self._transport:
            self._transport.send(subscriber.subscription, message)

    def take_last_messages(self) -> list[LastMessage]:
        """Those that are still to be delivered, for an endpoint that is about to be dropped."""
        waiting, self._last_messages = self._last_messages, {}
        return list(waiting.values())

    def note_lost_subscription(self) -> None:
        self.lost_subscription_on_reload = True

    def close(self) -> None:
        for subscriber in list(self.subscribers):
            self.remove(subscriber)
        self.disconnect()

    # Its transport.

    def connect(self, transport: Transport) -> None:
        self._transport = transport
        for subscriber in self.subscribers:
            subscriber.picture_may_be_lost()
        self.resume()

    def disconnect(self) -> None:
        """The transport is gone. What was in flight is owed again."""
        self._transport = None
        if self._timer:
            self._timer.cancel()
            self._timer = None
        self._requeue_in_flight()

    def resume(self) -> None:
        """The transport can take more."""
        if self._ready or self._last_messages:
            bulk = all(subscriber.state.is_in_long_push for subscriber in self._ready)
            self._dispatcher.enqueue(self._take_turn, bulk=bulk)

    def peer_down(self, failure: str) -> float:
        """Notes why the peer is not taking pushes. Returns the seconds to wait before a retry."""
        if not self._failure:
            logs.warning("subscriber.down", client=self._clients(), reason=failure)
        self._failure = failure
        for subscriber in self.subscribers:
            subscriber.state.peer_down(failure, self._clock.time())
        self._failures_in_a_row += 1
        return self._retry_policy.delay(self._failures_in_a_row - 1)

    def stop(self, reason: str) -> None:
        """The peer wants no more pushes. Its subscribers stay listed, with the reason."""
        self.disconnect()
        self.is_stopped, self._failure = True, ""  # It is logged even if the peer was down.
        self.peer_down(reason)

    def peer_up(self) -> None:
        self._failures_in_a_row = 0
        if self._failure:
            self._failure = ""
            logs.info("subscriber.up", client=self._clients())
            for subscriber in self.subscribers:
                subscriber.state.peer_up()

    # Sending.

    def wake(self, subscriber: Subscriber, *, bulk: bool = False) -> None:
        if self._queue(subscriber):
            self._dispatcher.enqueue(self._take_turn, bulk=bulk)

    def send_now(self, subscriber: Subscriber) -> None:
        try:
            if self._queue(subscriber) and self.send_next():
                self.resume()
        except Exception:
            logs.bug("push.bug")  # One subscriber's fault must not stop the other pushes.

    def send_next(self) -> bool:
        """Sends one message, if one is owed and may go. Returns whether another could follow."""
        transport = self._transport
        if self.in_flight or (transport and not self._outbox.is_writable(transport)):
            return False
        if self._last_messages:
            return self._send_a_last_message(transport)
        while self._ready:
            subscriber = next(iter(self._ready))
            push = subscriber.next_push()
            if push is None:
                del self._ready[subscriber]
            elif transport is None:
                if self._dial:
                    self._dial()
                return False
            elif len(push.ids) > _FEW_FACILITIES and not self._prepare(subscriber, push):
                return True
            else:
                del self._ready[subscriber]
                self._send(transport, subscriber, push, is_reply=False)
                return bool(self._ready) and self.in_flight is None
        return False

    async def prepare_reply(self, subscriber: Subscriber) -> bool:
        """Shares the event loop while a long reply is made ready. Returns whether it had to."""
        for turn in range(_MOST_PREPARATIONS):
            ids = subscriber.select(None, True)
            if len(ids) <= _FEW_FACILITIES or subscriber.prepare(ids, 0):
                return turn > 0
            await asyncio.sleep(0)
        return True

    def reply(self, subscriber: Subscriber) -> None:
        """Sends the first message, as the reply to a query. A reply is not itself answered."""
        subscriber.state.asked_again()
        if self._transport and (push := subscriber.next_push()):
            self._send(self._transport, subscriber, push, is_reply=True)

    def acknowledge(self, message_id: str, answer: Answer, reason: str = "") -> bool:
        """Takes the peer's answer. Returns whether it was for the message in flight."""
        in_flight = self.in_flight
        if in_flight is None or message_id != in_flight.message.id:
            if answer != "accepted":
                self._show_refusal(message_id, reason)
            return False
        self.answered += 1
        self.peer_up()
        self._settle(in_flight, answer, reason)
        return True

    def set_aside(self, reason: str) -> None:
        """The peer failed on the message in flight, and the message itself may be the cause."""
        if self.in_flight:
            self._settle(self.in_flight, "retry", reason)

    def _settle(self, in_flight: InFlight, answer: Answer, reason: str) -> None:
        subscriber, now = in_flight.subscriber, self._clock.time()
        self.in_flight = None
        last = self._last_messages.get(subscriber.id)
        if last and last.message is in_flight.message:
            del self._last_messages[subscriber.id]
        for retry in subscriber.state.answered(in_flight.push, in_flight.message, answer, now):
            delay = self._retry_policy.delay(retry.failures)
            asyncio.get_running_loop().call_later(delay, _retry, subscriber, retry)
        if answer != "accepted":
            self._refused(subscriber, reason)
            # No retry brings what was refused for good, and a retry is never FULL.
            kind = in_flight.push.kind
            if kind == "FULL" or (kind == "CHANGE" and answer == "refused"):
                subscriber.picture_may_be_lost()
        self._queue(subscriber)
        self.resume()

    def _queue(self, subscriber: Subscriber) -> bool:
        """Queues the subscriber for a turn, if it is on this channel and is owed a push."""
        if subscriber.channel is not self:
            return False
        heartbeat = subscriber.heartbeat
        if subscriber.state.has_something_to_send or (heartbeat and heartbeat.is_due):
            self._ready[subscriber] = None
            return True
        return False

    def _prepare(self, subscriber: Subscriber, push: Push) -> bool:
        self._preparations += 1
        is_overdue = self._preparations > _MOST_PREPARATIONS
        if is_overdue or subscriber.prepare(push.ids, push.position):
            self._preparations = 0
            return True
        return False

    def _take_turn(self) -> None:
        if self.send_next():
            self.resume()

    def _send(
        self, transport: Transport, subscriber: Subscriber, push: Push, *, is_reply: bool
    ) -> None:
        state, recipient = subscriber.state, subscriber.recipient
        assert recipient  # A suspended subscriber is on no channel.
        message = recipient.encoder.encode(
            subscriber.scope, push.ids, push.position, push.kind, state.unconfirmed, is_reply
        )
        if subscriber.heartbeat:
            subscriber.heartbeat.sent(push)
        awaits_answer = (recipient.acknowledges or transport.confirms) and not is_reply
        state.sent(push, message, self._clock.time(), awaits_answer=awaits_answer)
        if awaits_answer:
            self._await_answer(subscriber, push, message)
        else:
            self.answered += 1
            self._queue(subscriber)
        self._outbox.send(transport, subscriber.subscription, message)

    def _send_a_last_message(self, transport: Transport | None) -> bool:
        """Returns whether another message could follow."""
        last = next(iter(self._last_messages.values()))
        subscriber = last.subscriber
        if self._clock.monotonic() > last.give_up_at:
            del self._last_messages[subscriber.id]
            return True
        if transport is None:
            assert self._dial
            self._dial()
            return False
        if transport.confirms or (subscriber.recipient and subscriber.recipient.acknowledges):
            self._await_answer(subscriber, Push((), Owed()), last.message)
        else:
            del self._last_messages[subscriber.id]
            self.answered += 1
        self._outbox.send(transport, subscriber.subscription, last.message)
        return self.in_flight is None

    def _await_answer(self, subscriber: Subscriber, push: Push, message: PushMessage) -> None:
        self.in_flight = InFlight(subscriber, push, message, self._clock.monotonic())
        if self._timer is None:
            self._check_later(self._settings.ack_timeout)

    def _requeue_in_flight(self) -> None:
        if in_flight := self.in_flight:
            self.in_flight = None
            if heartbeat := in_flight.subscriber.heartbeat:
                heartbeat.is_due = True
            self._queue(in_flight.subscriber)
        self.resume()

    def _check_later(self, delay: float) -> None:
        # One timer outlives its message, as making one for each push would cost more.
        self._timer = asyncio.get_running_loop().call_later(delay, self._check_in_flight)

    def _check_in_flight(self) -> None:
        self._timer = None
        timeout, in_flight = self._settings.ack_timeout, self.in_flight
        if in_flight is None:
            return
        if (left := in_flight.sent + timeout - self._clock.monotonic()) > 0:
            self._check_later(left)
            return
        failure = f"no ACK for {in_flight.message.id} within {timeout:g} s"
        if self._hang_up:
            self._hang_up(failure)
        else:
            # A subscriber's own connection cannot be dialled again, so the repeat goes down it.
            delay = self.peer_down(failure)
            asyncio.get_running_loop().call_later(delay, self._repeat, in_flight)

    def _repeat(self, in_flight: InFlight) -> None:
        if self.in_flight is in_flight:
            self._requeue_in_flight()

    def _refused(self, subscriber: Subscriber, reason: str) -> None:
        if not subscriber.state.is_refusing:
            logs.warning("push.refused", subscription=subscriber.id, reason=reason[:300])
        subscriber.state.refused(reason, self._clock.time())

    def _show_refusal(self, message_id: str, reason: str) -> None:
        """The operator should see a refusal even of a message that needed no answer."""
        known = [s for s in self.subscribers if s.state.last_message_id == message_id]
        for subscriber in known or self.subscribers:
            self._refused(subscriber, reason)

    def _clients(self) -> str:
        return ",".join(sorted({s.subscription.client for s in self.subscribers}))


def _retry(subscriber: Subscriber, retry: Retry) -> None:
    subscriber.state.retry_time_reached(retry)
    subscriber.wake()
