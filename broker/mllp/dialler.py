"""Delivers to subscribers' own listeners. Only configured addresses are ever dialled."""

import asyncio
import ssl

from broker import network
from broker.config.settings import Client, Config
from broker.config.units import MllpAddress
from broker.core.delivery.channel import Channel, backoff
from broker.core.hub import Hub
from broker.errors import Refusal
from broker.formats.hl7v2 import er7
from broker.formats.hl7v2.framing import FramingFault
from broker.mllp.connection import SMALL_FRAME, Connection
from broker.network.liveness import GONE, Liveness, kernel_gave_up


class OutboundConnection(Connection):
    def __init__(self, hub: Hub, client: Client, channel: Channel) -> None:
        super().__init__(hub, str(client.endpoint), SMALL_FRAME)
        self.channel = channel
        self.client_name, self.confirms = client.name, client.mllp_release == 2
        self._lease = _lease(client.name)
        self._liveness: Liveness | None = None

    @property
    def writable(self) -> bool:
        return super().writable and self.hub.leases.holds(self._lease)

    def _write(self, data: bytes, control_id: str) -> None:
        # Again at the last instant: this node may have been frozen while it composed the push.
        if self.hub.leases.holds(self._lease):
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

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        super().connection_made(transport)
        self._liveness = Liveness(transport, self.hang_up)

    def connection_lost(self, error: Exception | None) -> None:
        super().connection_lost(error)
        if self._liveness:
            self._liveness.stop()
        if kernel_gave_up(error):
            self.trouble = GONE


class Dialler:
    """One client's endpoint. It is dialled when something is owed, and the connection is kept."""

    def __init__(self, hub: Hub, client: Client, address: MllpAddress) -> None:
        self.client, self.address = client, address
        self.tls: ssl.SSLContext | None = None
        self._hub = hub
        self._connection: OutboundConnection | None = None

    async def run(self) -> None:
        hub, wanted = self._hub, asyncio.Event()
        channel = Channel(hub.dispatcher, dial=wanted.set, hang_up=self._hang_up)
        if hub.store.shared:
            await (
                hub.committer.refresh()
            )  # The last holder may have sent what we have not yet seen.
        hub.subscriptions.add_endpoint(self.client.name, channel)
        try:
            while True:
                await wanted.wait()
                if trouble := await self._deliver(channel):
                    channel.report(trouble)
                    await asyncio.sleep(backoff(channel.failures, hub.config.push.max_backoff))
                    channel.failures += 1
                wanted.clear()
                channel.resume()
        finally:
            hub.subscriptions.remove_endpoint(self.client.name, channel)

    def use_tls(self, tls: ssl.SSLContext | None) -> None:
        self.tls = tls
        connection = self._connection
        if connection is None or connection.closed.done():
            return
        if not network.still_trusted(connection.transport, tls):
            connection.hang_up(f"the certificate of {self.address} is no longer trusted")

    async def _deliver(self, channel: Channel) -> str:
        """Serves one connection until it ends. Returns what went wrong, if anything did."""
        connection = OutboundConnection(self._hub, self.client, channel)
        loop, (host, port, _) = asyncio.get_running_loop(), self.address
        try:
            async with asyncio.timeout(self._hub.config.limits.handshake_timeout):
                await loop.create_connection(lambda: connection, host, port, ssl=self.tls)
        except OSError as error:
            return f"cannot reach {self.address}: {network.cause(error)}"
        self._connection = channel.link = connection
        self.use_tls(self.tls)  # A reload may have come during the handshake.
        answered = channel.answered
        if not (self.client.acknowledges or connection.confirms):
            channel.failures = 0
            channel.report("")
        channel.resume()
        try:
            await asyncio.shield(connection.closed)
        finally:
            connection.hang_up()
            channel.disconnect()
        # Some receivers close after each ACK. That is trouble only when nothing got through.
        closed = f"{self.address} closed the connection without an ACK"
        return connection.trouble or (closed if channel.answered == answered else "")

    def _hang_up(self, trouble: str) -> None:
        if self._connection:
            self._connection.hang_up(trouble)


class Diallers:
    def __init__(self, hub: Hub) -> None:
        self._hub = hub
        self._running: dict[str, Dialler] = {}

    def configure(self, config: Config, tls: dict[str, ssl.SSLContext]) -> None:
        """Starts, stops and restarts diallers. A client that is unchanged keeps its connection."""
        wanted = {client.name: client for client in config.clients}
        for name, dialler in list(self._running.items()):
            if wanted.get(name) != dialler.client:
                del self._running[name]
                self._hub.subscriptions.remove_endpoint(name)
                self._hub.leases.drop(_lease(name))
        for name, client in wanted.items():
            if client.endpoint and name not in self._running:
                self._running[name] = Dialler(self._hub, client, client.endpoint)
                self._hub.leases.want(_lease(name), self._running[name].run)
        for name, dialler in self._running.items():
            dialler.use_tls(tls.get(name))


def _lease(client: str) -> str:
    return f"endpoint:{client}"
