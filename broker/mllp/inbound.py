"""A connection that a peer opened: its requests are answered one at a time, in order."""

import asyncio
import re
import ssl
import time
from collections import deque
from contextlib import suppress
from dataclasses import dataclass
from datetime import UTC, datetime
from ipaddress import IPv4Address, IPv6Address
from typing import Any

from broker import logs
from broker.config.settings import Role
from broker.core.access import Access, Peer, Principal, identify
from broker.core.certificates import Certificates, ClientCertificate
from broker.core.delivery.subscriptions import Subscriptions
from broker.errors import Refusal, Unavailable
from broker.formats.hl7v2.framing import FramingFault
from broker.mllp.connection import SMALL_FRAME, Connection, ConnectionContext
from broker.mllp.requests import Request
from broker.mllp.responder import Responder
from broker.network.quotas import Slot
from broker.rules.subscription import LOST_RIGHTS

_MAX_QUEUED, _MAX_QUEUED_BYTES = 32, 2**20
_HTTP = re.compile(rb"(?:GET|HEAD|POST|PUT|PATCH|DELETE|OPTIONS) /")


@dataclass(frozen=True)
class InboundContext(ConnectionContext):
    access: Access
    certificates: Certificates
    subscriptions: Subscriptions
    responder: Responder


class InboundConnection(Connection):
    _context: InboundContext

    def __init__(
        self, context: InboundContext, address: IPv4Address | IPv6Address, peer: str, slot: Slot
    ) -> None:
        super().__init__(context, peer, context.subscriptions.new_channel())
        self.channel.connect(self)
        self._responder = context.responder
        self.has_sent_message = False
        self.task: asyncio.Task[None] | None = None
        self._address, self._slot = address, slot
        self._has_no_slot = False
        self._candidates: list[Principal] = []
        self._certificate_expires: datetime | None = None
        self._certificate_noted_for: set[str] = set()
        self._requests: deque[Request | bytes] = deque()
        self._ended = False
        self._drained: asyncio.Future[None] | None = None
        self._refusal_timer: asyncio.TimerHandle | None = None

    def identify(self, application: str, role: Role) -> Principal:
        if self._slot.is_released:
            raise Unavailable("the broker closed the connection before the message was taken")
        client = identify(self._candidates, application, role)
        if client.connection.certificate and client.name not in self._certificate_noted_for:
            self._note_certificate(client)
        try:
            self._slot.claim("publisher" if role == "publish" else "reader", client.name)
        except Unavailable:
            self._has_no_slot = self._slot.use == "unknown"
            raise
        self._has_no_slot = False
        self._context.access.note_use(client)
        self.client_name, self.confirms = client.name, client.connection.mllp_release == 2
        return client

    def recognise(self) -> None:
        """Works out who the peer could be: when it connects, and after each change of access."""
        certificate = self.transport.get_extra_info("peercert")
        self._certificate_expires = _expiry(certificate)
        self._certificate_noted_for.clear()
        peer = Peer(self._address, _certificate_names(certificate))
        self._candidates = candidates = self._context.access.candidates(peer)
        self.framer.limit = self._limits.message_size
        if not any("publish" in client.roles for client in candidates):
            self.framer.limit = min(self.framer.limit, SMALL_FRAME)
        if not self.has_sent_message:
            self.confirms = bool(candidates) and all(
                c.connection.mllp_release == 2 for c in candidates
            )
        names = {client.name for client in candidates}
        in_use = {subscriber.subscription.client for subscriber in self.channel.subscribers}
        if self.client_name:
            in_use.add(self.client_name)
        # If it stayed open without its subscription, the peer would take silence for no change.
        if self.channel.lost_subscription_on_reload or not in_use <= names:
            for subscriber in list(self.channel.subscribers):
                if subscriber.subscription.client not in names:
                    self._context.subscriptions.send_last(subscriber, LOST_RIGHTS)
            self.channel.close()
            if self.backlog:
                self.hang_up()  # What it has not read yet is no longer its to see.
            else:
                self.close()
        elif not self._refusal_timer and (not candidates or self._slot.exceeded_quota()):
            # The peer will be refused, but may first send one message and be told why.
            self._refusal_timer = self.loop.call_later(
                self._limits.handshake_timeout, self._refuse_peer
            )

    def finish(self) -> None:
        """Reads no more, and closes once what was received is answered."""
        self._ended = True
        if self.task is None:
            self.close()

    def frame_received(self, payload: bytes) -> None:
        if self._ended:
            return
        self.has_sent_message = True
        if len(self._requests) > _MAX_QUEUED:
            self._enqueue(payload)  # One read can hold thousands, which need not be parsed yet.
        elif request := self._parse_unless_ack(payload):
            self._enqueue(request)

    def frame_dropped(self, fault: FramingFault, refusal: Refusal) -> None:
        self._enqueue(self._parse(fault.sample, refusal, fault.size))

    def stray_bytes_received(self, fault: FramingFault) -> None:
        if not self.has_sent_message and _HTTP.match(fault.sample):
            # Otherwise a web page could post a frame to an open broker. We record only the
            # method, as the headers may hold a token.
            line = FramingFault("stray", fault.size, fault.sample.partition(b" ")[0])
            self.record_fault(line, "refused", "an HTTP request came to the MLLP port")
            self.hang_up()
        else:
            super().stray_bytes_received(fault)

    def became_writable(self) -> None:
        super().became_writable()
        if self._drained and not self._drained.done():
            self._drained.set_result(None)

    def _note_certificate(self, client: Principal) -> None:
        self._certificate_noted_for.add(client.name)
        if self._certificate_expires:
            presented = ClientCertificate(client.connection.certificate, self._certificate_expires)
            self._context.certificates.note_presented(client.name, presented)

    def _parse(self, payload: bytes, refusal: Refusal | None = None, size: int = 0) -> Request:
        return Request(self, self.identify, self._responder.inbox.options, payload, refusal, size)

    def _parse_unless_ack(self, payload: bytes) -> Request | None:
        """Returns None for an ACK, which is handled at once, as a push may be waiting for it."""
        request = self._parse(payload)
        if request.message and request.is_ack and self._candidates:
            self.handle_ack(request.message, payload)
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
            if isinstance(queued, Request):
                await self._responder.answer(queued)
            elif request := self._parse_unless_ack(queued):
                await self._responder.answer(request)
            self.queued -= _size(queued)
            self.update_buffer_share()
            if self._requests:
                # Refusing a message awaits nothing, so many in a row would block the loop.
                await asyncio.sleep(0)
            elif not self.transport.is_closing():
                with suppress(RuntimeError):
                    self.transport.resume_reading()
        self.task = None
        if self._ended or self._has_no_slot or not self._candidates:
            self.close()

    async def _drain(self) -> None:
        """A peer that sends and never reads must not pile up replies."""
        config = self._context.config
        limit = config.limits.write_buffer + 2 * config.push.max_message
        while not self.transport.is_closing() and self.backlog > limit:
            self._drained = self.loop.create_future()
            await self._drained

    def _refuse_peer(self) -> None:
        self._refusal_timer = None
        if not self._candidates:
            self.finish()
        elif (quota := self._slot.exceeded_quota()) and not self.framer.in_frame:
            if not self.has_sent_message:
                self._enqueue(self._parse(b"", quota.refusal()))
            self.finish()

    # asyncio.Protocol

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        super().connection_made(transport)
        self.recognise()
        if self._candidates:
            self._slot.protected_until = time.monotonic() + self._limits.handshake_timeout

    def eof_received(self) -> bool:
        self.finish()
        return self.transport.can_write_eof()  # TLS has no half-open state.

    def connection_lost(self, error: Exception | None) -> None:
        super().connection_lost(error)
        if self._refusal_timer:
            self._refusal_timer.cancel()
        if not self.has_sent_message:
            self._context.counts.empty_connections += 1  # Such as a load balancer's health check.
        for subscriber in self.channel.subscribers:
            logs.info("subscription.detached", subscription=subscriber.id, reason=self.close_reason)
        self.channel.close()
        self.became_writable()


def _size(request: Request | bytes) -> int:
    return len(request.payload if isinstance(request, Request) else request)


def _expiry(certificate: dict[str, Any] | None) -> datetime | None:
    if not certificate:
        return None
    return datetime.fromtimestamp(ssl.cert_time_to_seconds(certificate["notAfter"]), UTC)


def _certificate_names(certificate: dict[str, Any] | None) -> frozenset[str]:
    if not certificate:
        return frozenset()
    subject = (pair for part in certificate.get("subject", ()) for pair in part)
    names = [value for key, value in subject if key == "commonName"]
    names += [value for _, value in certificate.get("subjectAltName", ()) if isinstance(value, str)]
    return frozenset(name.lower() for name in names if name)
