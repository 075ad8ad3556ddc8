"""A subscription of our own, to a hospital's publisher or to another broker."""

import asyncio
from collections.abc import AsyncIterator

from broker import network
from broker.config import settings
from broker.config.units import mllp_address
from broker.core.delivery.channel import backoff
from broker.core.hub import Hub
from broker.errors import PeerError, Refusal, Unavailable
from broker.feeds import tags
from broker.feeds.base import Feed
from broker.formats.hl7v2 import er7
from broker.formats.hl7v2.acks import Problem, application_code, codes_due, read_ack, write_ack
from broker.formats.hl7v2.escapes import escape
from broker.formats.hl7v2.framing import COMMIT_ACK, COMMIT_NAK, Framer, frame
from broker.formats.hl7v2.header import read_header
from broker.formats.hl7v2.z08.queries import write_cancel, write_query
from broker.model.query import Header, Query
from broker.network import proxies
from broker.network.liveness import Liveness

_MAX_ANSWER = 16 * 1024  # An ACK or a refusal is short; anything longer has rows.


class UpstreamFeed(Feed):
    def __init__(self, hub: Hub, feed: settings.FeedSettings) -> None:
        super().__init__(hub, feed)
        self._address = mllp_address(feed.url)
        self._tls = network.client_tls(feed.ca, feed.cert, feed.key) if self._address.tls else None
        us = escape(feed.application or hub.config.organization.id)
        tag = feed.tag or tags.default_tag(hub, feed.name)
        self._query = Query(Header(escape(feed.to), "", us), tag, relay=True)
        self._proxy = proxies.http_proxy(feed)
        self._old_tag = self._cancel_id = ""
        # A broker that holds no report yet has no earlier subscription to clear away.
        if not feed.tag and hub.facilities.entries:
            self._old_tag = tags.host_name_tag(hub, feed.name)
        self._failures = 0

    async def run(self) -> None:
        while True:
            try:
                await self._subscribe()
            except OSError as error:
                self.health.fail(f"cannot reach {self._address}: {network.cause(error)}")
            except (PeerError, Unavailable) as error:
                self.health.fail(str(error))
            await asyncio.sleep(backoff(self._failures, self.hub.config.push.max_backoff))
            self._failures += 1

    async def _subscribe(self) -> None:
        """One connection. Each starts with a full status, which makes good any break."""
        host, port, _ = self._address
        async with asyncio.timeout(self.hub.config.limits.handshake_timeout):
            reader, writer = await proxies.connect(host, port, self._tls, self._proxy)
        liveness = Liveness(writer.transport, lambda _: writer.transport.abort())
        try:
            network.tune(writer.get_extra_info("socket"))
            writer.write(frame(write_query(self.hub.sender, self._query)))
            async for payload in self._frames(reader):
                writer.write(b"".join(map(frame, await self._answers(payload))))
                if self._old_tag:
                    writer.write(frame(self._cancel_old_tag()))
                async with asyncio.timeout(self.hub.config.push.ack_timeout):
                    await writer.drain()
        finally:
            liveness.stop()
            writer.close()

    async def _frames(self, reader: asyncio.StreamReader) -> AsyncIterator[bytes]:
        """Ends when the publisher has been silent for so long that we should ask again."""
        config = self.hub.config
        framer, answered = Framer(config.limits.message_size), False
        while True:
            patience = self.settings.resubscribe_after if answered else config.push.ack_timeout
            try:
                async with asyncio.timeout(patience):
                    data = await reader.read(2**18)
            except TimeoutError:
                if answered:
                    return
                raise PeerError(f"{self._address} did not answer our QSB") from None
            if not data:
                raise PeerError(f"{self._address} closed the connection")
            for event in framer.feed(data):
                if isinstance(event, bytes) and event not in (COMMIT_ACK, COMMIT_NAK):
                    answered = True
                    yield event
                elif not isinstance(event, bytes) and event.kind != "stray":
                    raise PeerError(f"{self._address} sent an {event.kind} frame")

    async def _answers(self, payload: bytes) -> list[bytes]:
        start = er7.parse_msh(payload)
        header = read_header(start) if start else Header()
        if len(payload) <= _MAX_ANSWER and self._is_acknowledgement(payload, header):
            return []
        try:
            receipt = await self.take(payload, self.health.source)
            outcome, problems = "AE" if receipt.refused else "AA", receipt.problems
            self._failures = 0
        except Unavailable:
            raise  # It may never be pushed again, so start over.
        except Refusal as refusal:
            outcome, problems = application_code(refusal), [Problem.of(refusal)]
        codes = codes_due(header, outcome, problems)
        return [write_ack(self.hub.sender, header, code, problems) for code in codes]

    def _is_acknowledgement(self, payload: bytes, header: Header) -> bool:
        try:
            ack = read_ack(er7.parse(payload))
        except Refusal:
            return header.type == "ACK"
        if self._cancel_id and ack.control_id == self._cancel_id:
            return True  # A refusal means only that there was nothing to cancel.
        if not ack.accepted:
            raise PeerError(f"{self._address} refused the subscription: {ack.reason}")
        return header.type != "RTB"

    def _cancel_old_tag(self) -> bytes:
        cancel = write_cancel(self.hub.sender, self._query.header, self._old_tag)
        self._old_tag, self._cancel_id = "", read_header(er7.parse(cancel)).control_id
        return cancel
