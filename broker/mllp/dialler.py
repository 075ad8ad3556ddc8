"""Delivers to subscribers' own listeners. Only configured addresses are ever dialled."""

import asyncio
import ssl
from contextlib import suppress

from broker import network
from broker.config.settings import Client, Config
from broker.core.commit.leases import Leases
from broker.core.delivery.channel import Channel, LastMessage
from broker.core.delivery.subscriptions import Subscriptions
from broker.errors import Refusal
from broker.formats.hl7v2 import er7
from broker.formats.hl7v2.framing import FramingFault
from broker.mllp.connection import Connection, ConnectionContext

_SUSPECT_AFTER = 3  # Connections in a row that ended with no answer to a push.


class OutboundConnection(Connection):
    def __init__(
        self, context: ConnectionContext, leases: Leases, client: Client, channel: Channel
    ) -> None:
        super().__init__(context, str(client.endpoint), channel)
        self.client_name, self.confirms = client.name, client.mllp_release == 2
        self._leases, self._lease = leases, _lease(client.name)

    @property
    def writable(self) -> bool:
        return super().writable and self._leases.holds(self._lease)

    def _write(self, data: bytes, control_id: str) -> None:
        # The lease may have expired while the push was composed, if this node was frozen.
        if self._leases.holds(self._lease):
            super()._write(data, control_id)
        else:
            self.hang_up()

    def frame_received(self, payload: bytes) -> None:
        try:
            self.handle_ack(er7.parse(payload), payload)
        except Refusal as refusal:
            self.send_commit_block()
            self.frame_dropped(FramingFault("stray", len(payload), payload), refusal)

    def frame_dropped(self, fault: FramingFault, refusal: Refusal) -> None:
        self.record_fault(fault, "refused", f"the reply is not an ACK: {refusal}")


class _LastConnection(Connection):
    """It carries no status, so it needs no lease, and it is closed before any answer."""

    def frame_received(self, payload: bytes) -> None:
        pass

    def frame_dropped(self, fault: FramingFault, refusal: Refusal) -> None:
        pass


class Dialler:
    """One client's endpoint. It is dialled when something is owed, and the connection is kept."""

    def __init__(
        self,
        context: ConnectionContext,
        subscriptions: Subscriptions,
        leases: Leases,
        client: Client,
    ) -> None:
        assert client.endpoint
        self.client, self.address = client, client.endpoint
        self.tls: ssl.SSLContext | None = None
        self._context, self._subscriptions, self._leases = context, subscriptions, leases
        self._connection: OutboundConnection | None = None
        self._channel: Channel | None = None
        self._unanswered = 0  # Connections in a row.

    async def run(self) -> None:
        wanted = asyncio.Event()
        channel = self._subscriptions.new_channel(dial=wanted.set, hang_up=self._hang_up)
        self._channel = channel
        self._subscriptions.add_endpoint(self.client.name, channel)
        try:
            while True:
                await wanted.wait()
                if reason := await self._deliver(channel):
                    await asyncio.sleep(channel.peer_down(reason))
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

    def send_last_messages(self) -> asyncio.Task[None] | None:
        """One try, as the dialler is about to stop. Returns the task, if it has to dial."""
        waiting = self._channel.take_last_messages() if self._channel else []
        if not waiting or not self._leases.holds(_lease(self.client.name)):
            return None
        if self._connection is None or self._connection.transport.is_closing():
            return asyncio.create_task(self._dial_once(waiting))
        for last in waiting:
            self._connection.send(last.subscriber.subscription, last.message)
        return None

    async def _dial_once(self, waiting: list[LastMessage]) -> None:
        connection = _LastConnection(
            self._context, str(self.address), self._subscriptions.new_channel()
        )
        with suppress(OSError):
            await connection.dial(self.address, self.tls)
            for last in waiting:
                connection.send(last.subscriber.subscription, last.message)
            connection.close()

    async def _deliver(self, channel: Channel) -> str:
        """Serves one connection until it ends. Returns what went wrong, if anything did."""
        connection = OutboundConnection(self._context, self._leases, self.client, channel)
        try:
            await connection.dial(self.address, self.tls)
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
        if connection.close_reason:
            return connection.close_reason
        # Some receivers close after each ACK. That is a failure only when nothing got through.
        if channel.answered == answered:
            return f"{self.address} closed the connection without an ACK"
        return ""

    def _hang_up(self, reason: str) -> None:
        if self._connection:
            self._connection.hang_up(reason)


class Diallers:
    def __init__(
        self, context: ConnectionContext, subscriptions: Subscriptions, leases: Leases
    ) -> None:
        self._context, self._subscriptions, self._leases = context, subscriptions, leases
        self._running: dict[str, Dialler] = {}
        self._last_tries: set[asyncio.Task[None]] = set()

    def configure(self, config: Config, tls: dict[str, ssl.SSLContext]) -> None:
        """Starts, stops and restarts diallers. A client that is unchanged keeps its connection."""
        wanted = {client.name: client for client in config.clients}
        for name, dialler in list(self._running.items()):
            if wanted.get(name) != dialler.client:
                del self._running[name]
                if task := dialler.send_last_messages():
                    self._last_tries.add(task)
                    task.add_done_callback(self._last_tries.discard)
                self._subscriptions.remove_endpoint(name)
                self._leases.drop(_lease(name))
        for name, client in wanted.items():
            if client.endpoint and name not in self._running:
                self._running[name] = Dialler(
                    self._context, self._subscriptions, self._leases, client
                )
                self._leases.want(_lease(name), self._running[name].run)
        for name, dialler in self._running.items():
            dialler.use_tls(tls.get(name))


def _lease(client: str) -> str:
    return f"endpoint:{client}"
