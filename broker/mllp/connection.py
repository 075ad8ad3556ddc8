"""One MLLP connection, whoever opened it: frames, flow control, Release 2 and ACKs to pushes."""

import asyncio
import time
from collections import deque
from typing import cast

from broker import network
from broker.core.commit.changes import Outcome
from broker.core.delivery.channel import Channel
from broker.core.delivery.subscriber import Subscriber
from broker.core.hub import Hub
from broker.errors import ApplicationReject, Refusal, TooLarge, Unavailable
from broker.formats.hl7v2 import er7
from broker.formats.hl7v2.acks import CODES, Ack, plain_acceptance, read_ack, write_ack
from broker.formats.hl7v2.framing import (
    COMMIT_ACK,
    COMMIT_NAK,
    END,
    START,
    Framer,
    FramingFault,
    frame,
)
from broker.formats.hl7v2.header import read_header
from broker.formats.inputs import storable

SMALL_FRAME = 512 * 1024  # The limit for a peer that cannot be sending a report.
_RECORDED_FAULTS = 10  # For each connection; the rest are only counted.
_COMMIT_TRIES = 3


class Connection(asyncio.Protocol):
    channel: Channel

    def __init__(self, hub: Hub, peer: str, frame_limit: int) -> None:
        self.hub = hub
        self.peer = peer
        self.client_name = ""
        self.confirms = False  # MLLP Release 2.
        self.trouble = ""  # Why we hung up, if we did.
        self.loop = asyncio.get_running_loop()
        self.closed: asyncio.Future[None] = self.loop.create_future()
        self.framer = Framer(frame_limit)
        self.queued = 0  # Bytes of whole frames that are not yet answered.
        self._held = 0
        self._paused = False
        self._frame_started = 0.0
        self._frame_timer: asyncio.TimerHandle | None = None
        self._faults = 0
        # Release 2 is stop-and-wait: frames, each with its control id if it is a push.
        self._uncommitted: deque[tuple[bytes, str]] = deque()
        self._commit_timer: asyncio.TimerHandle | None = None
        self._commit_tries = 0

    # For each kind of connection to fill in.

    def received(self, payload: bytes) -> None:
        raise NotImplementedError

    def lost_frame(self, fault: FramingFault, refusal: Refusal) -> None:
        raise NotImplementedError

    def stray(self, fault: FramingFault) -> None:
        if fault.sample.strip(b" \t\r\n\0"):
            reason = f"{fault.size} bytes outside any MLLP frame; a frame is 0B, message, 1C 0D"
            self.record_fault(fault, "refused" if b"MSH" in fault.sample else "ignored", reason)

    def became_writable(self) -> None:
        self.channel.resume()

    # Sending.

    @property
    def writable(self) -> bool:
        return not (self._paused or self._uncommitted or self.transport.is_closing())

    @property
    def backlog(self) -> int:
        """Bytes written and not yet sent."""
        waiting = sum(len(data) for data, _ in self._uncommitted)
        return self.transport.get_write_buffer_size() + waiting

    def push(self, subscriber: Subscriber, control_id: str, header: bytes, body: bytes) -> None:
        self._write(b"".join((START, header, body, END)), control_id)
        client = subscriber.subscription.client
        self.hub.recorder.add_push(self.peer, client, subscriber.id, control_id, header, body)

    def reply(self, message: bytes, kind: str) -> None:
        self._write(frame(message), "")
        control_id = er7.first_line(message).split(b"|", 10)[9].decode(errors="replace")
        self.hub.recorder.add(
            "out",
            self.peer,
            message,
            "sent",
            client=self.client_name,
            type=kind,
            control_id=control_id,
        )

    def commit(self, kept: bool = True) -> None:
        """Release 2's answer to a frame."""
        if self.confirms and not self.transport.is_closing():
            self.transport.write(frame(COMMIT_ACK if kept else COMMIT_NAK))

    def hang_up(self, trouble: str = "") -> None:
        """Closes at once, dropping whatever is unsent."""
        self.trouble = self.trouble or trouble
        if not self.closed.done():
            self.transport.abort()

    def close(self) -> None:
        """Closes when what was written has gone, or in a second."""
        self.transport.close()
        self.loop.call_later(1, self.hang_up)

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
        timeout = self.hub.config.push.ack_timeout
        trouble = f"no MLLP Release 2 commit block within {timeout:g} s"
        self._commit_timer = self.loop.call_later(timeout, self.hang_up, trouble)

    def _committed(self, kept: bool) -> None:
        if not self._uncommitted or self.transport.is_closing():
            return
        if self._commit_timer:
            self._commit_timer.cancel()
        if kept:
            _, control_id = self._uncommitted.popleft()
            self._commit_tries, flight = 0, self.channel.in_flight
            if flight and flight.control_id == control_id and not flight.subscriber.acknowledges:
                self.channel.acknowledge(Ack("CA", control_id, [], []))
        if self._commit_tries >= _COMMIT_TRIES:
            self.hang_up(f"{_COMMIT_TRIES} MLLP Release 2 NAKs for one frame")
        elif self._uncommitted:
            self._write_uncommitted()
        else:
            self.became_writable()

    # Receiving.

    def acknowledgement(self, message: er7.Message, payload: bytes) -> None:
        """Takes the peer's answer to a push. Only enhanced mode ever has that answered."""
        self.commit()
        msa, flight = message.first("MSA"), self.channel.in_flight
        ack = read_ack(message) if msa else Ack("", "", [], [])
        outcome: Outcome = "accepted" if ack.accepted else "refused"
        reason = "" if ack.accepted else f"{ack.code}: {ack.reason}"
        is_for_push = flight is not None and flight.control_id == ack.control_id
        if reason and not is_for_push and b"MSA" + payload[3:4] not in storable(payload):
            reason = ack.code  # It answers someone else's message, and may name a patient.
        if ack.code not in CODES:
            outcome, reason = "ignored", "MSA-1 is not an acknowledgement code"
        elif not self.channel.acknowledge(ack) and ack.accepted and flight:
            outcome, reason = "ignored", f"the message in flight is {flight.control_id}"
        self.hub.recorder.add(
            "in",
            self.peer,
            payload,
            outcome,
            client=self.client_name,
            type="ACK",
            control_id=ack.control_id,
            reason=reason,
            subscription=flight.subscriber.id if flight else "",
        )
        if message.msh.raw(15) in ("AL", "SU") and ack.code in ("AA", "AE", "AR"):
            self.reply(write_ack(self.hub.sender, read_header(message), "CA"), "ACK")

    def _settles_flight(self, payload: bytes) -> bool:
        flight = self.channel.in_flight
        if flight is None or plain_acceptance(payload) != flight.control_id:
            return False
        self.commit()
        self.channel.acknowledge(Ack("AA", flight.control_id, [], []))
        details = (self.client_name, flight.subscriber.id, flight.control_id)
        self.hub.recorder.add_acceptance(self.peer, *details, payload)
        return True

    def record_fault(self, fault: FramingFault, outcome: Outcome, reason: str) -> None:
        self._faults += 1
        if self._faults <= _RECORDED_FAULTS:
            self.hub.recorder.add(
                "in",
                self.peer,
                fault.sample,
                outcome,
                client=self.client_name,
                reason=reason,
                size=fault.size,
            )

    def account(self) -> None:
        """Brings this connection's share of the read buffers up to date."""
        if (wanted := self.framer.buffered + self.queued) != self._held:
            try:
                self._held = self.hub.buffers.resize(self._held, wanted)
            except Unavailable as refusal:
                if self.framer.buffered:
                    self.lost_frame(self.framer.drop(), refusal)
                self._held = self.hub.buffers.resize(self._held, min(self.queued, self._held))

    def _fault(self, fault: FramingFault) -> None:
        if fault.kind == "stray":
            self.hub.events["stray_bytes"] += fault.size
            self.stray(fault)
        elif fault.kind == "abandoned":
            self.record_fault(fault, "refused", "a new frame began before this one ended")
        else:
            limit = self.framer.limit
            name = "limits.message_size" if limit == self.hub.config.limits.message_size else ""
            message = f"the message is over {limit} bytes ({name or 'the limit for non-reports'})"
            self.lost_frame(fault, TooLarge(message))

    def _check_frame(self) -> None:
        self._frame_timer = None
        if not self.framer.in_frame:
            return
        timeout = self.hub.config.limits.frame_timeout
        if not self.transport.is_reading():  # The wait is ours, not the sender's.
            self._frame_started = time.monotonic()
        if (left := self._frame_started + timeout - time.monotonic()) > 0:
            self._frame_timer = self.loop.call_later(left, self._check_frame)
            return
        self.trouble = f"a frame did not end within {timeout:g} s (limits.frame_timeout)"
        self.lost_frame(
            self.framer.drop(), ApplicationReject(self.trouble, Unavailable.default_code)
        )
        self.eof_received()

    # asyncio.Protocol

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self.transport = cast(asyncio.Transport, transport)
        self.transport.set_write_buffer_limits(self.hub.config.limits.write_buffer)
        network.tune(transport.get_extra_info("socket"))

    def data_received(self, data: bytes) -> None:
        framer = self.framer
        continued = framer.in_frame
        for event in framer.feed(data):
            if self.transport.is_closing():
                return
            if isinstance(event, FramingFault):
                self._fault(event)
                continue
            continued = False
            if event in (COMMIT_ACK, COMMIT_NAK):
                self._committed(event == COMMIT_ACK)
            elif not self._settles_flight(event):
                self.received(event)
        if framer.in_frame and not continued:
            self._frame_started = time.monotonic()
            if self._frame_timer is None:
                self._check_frame()
        self.account()

    def eof_received(self) -> bool:
        self.close()
        return False

    def pause_writing(self) -> None:
        self._paused = True

    def resume_writing(self) -> None:
        self._paused = False
        self.became_writable()

    def connection_lost(self, error: Exception | None) -> None:
        for timer in (self._frame_timer, self._commit_timer):
            if timer:
                timer.cancel()
        if self.framer.buffered:
            self.record_fault(self.framer.drop(), "refused", "the connection closed inside a frame")
        self._uncommitted.clear()
        self.account()
        if not self.closed.done():
            self.closed.set_result(None)
