"""A connection that carries pushes, whoever opened it: delivery's transport over MLLP."""

import asyncio
from collections import deque
from dataclasses import dataclass

from broker.config.settings import Config
from broker.core.clock import Clock
from broker.core.commit.message_record import MessageRecord
from broker.core.delivery.channel import Channel
from broker.core.delivery.outputs import Answer
from broker.errors import ApplicationReject, Refusal, TooLarge, Unavailable
from broker.formats.hl7v2 import er7
from broker.formats.hl7v2.acks import Ack, plain_acceptance, read_ack, write_ack
from broker.formats.hl7v2.framing import (
    COMMIT_ACK,
    COMMIT_NAK,
    END,
    START,
    FramingFault,
    frame,
)
from broker.formats.hl7v2.header import read_header
from broker.formats.hl7v2.sender import Sender
from broker.formats.inputs import storable
from broker.mllp.stream import FrameStream
from broker.network.buffers import Buffers, MllpCounts
from broker.rules.messages import Outcome, PushMessage
from broker.rules.subscription import Subscription

SMALL_FRAME = 512 * 1024  # The limit for a peer that cannot be sending a report.
_RECORDED_FAULTS = 10  # For each connection; the rest are only counted.
_COMMIT_TRIES = 3
_ANSWERS: dict[str, Answer] = {
    "AA": "accepted",
    "CA": "accepted",
    "AE": "refused",
    "AR": "retry",
    "CE": "retry",
    "CR": "retry",
}


@dataclass(frozen=True)
class ConnectionContext:
    """What all connections share."""

    config: Config
    record: MessageRecord
    buffers: Buffers
    counts: MllpCounts
    sender: Sender
    clock: Clock


class Connection(FrameStream):
    # CPython slows every access to an object that has over 30 attributes outside its slots.
    __slots__ = (
        "_commit_timer",
        "_commit_tries",
        "_context",
        "_faults",
        "_frame_started",
        "_frame_timer",
        "_held",
        "_is_heartbeat",
        "_is_our_id",
        "_record",
        "_uncommitted",
        "channel",
        "client_name",
        "confirms",
        "peer",
        "queued",
    )

    def __init__(self, context: ConnectionContext, peer: str, channel: Channel) -> None:
        super().__init__(SMALL_FRAME, context.config.limits)
        self.peer, self.channel = peer, channel
        self.client_name = ""
        self.confirms = False  # Whether each frame is confirmed with a commit block (Release 2).
        self._context, self._record = context, context.record
        self._is_heartbeat = context.sender.control_ids.is_of_heartbeat
        self._is_our_id = context.sender.control_ids.is_ours
        self.queued = 0  # Bytes of whole frames that are not yet answered.
        self._held = 0  # This connection's share of the read buffers.
        self._frame_started = 0.0
        self._frame_timer: asyncio.TimerHandle | None = None
        self._faults = 0
        # Release 2 sends one frame at a time. These wait, each with its control id if it is a push.
        self._uncommitted: deque[tuple[bytes, str]] = deque()
        self._commit_timer: asyncio.TimerHandle | None = None
        self._commit_tries = 0

    # A subclass overrides these.

    def frame_received(self, payload: bytes) -> None:
        raise NotImplementedError

    def frame_dropped(self, fault: FramingFault, refusal: Refusal) -> None:
        raise NotImplementedError

    def stray_bytes_received(self, fault: FramingFault) -> None:
        if fault.sample.strip(b" \t\r\n\0"):
            reason = f"{fault.size} bytes outside any MLLP frame; a frame is 0B, message, 1C 0D"
            self.record_fault(fault, "refused" if b"MSH" in fault.sample else "ignored", reason)

    def became_writable(self) -> None:
        self.channel.resume()

    def stall_changed(self, is_stalled: bool) -> None:
        if not is_stalled:
            self.channel.peer_up()
        elif self.channel.subscribers:
            self.channel.peer_down("it has stopped reading")

    # Sending.

    @property
    def writable(self) -> bool:
        return not (self._is_paused or self._uncommitted or self.transport.is_closing())

    @property
    def backlog(self) -> int:
        """Bytes written and not yet sent."""
        waiting = sum(len(data) for data, _ in self._uncommitted)
        return self.transport.get_write_buffer_size() + waiting

    def send(self, subscription: Subscription, message: PushMessage) -> None:
        self._write(b"".join((START, message.head, message.body, END)), message.id)
        if self._is_heartbeat(message.id):
            self._record.count_heartbeat("out", "sent")
            return
        self._record.add_push(self.peer, subscription.client, subscription.id, message, "RTB^Z09")

    def reply(self, message: bytes, kind: str, redacted: bytes = b"") -> None:
        """`redacted` is recorded in place of a reply that quotes what we may not keep."""
        self._write(frame(message), "")
        control_id = er7.first_line(message).split(b"|", 10)[9].decode(errors="replace")
        self._record.add(
            "out",
            self.peer,
            message,
            "sent",
            client=self.client_name,
            type=kind,
            control_id=control_id,
            redacted=redacted,
        )

    def send_commit_block(self, is_ack: bool = True) -> None:
        """Answers a frame with ACK or NAK, if the peer uses MLLP Release 2."""
        if self.confirms and not self.transport.is_closing():
            self.transport.write(frame(COMMIT_ACK if is_ack else COMMIT_NAK))

    def _write(self, data: bytes, control_id: str) -> None:
        if self.transport.is_closing():
            return
        if not self.confirms:
            self.transport.write(data)
            return
        self._uncommitted.append((data, control_id))
        if len(self._uncommitted) == 1:
            self._write_uncommitted()

    def _write_uncommitted(self) -> None:
        self._commit_tries += 1
        self.transport.write(self._uncommitted[0][0])
        timeout = self._context.config.push.ack_timeout
        reason = f"no MLLP Release 2 commit block within {timeout:g} s"
        self._commit_timer = self.loop.call_later(timeout, self.hang_up, reason)

    def _handle_commit_block(self, is_ack: bool) -> None:
        if not self._uncommitted or self.transport.is_closing():
            return
        if self._commit_timer:
            self._commit_timer.cancel()
        if is_ack:
            _, control_id = self._uncommitted.popleft()
            self._commit_tries, in_flight = 0, self.channel.in_flight
            if in_flight and in_flight.message.id == control_id and not in_flight.awaits_peer:
                self.channel.acknowledge(control_id, "accepted")
        if self._commit_tries >= _COMMIT_TRIES:
            self.hang_up(f"{_COMMIT_TRIES} MLLP Release 2 NAKs for one frame")
        elif self._uncommitted:
            self._write_uncommitted()
        else:
            self.became_writable()

    # Receiving.

    def handle_ack(self, message: er7.Message, payload: bytes) -> None:
        """Takes the peer's ACK for a push. We answer it only if enhanced mode asks us to."""
        self.send_commit_block()
        in_flight = self.channel.in_flight
        ack = read_ack(message) if message.first("MSA") else Ack("", "", [], [])
        outcome: Outcome = "accepted"
        reason = ""
        if not ack.accepted:
            outcome, reason = "refused", f"{ack.code}: {ack.reason}"
        is_for_push = in_flight is not None and in_flight.message.id == ack.control_id
        if reason and not is_for_push and b"MSA" + payload[3:4] not in storable(payload):
            reason = ack.code  # It answers someone else's message, and may name a patient.
        if ack.code in _ANSWERS:
            error = f"{ack.code} for {ack.control_id[:40]}: {ack.reason}"
            self.channel.acknowledge(ack.control_id, _ANSWERS[ack.code], error)
            if ack.accepted and in_flight and not is_for_push:
                outcome, reason = "ignored", f"the message in flight is {in_flight.message.id}"
        else:
            outcome, reason = "ignored", "MSA-1 is not an acknowledgement code"
        commit_ack = b""
        if message.msh.raw(15) in ("AL", "SU") and ack.code in ("AA", "AE", "AR"):
            commit_ack = write_ack(self._context.sender, read_header(message), "CA")
        if self._is_heartbeat(ack.control_id):
            # A refusal still shows, as the subscription's last error.
            self._record.count_heartbeat("in", outcome)
            if commit_ack:
                self._write(frame(commit_ack), "")
                self._record.count_heartbeat("out", "sent")
            return
        self._record.add(
            "in",
            self.peer,
            payload,
            outcome,
            client=self.client_name,
            type="ACK",
            control_id=ack.control_id,
            reason=reason,
            subscription=in_flight.subscriber.id if in_flight else "",
        )
        if commit_ack:
            self.reply(commit_ack, "ACK")

    def _handle_plain_ack(self, payload: bytes) -> bool:
        """Takes the usual ACK for a push without parsing it, whether or not the push needed one."""
        channel, answered = self.channel, plain_acceptance(payload)
        in_flight, is_heartbeat = channel.in_flight, self._is_heartbeat(answered)
        if in_flight:
            is_expected = answered == in_flight.message.id
        else:
            is_expected = self._is_our_id(answered)
        # A peer that has no subscription here may not even be a client.
        if not (is_expected or is_heartbeat) or not (in_flight or channel.subscribers):
            return False
        self.send_commit_block()
        subscription = ""
        if in_flight:
            subscription = in_flight.subscriber.id
            channel.acknowledge(answered, "accepted")
        if is_heartbeat:
            self._record.count_heartbeat("in", "accepted")
        else:
            self._record.add_acceptance(
                self.peer, self.client_name, subscription, answered, payload
            )
        return True

    def record_fault(self, fault: FramingFault, outcome: Outcome, reason: str) -> None:
        self._faults += 1
        if self._faults <= _RECORDED_FAULTS:
            self._record.add(
                "in",
                self.peer,
                fault.sample,
                outcome,
                client=self.client_name,
                reason=reason,
                size=fault.size,
            )

    def update_buffer_share(self) -> None:
        """Brings this connection's share of the read buffers up to date."""
        if (wanted := self.framer.buffered + self.queued) != self._held:
            try:
                self._held = self._context.buffers.resize(self._held, wanted)
            except Unavailable as refusal:
                if self.framer.buffered:
                    self.frame_dropped(self.framer.drop(), refusal)
                self._held = self._context.buffers.resize(self._held, min(self.queued, self._held))

    def _handle_fault(self, fault: FramingFault) -> None:
        if fault.kind == "stray":
            self._context.counts.stray_bytes += fault.size
            self.stray_bytes_received(fault)
        elif fault.kind == "abandoned":
            self.record_fault(fault, "refused", "a new frame began before this one ended")
        else:
            limit, name = self.framer.limit, "the limit for non-reports"
            if limit == self._limits.message_size:
                name = "limits.message_size"
            message = f"the message is over {limit} bytes ({name})"
            self.frame_dropped(fault, TooLarge(message))

    def _check_frame_timeout(self) -> None:
        self._frame_timer = None
        if not self.framer.in_frame:
            return
        timeout = self._limits.frame_timeout
        if not self.transport.is_reading():  # We paused reading, so the sender is not late.
            self._frame_started = self._context.clock.monotonic()
        if (left := self._frame_started + timeout - self._context.clock.monotonic()) > 0:
            self._frame_timer = self.loop.call_later(left, self._check_frame_timeout)
            return
        self.close_reason = f"a frame did not end within {timeout:g} s (limits.frame_timeout)"
        self.frame_dropped(
            self.framer.drop(), ApplicationReject(self.close_reason, Unavailable.default_code)
        )
        self.eof_received()

    # asyncio.Protocol

    def data_received(self, data: bytes) -> None:
        framer = self.framer
        continued = framer.in_frame
        for event in framer.feed(data):
            if self.transport.is_closing():
                return
            if isinstance(event, FramingFault):
                self._handle_fault(event)
                continue
            continued = False
            if event in (COMMIT_ACK, COMMIT_NAK):
                self._handle_commit_block(event == COMMIT_ACK)
            elif not self._handle_plain_ack(event):
                self.frame_received(event)
        if framer.in_frame and not continued:
            self._frame_started = self._context.clock.monotonic()
            if self._frame_timer is None:
                self._check_frame_timeout()
        self.update_buffer_share()

    def connection_lost(self, error: Exception | None) -> None:
        for timer in (self._frame_timer, self._commit_timer):
            if timer:
                timer.cancel()
        if self.framer.buffered:
            self.record_fault(self.framer.drop(), "refused", "the connection closed inside a frame")
        self._uncommitted.clear()
        self.update_buffer_share()
        super().connection_lost(error)
