"""A connection that a peer opened: its requests are answered one at a time, in order."""

import asyncio
import re
import time
from collections import deque
from contextlib import suppress
from ipaddress import IPv4Address, IPv6Address
from typing import Any

from broker import logs
from broker.config.settings import Client, Role
from broker.core.access import Peer, identify
from broker.core.delivery.channel import Channel
from broker.core.hub import Hub
from broker.errors import Refusal, Unavailable
from broker.formats.hl7v2.framing import FramingFault
from broker.mllp.connection import SMALL_FRAME, Connection
from broker.mllp.requests import Request
from broker.network.liveness import GONE, Liveness, kernel_gave_up
from broker.network.room import Seat

_MAX_QUEUED, _MAX_QUEUED_BYTES = 32, 2**20
_HTTP = re.compile(rb"(?:GET|HEAD|POST|PUT|PATCH|DELETE|OPTIONS) /")


class InboundConnection(Connection):
    def __init__(
        self, hub: Hub, address: IPv4Address | IPv6Address, peer: str, place: Seat
    ) -> None:
        super().__init__(hub, peer, SMALL_FRAME)
        self.channel = Channel(hub.dispatcher, self)
        self.has_spoken = False
        self.task: asyncio.Task[None] | None = None
        self._address, self._place = address, place
        self._liveness: Liveness | None = None
        self._has_no_place = False
        self._candidates: list[Client] = []
        self._requests: deque[Request | bytes] = deque()
        self._ended = False
        self._drained: asyncio.Future[None] | None = None
        self._deadline: asyncio.TimerHandle | None = None

    def identify(self, application: str, role: Role) -> Client:
        if self._place.has_left:
            raise Unavailable("the broker closed the connection before the message was taken")
        client = identify(self._candidates, application, role)
        try:
            self._place.claim("publisher" if role == "publish" else "reader", client.name)
        except Unavailable:
            self._has_no_place = self._place.use == "unknown"
            raise
        self._has_no_place = False
        self.client_name, self.confirms = client.name, client.mllp_release == 2
        return client

    def recognise(self) -> None:
        """Works out who the peer could be: when it connects, and again after a reload."""
        peer = Peer(self._address, _certificate_names(self.transport.get_extra_info("peercert")))
        self._candidates = candidates = self.hub.access.candidates(peer)
        most = self.hub.config.limits.message_size
        publishes = any("publish" in client.roles for client in candidates)
        self.framer.limit = most if publishes else min(most, SMALL_FRAME)
        if not self.has_spoken:
            self.confirms = bool(candidates) and all(c.mllp_release == 2 for c in candidates)
        names = {client.name for client in candidates}
        subscribed = {subscriber.subscription.client for subscriber in self.channel.subscribers}
        # Closed, as a connection that stayed open and silent would pass for one with no news.
        if self.channel.lost_subscription_on_reload or not names >= subscribed | (
            {self.client_name} - {""}
        ):
            self.hang_up()
            self.channel.close()
        elif not self._deadline and (not candidates or self._place.overfull_room()):
            # Time enough to send one message and learn why, but no place to stay.
            wait = self.hub.config.limits.handshake_timeout
            self._deadline = self.loop.call_later(wait, self._turn_away)

    def finish(self) -> None:
        """Reads no more, and closes once what was received is answered."""
        self._ended = True
        if self.task is None:
            self.close()

    def received(self, payload: bytes) -> None:
        if self._ended:
            return
        self.has_spoken = True
        if len(self._requests) > _MAX_QUEUED:
            self._enqueue(payload)  # One read can hold thousands, which need not be parsed yet.
        elif request := self._request(payload):
            self._enqueue(request)

    def lost_frame(self, fault: FramingFault, refusal: Refusal) -> None:
        self._enqueue(Request(self, fault.sample, refusal, fault.size))

    def stray(self, fault: FramingFault) -> None:
        if not self.has_spoken and _HTTP.match(fault.sample):
            # Or a web page could post a frame to an open broker. Headers may hold a token.
            line = FramingFault("stray", fault.size, fault.sample.partition(b" ")[0])
            self.record_fault(line, "refused", "an HTTP request came to the MLLP port")
            self.hang_up()
        else:
            super().stray(fault)

    def became_writable(self) -> None:
        super().became_writable()
        if self._drained and not self._drained.done():
            self._drained.set_result(None)

    def _request(self, payload: bytes) -> Request | None:
        """An ACK is taken at once, since a push may be waiting for it."""
        request = Request(self, payload)
        if request.message and request.is_ack and self._candidates:
            self.acknowledgement(request.message, payload)
            return None
        return request

    def _enqueue(self, request: Request | bytes) -> None:
        self._requests.append(request)
        self.queued += _size(request)
        if len(self._requests) > _MAX_QUEUED or self.queued > _MAX_QUEUED_BYTES:
            self.transport.pause_reading()
        if self.task is None:
            self.task = self.loop.create_task(self._answer_all())

    async def _answer_all(self) -> None:
        while self._requests:
            await self._drain()
            queued = self._requests.popleft()
            if request := self._request(queued) if isinstance(queued, bytes) else queued:
                await request.answer()
            self.queued -= _size(queued)
            self.account()
            if self._requests:
                # A refusal never waits, so a run of them would hold the loop.
                await asyncio.sleep(0)
            elif not self.transport.is_closing():
                with suppress(RuntimeError):
                    self.transport.resume_reading()
        self.task = None
        if self._ended or self._has_no_place or not self._candidates:
            self.close()

    async def _drain(self) -> None:
        """A peer that sends and never reads must not pile up replies."""
        config = self.hub.config
        most = config.limits.write_buffer + 2 * config.push.max_message
        while not self.transport.is_closing() and self.backlog > most:
            self._drained = self.loop.create_future()
            await self._drained

    def _turn_away(self) -> None:
        self._deadline = None
        if not self._candidates:
            self.finish()
        elif (room := self._place.overfull_room()) and not self.framer.in_frame:
            if not self.has_spoken:
                self._enqueue(Request(self, b"", room.refusal()))
            self.finish()

    # asyncio.Protocol

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        super().connection_made(transport)
        self._liveness = Liveness(transport, self.hang_up)
        self.recognise()
        if self._candidates:
            patience = self.hub.config.limits.handshake_timeout
            self._place.expected_until = time.monotonic() + patience

    def eof_received(self) -> bool:
        self.finish()
        return self.transport.can_write_eof()  # TLS has no half-open state.

    def connection_lost(self, error: Exception | None) -> None:
        super().connection_lost(error)
        if self._liveness:
            self._liveness.stop()
        if kernel_gave_up(error):
            self.trouble = GONE
        if self._deadline:
            self._deadline.cancel()
        if not self.has_spoken:
            self.hub.events["empty_connections"] += 1  # A load balancer's check: not news.
        for subscriber in self.channel.subscribers:
            logs.info("subscription.detached", subscription=subscriber.id, reason=self.trouble)
        self.channel.close()
        self.became_writable()


def _size(request: Request | bytes) -> int:
    return len(request if isinstance(request, bytes) else request.payload)


def _certificate_names(certificate: dict[str, Any] | None) -> frozenset[str]:
    if not certificate:
        return frozenset()
    subject = (pair for part in certificate.get("subject", ()) for pair in part)
    names = [value for key, value in subject if key == "commonName"]
    names += [value for _, value in certificate.get("subjectAltName", ()) if isinstance(value, str)]
    return frozenset(name.lower() for name in names if name)
