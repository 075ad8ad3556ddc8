"""Delivers to subscribers' own listeners. Only configured addresses are ever dialled."""

import asyncio
import ssl
from collections.abc import Callable

from broker import network
from broker.config.settings import Client, Config, Limits
from broker.config.units import MllpAddress
from broker.core.clock import Clock
from broker.core.commit.leases import Leases
from broker.core.commit.message_record import MessageRecord
from broker.core.delivery.channel import Channel
from broker.core.delivery.subscriptions import Subscriptions
from broker.errors import Refusal
from broker.formats.hl7v2 import er7
from broker.formats.hl7v2.framing import FramingFault
from broker.formats.hl7v2.sender import Sender
from broker.mllp.client import dial
from broker.mllp.connection import Connection
from broker.network.buffers import Buffers
from broker.network.counts import MllpCounts

_SUSPECT_AFTER = 3  # Connections in a row that ended with no answer to a push.


class OutboundConnection(Connection):
    def __init__(
        self,
        client: Client,
        channel: Channel,
        *,
        config: Config,
        leases: Leases,
        record: MessageRecord,
        buffers: Buffers,
        counts: MllpCounts,
        sender: Sender,
        clock: Clock,
    ) -> None:
        peer = str(client.endpoint)
        super().__init__(peer, channel, config, record, buffers, counts, sender, clock)
        self.client_name, self.confirms = client.name, client.mllp_release == 2
        self._leases, self._lease = leases, _lease(client.name)

    @property
    def writable(self) -> bool:
        return super().writable and self._leases.holds(self._lease)

    def _write(self, data: bytes, control_id: str) -> None:
        # We ask again, as this node may have been frozen while it composed the push.
        if self._leases.holds(self._lease):
            super()._write(data, control_id)
        else:
            self.hang_up()

    def received(self, payload: bytes) -> None:
        try:
            self.acknowledgement(er7.parse(payload), payload)
        except Refusal as refusal:
            self.commit()
            self.lost_frame(FramingFault("stray", len(payload), payload), refusal)

    def lost_frame(self, fault: FramingFault, refusal: Refusal) -> None:
        self.record_fault(fault, "refused", f"the reply is not an ACK: {refusal}")


class Dialler:
    """One client's endpoint. It is dialled when something is owed, and the connection is kept."""

    def __init__(
        self,
        client: Client,
        address: MllpAddress,
        *,
        limits: Limits,
        subscriptions: Subscriptions,
        new_connection: Callable[[Client, Channel], OutboundConnection],
    ) -> None:
        self.client, self.address = client, address
        self.tls: ssl.SSLContext | None = None
        self._limits, self._subscriptions = limits, subscriptions
        self._new_connection = new_connection
        self._connection: OutboundConnection | None = None
        self._unanswered = 0  # Connections in a row.

    async def run(self) -> None:
        wanted = asyncio.Event()
        channel = self._subscriptions.new_channel(dial=wanted.set, hang_up=self._hang_up)
        self._subscriptions.add_endpoint(self.client.name, channel)
        try:
            while True:
                await wanted.wait()
                if trouble := await self._deliver(channel):
                    await asyncio.sleep(channel.peer_down(trouble))
                wanted.clear()
                channel.resume()
        finally:
            self._subscriptions.remove_endpoint(self.client.name, channel)

    def use_tls(self, tls: ssl.SSLContext | None) -> None:
        self.tls = tls
        connection = self._connection
        if connection is None or connection.closed.done():
            return
        if not network.still_trusted(connection.transport, tls):
            connection.hang_up(f"the certificate of {self.address} is no longer trusted")

    async def _deliver(self, channel: Channel) -> str:
        """Serves one connection until it ends. Returns what went wrong, if anything did."""
        connection = self._new_connection(self.client, channel)
        try:
            await dial(connection, self.address, self._limits, self.tls)
        except OSError as error:
            return f"cannot reach {self.address}: {network.cause(error)}"
        self._connection = connection
        self.use_tls(self.tls)  # A reload may have come during the handshake.
        answered = channel.answered
        if not (self.client.acknowledges or connection.confirms):
            channel.peer_up()
        channel.connect(connection)
        try:
            await asyncio.shield(connection.closed)
            self._unanswered = self._unanswered + 1 if channel.answered == answered else 0
            if self._unanswered >= _SUSPECT_AFTER:
                # One facility may be what makes the receiver hang or close.
                channel.set_aside(f"{self.address} has not answered this push")
        finally:
            connection.hang_up()
            channel.disconnect()
        if connection.trouble:
            return connection.trouble
        # Some receivers close after each ACK. That is trouble only when nothing got through.
        if channel.answered == answered:
            return f"{self.address} closed the connection without an ACK"
        return ""

    def _hang_up(self, trouble: str) -> None:
        if self._connection:
            self._connection.hang_up(trouble)


class Diallers:
    def __init__(
        self,
        subscriptions: Subscriptions,
        leases: Leases,
        new_dialler: Callable[[Client, MllpAddress], Dialler],
    ) -> None:
        self._subscriptions, self._leases, self._new_dialler = subscriptions, leases, new_dialler
        self._running: dict[str, Dialler] = {}

    def configure(self, config: Config, tls: dict[str, ssl.SSLContext]) -> None:
        """Starts, stops and restarts diallers. A client that is unchanged keeps its connection."""
        wanted = {client.name: client for client in config.clients}
        for name, dialler in list(self._running.items()):
            if wanted.get(name) != dialler.client:
                del self._running[name]
                self._subscriptions.remove_endpoint(name)
                self._leases.drop(_lease(name))
        for name, client in wanted.items():
            if client.endpoint and name not in self._running:
                self._running[name] = self._new_dialler(client, client.endpoint)
                self._leases.want(_lease(name), self._running[name].run)
        for name, dialler in self._running.items():
            dialler.use_tls(tls.get(name))


def _lease(client: str) -> str:
    return f"endpoint:{client}"
