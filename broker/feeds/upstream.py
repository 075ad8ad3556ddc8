"""A subscription of our own, to a hospital's publisher or to another broker."""

import asyncio
import hashlib
import math
import os
import re
import secrets
import socket
from collections.abc import AsyncIterator
from contextlib import suppress
from pathlib import Path

from broker import network
from broker.config import units
from broker.config.settings import Config
from broker.config.units import mllp_address
from broker.core.retry import RetryPolicy
from broker.errors import ConfigError, PeerError, Refusal, Unavailable
from broker.feeds.base import Feed
from broker.feeds.snapshots import Snapshot
from broker.formats.hl7v2 import er7
from broker.formats.hl7v2.acks import (
    Problem,
    application_code,
    codes_due,
    problems_of,
    read_ack,
    write_ack,
)
from broker.formats.hl7v2.escapes import escape
from broker.formats.hl7v2.framing import COMMIT_ACK, COMMIT_NAK
from broker.formats.hl7v2.header import read_header
from broker.formats.hl7v2.z08.queries import write_cancel, write_query
from broker.mllp.stream import AwaitedStream
from broker.network import proxies
from broker.rules.query import Header, Query

_MAX_ANSWER = 16 * 1024  # An ACK or a refusal is short; anything longer has rows.
# QAK-2, and QAK-4 to QAK-6: the facilities in the push, in this message, and still to come.
_QAK = re.compile(rb"[\r\n]QAK\|[^|]*\|(?:OK|NF)\|[^|]*\|(\d{1,9})\|\d+\|(\d{1,9})[|\r\n]")
_HEARTBEAT = re.compile(rb"[\r\n]ZSB\|ALIVE\|")


class UpstreamFeed(Feed):
    def set_up(self) -> None:
        feed, config, is_cluster = self.settings, self.config, self.context.store.shared
        self._sender = self.context.sender
        self._address = mllp_address(feed.url)
        self._tls = network.client_tls(feed.ca, feed.cert, feed.key) if self._address.tls else None
        application = escape(feed.application or config.organization.id)
        tag = feed.tag or _default_tag(config, feed.name, is_cluster=is_cluster)
        self._query = Query(Header(escape(feed.to), "", application), tag, relay=True)
        self._proxy = proxies.http_proxy(feed)
        self._old_tag = self._cancel_id = ""
        # A broker that holds no report yet has no earlier subscription to clear away.
        if not feed.tag and self.context.facilities.by_id:
            self._old_tag = _host_name_tag(config, feed.name, is_cluster=is_cluster)
        self._failures = 0
        self._has_pushed = False  # On this connection.
        self._snapshot: Snapshot | None = None  # While the answer to our QSB is arriving.
        self._resubscribe_at = math.inf  # By the event loop's clock.

    async def run(self) -> None:
        while True:
            try:
                await self._subscribe()
            except OSError as error:
                self.fail(f"cannot reach {self._address}: {network.cause(error)}")
            except (PeerError, Unavailable) as error:
                self.fail(str(error))
            await self.pause(RetryPolicy(self.config.push.max_backoff).delay(self._failures))
            self._failures += 1

    async def _subscribe(self) -> None:
        """Serves one connection. Each starts with a full status, so nothing missed stays lost."""
        stream = AwaitedStream(self.config.limits)
        self._snapshot, self._resubscribe_at = Snapshot(), math.inf
        self._has_pushed = False
        await stream.dial(self._address, self._tls, self._proxy)
        try:
            stream.write(write_query(self._sender, self._query))
            async for payload in self._frames(stream):
                stream.write(*await self._handle_message(payload))
                if self._old_tag:
                    stream.write(self._cancel_old_tag())
                async with asyncio.timeout(self.config.push.ack_timeout):
                    await stream.drain()
        finally:
            stream.close()

    async def _frames(self, stream: AwaitedStream) -> AsyncIterator[bytes]:
        """Ends when it is time to ask again: after a long silence, or for a new snapshot."""
        timeout, answered = self.config.push.ack_timeout, False
        loop = asyncio.get_running_loop()
        while loop.time() < self._resubscribe_at:
            try:
                async with asyncio.timeout_at(min(loop.time() + timeout, self._resubscribe_at)):
                    events = await stream.read()
            except TimeoutError:
                if answered:
                    return
                raise PeerError(f"{self._address} did not answer our QSB") from None
            if events is None:
                raise PeerError(f"{self._address} closed the connection")
            for event in events:
                if isinstance(event, bytes):
                    if event not in (COMMIT_ACK, COMMIT_NAK):
                        timeout, answered = self.settings.resubscribe_after, True
                        yield event
                elif event.kind != "stray":
                    raise PeerError(f"{self._address} sent an {event.kind} frame")

    async def _handle_message(self, payload: bytes) -> list[bytes]:
        start = er7.parse_msh(payload)
        header = read_header(start) if start else Header()
        if len(payload) <= _MAX_ANSWER and await self._is_acknowledgement(payload, header):
            return []
        self._has_pushed = True
        # If this message is refused whole, the snapshot is incomplete, and stays dropped.
        snapshot, self._snapshot = self._snapshot, None
        if _HEARTBEAT.search(payload, 0, _MAX_ANSWER):
            snapshot = None  # Its counts of 0 would say that every facility has gone.
        try:
            receipt = await self.receive(payload, self.health.source, snapshot=snapshot)
            if snapshot:
                await self._advance_snapshot(snapshot, payload)
            outcome, problems = "AE" if receipt.refused else "AA", problems_of(receipt)
            self._failures = 0
        except Unavailable:
            raise  # The peer may never send this again, so we reconnect for a full status.
        except Refusal as refusal:
            outcome, problems = application_code(refusal), [Problem.of(refusal)]
        codes = codes_due(header, outcome, problems)
        return [write_ack(self._sender, header, code, problems) for code in codes]

    async def _advance_snapshot(self, snapshot: Snapshot, payload: bytes) -> None:
        """Applies the snapshot once QAK's counts show that every facility has been listed."""
        counts = _QAK.search(payload, 0, _MAX_ANSWER)
        if counts is None:
            return
        total, to_come = map(int, counts.groups())
        if len(snapshot.listed) + to_come != total:
            return
        if to_come:
            self._snapshot = snapshot
            return
        await self.apply_snapshot(snapshot)
        # A later push does not say whether it is whole, so only asking again shows what has gone.
        self._resubscribe_at = asyncio.get_running_loop().time() + self.settings.resubscribe_after

    async def _is_acknowledgement(self, payload: bytes, header: Header) -> bool:
        try:
            ack = read_ack(er7.parse(payload))
        except Refusal:
            return header.type == "ACK"
        if self._cancel_id and ack.control_id == self._cancel_id:
            return True  # A refusal means only that there was nothing to cancel.
        if not ack.accepted and header.type == "RTB" and self._has_pushed:
            # No more updates will come, so nothing that it sent may pass for current.
            await self.apply_snapshot(Snapshot())
            raise PeerError(f"{self._address} ended the subscription: {ack.reason}")
        if not ack.accepted:
            raise PeerError(f"{self._address} refused the subscription: {ack.reason}")
        return header.type != "RTB"

    def _cancel_old_tag(self) -> bytes:
        cancel = write_cancel(self._sender, self._query.header, self._old_tag)
        self._old_tag, self._cancel_id = "", read_header(er7.parse(cancel)).control_id
        return cancel


def _default_tag(config: Config, feed: str, *, is_cluster: bool) -> str:
    """The query tag of a feed that sets none: the same on every node, and this broker's own."""
    if is_cluster:
        return _tag(feed, (config.organization.id, network.shown_url(config.db)))
    return _tag(feed, _broker_id(Path(f"{units.path(config.db).resolve()}.id")))


def _host_name_tag(config: Config, feed: str, *, is_cluster: bool) -> str:
    """The tag under which release 0.1 subscribed from this host. The recipe must not change."""
    if is_cluster:
        return _tag(feed, (socket.gethostname(), config.organization.id))
    return _tag(feed, (socket.gethostname(), Path(config.db).resolve()))


def _tag(feed: str, identity: object) -> str:
    return f"{feed[:23]}-{hashlib.sha256(ascii(identity).encode()).hexdigest()[:8]}"


def _broker_id(file: Path) -> bytes:
    """Random, because two containers can agree in every setting and path."""
    try:
        with suppress(FileNotFoundError):
            if kept := file.read_bytes().strip():
                return kept
        made = secrets.token_hex(16).encode()
        with file.open("wb", buffering=0) as opened:
            opened.write(made)
            os.fsync(opened.fileno())
    except OSError as error:
        problem = f"cannot keep this broker's id in {file}: {network.cause(error)}"
        raise ConfigError(f"{problem}; or give each upstream feed a tag") from None
    return made
