"""Serves the MLLP port: a balancer's header, the handshake, and then the peer's messages."""

import asyncio
import socket
import ssl
import struct
from ipaddress import IPv4Address, IPv6Address, ip_address
from typing import Any

from broker import logs, network
from broker.config.units import host_and_port
from broker.mllp.inbound import InboundConnection, InboundContext
from broker.network.port import Port
from broker.network.quotas import ConnectionQuota, Slot

_GRACE = 5.0  # Seconds, at shutdown, to answer what has been received.
# The PROXY protocol, versions 1 and 2, in which a load balancer passes on the client's address.
_V2 = b"\r\n\r\n\x00\r\nQUIT\n"
_V2_LOCAL, _V2_PROXY = 0x20, 0x21
_V2_ADDRESS_LENGTHS = {0x11: 4, 0x21: 16}  # TCP over IPv4 and IPv6.
_V1_LONGEST = 107


class Listener(Port):
    def __init__(
        self,
        listening: socket.socket,
        tls: ssl.SSLContext | None,
        descriptors: ConnectionQuota,
        context: InboundContext,
    ) -> None:
        super().__init__(listening, tls, context.config.limits, descriptors)
        self.connections: set[InboundConnection] = set()
        self._context = context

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
        self._context.counts.connections += 1

    def _cannot_accept(self, reason: str) -> None:
        logs.warning("mllp.cannot_accept", reason=reason)

    async def _serve(self, accepted: socket.socket, source: Any, slot: Slot) -> None:
        try:
            async with asyncio.timeout(self._limits.handshake_timeout):
                if any(_address(source) in balancer for balancer in self._context.config.balancers):
                    source = await _read_proxy_header(accepted) or source
                    slot.forwarded_from(source[0])
                peer = host_and_port(*source[:2])
                connection = InboundConnection(self._context, _address(source), peer, slot)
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
            self._context.counts.empty_connections += 1
            return
        reason = network.cause(error)
        if isinstance(error, TimeoutError):
            reason = "no handshake in time (limits.handshake_timeout)"
        elif not isinstance(error, OSError):
            reason = "a balancer must start each connection with a PROXY protocol header"
        self._context.record.add("in", peer, b"", "refused", type="handshake", reason=reason)


def _address(source: Any) -> IPv4Address | IPv6Address:
    address = ip_address(source[0])
    if isinstance(address, IPv6Address) and address.ipv4_mapped:
        return address.ipv4_mapped
    return address


async def _read_proxy_header(connection: socket.socket) -> tuple[str, int] | None:
    """The client's address and port; None for the balancer's own connection, such as a check.

    Reads the header and not a byte more, since TLS may follow. Raises ValueError for a bad one.
    """
    start = await _read(connection, len(_V2))
    if start == _V2:
        command, family, length = struct.unpack("!BBH", await _read(connection, 4))
        body, size = await _read(connection, length), _V2_ADDRESS_LENGTHS.get(family, 0)
        if command == _V2_LOCAL or (command == _V2_PROXY and not size):
            return None
        if command == _V2_PROXY and length >= 2 * size + 4:
            return str(ip_address(body[:size])), int.from_bytes(body[2 * size : 2 * size + 2])
    elif start.startswith(b"PROXY "):
        while not start.endswith(b"\r\n") and len(start) < _V1_LONGEST:
            start += await _read(connection, 1)
        words = start.decode("latin-1").split()
        if start.endswith(b"\r\n") and words[1:2] == ["UNKNOWN"]:
            return None
        if start.endswith(b"\r\n") and len(words) == 6 and words[1] in ("TCP4", "TCP6"):
            return str(ip_address(words[2])), int(words[4])
    raise ValueError


async def _read(connection: socket.socket, size: int) -> bytes:
    data = b""
    while len(data) < size:
        if not (more := await asyncio.get_running_loop().sock_recv(connection, size - len(data))):
            raise ConnectionResetError
        data += more
    return data
