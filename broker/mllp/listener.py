"""Serves the MLLP port: a balancer's header, the handshake, and then the peer's messages."""

import asyncio
import socket
import ssl
from collections.abc import Callable
from ipaddress import IPv4Address, IPv6Address, ip_address
from typing import Any

from broker import logs, network
from broker.config.settings import Config
from broker.config.units import host_and_port
from broker.core.commit.message_record import MessageRecord
from broker.mllp import proxy
from broker.mllp.inbound import InboundConnection
from broker.network.counts import MllpCounts
from broker.network.port import Port
from broker.network.quotas import ConnectionQuota, Slot

_GRACE = 5.0  # Seconds, at shutdown, to answer what has been received.


class Listener(Port):
    def __init__(
        self,
        listening: socket.socket,
        tls: ssl.SSLContext | None,
        descriptors: ConnectionQuota,
        config: Config,
        record: MessageRecord,
        counts: MllpCounts,
        new_connection: Callable[[IPv4Address | IPv6Address, str, Slot], InboundConnection],
    ) -> None:
        super().__init__(listening, tls, config.limits, descriptors)
        self.connections: set[InboundConnection] = set()
        self._balancers, self._record, self._counts = config.balancers, record, counts
        self._new_connection = new_connection

    async def stop(self) -> None:
        await self._stop_accepting()
        for connection in list(self.connections):
            connection.finish()
        if self.connections:
            await asyncio.wait(
                [connection.closed for connection in self.connections], timeout=_GRACE
            )
        answering = [connection.task for connection in self.connections if connection.task]
        for task in answering:
            task.cancel()
        await self._close_all()
        await asyncio.gather(*answering, return_exceptions=True)

    def _accepted(self) -> None:
        self._counts.connections += 1

    def _cannot_accept(self, reason: str) -> None:
        logs.warning("mllp.cannot_accept", reason=reason)

    async def _serve(self, accepted: socket.socket, source: Any, slot: Slot) -> None:
        try:
            async with asyncio.timeout(self._limits.handshake_timeout):
                if any(_address(source) in balancer for balancer in self._balancers):
                    source = await proxy.read_source(accepted) or source
                    slot.forwarded_from(source[0])
                connection = self._new_connection(
                    _address(source), host_and_port(*source[:2]), slot
                )
                await self._handshake(connection, accepted, slot)
        except (OSError, ValueError) as error:
            self._failed(host_and_port(*source[:2]), error)
            return
        self.connections.add(connection)
        try:
            await asyncio.shield(connection.closed)
            if connection.task:
                await asyncio.shield(connection.task)  # An eviction must not cut a commit short.
        finally:
            self.connections.discard(connection)
            connection.hang_up()

    def _failed(self, peer: str, error: Exception) -> None:
        if isinstance(error, ConnectionError):
            self._counts.empty_connections += 1
            return
        reason = network.cause(error)
        if isinstance(error, TimeoutError):
            reason = "no handshake in time (limits.handshake_timeout)"
        elif not isinstance(error, OSError):
            reason = "a balancer must start each connection with a PROXY protocol header"
        self._record.add("in", peer, b"", "refused", type="handshake", reason=reason)


def _address(source: Any) -> IPv4Address | IPv6Address:
    address = ip_address(source[0])
    if isinstance(address, IPv6Address) and address.ipv4_mapped:
        return address.ipv4_mapped
    return address
