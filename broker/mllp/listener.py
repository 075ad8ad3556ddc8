"""Serves the MLLP port: a balancer's header, the handshake, and then a session."""

import asyncio
import socket
import ssl
from ipaddress import IPv4Address, IPv6Address, ip_address
from typing import Any

from broker import logs, network
from broker.config.units import host_and_port
from broker.core.hub import Hub
from broker.mllp import proxy
from broker.mllp.session import InboundConnection
from broker.network.port import Port
from broker.network.room import Room, Seat

_GRACE = 5.0  # Seconds, at shutdown, to answer what has been received.


class Listener(Port):
    def __init__(
        self, hub: Hub, listening: socket.socket, tls: ssl.SSLContext | None, descriptors: Room
    ) -> None:
        super().__init__(listening, tls, hub.config.limits, descriptors)
        self.sessions: set[InboundConnection] = set()
        self._hub = hub

    async def stop(self) -> None:
        await self._stop_accepting()
        for session in list(self.sessions):
            session.finish()
        if self.sessions:
            await asyncio.wait([session.closed for session in self.sessions], timeout=_GRACE)
        answering = [session.task for session in self.sessions if session.task]
        for task in answering:
            task.cancel()
        await self._close_all()
        await asyncio.gather(*answering, return_exceptions=True)

    def _accepted(self) -> None:
        self._hub.events["connections"] += 1

    def _cannot_accept(self, reason: str) -> None:
        logs.warning("mllp.cannot_accept", reason=reason)

    async def _serve(self, connection: socket.socket, source: Any, place: Seat) -> None:
        hub = self._hub
        try:
            async with asyncio.timeout(self._limits.handshake_timeout):
                if any(_address(source) in balancer for balancer in hub.config.balancers):
                    source = await proxy.read_source(connection) or source
                    place.forwarded_from(source[0])
                session = InboundConnection(
                    hub, _address(source), host_and_port(*source[:2]), place
                )
                await self._handshake(session, connection, place)
        except (OSError, ValueError) as error:
            self._failed(host_and_port(*source[:2]), error)
            return
        self.sessions.add(session)
        try:
            await asyncio.shield(session.closed)
            if session.task:
                await asyncio.shield(session.task)  # An eviction must not cut a commit short.
        finally:
            self.sessions.discard(session)
            session.hang_up()

    def _failed(self, peer: str, error: Exception) -> None:
        if isinstance(error, ConnectionError):
            self._hub.events["empty_connections"] += 1
            return
        reason = network.cause(error)
        if isinstance(error, TimeoutError):
            reason = "no handshake in time (limits.handshake_timeout)"
        elif not isinstance(error, OSError):
            reason = "a balancer must start each connection with a PROXY protocol header"
        self._hub.recorder.add("in", peer, b"", "refused", type="handshake", reason=reason)


def _address(source: Any) -> IPv4Address | IPv6Address:
    address = ip_address(source[0])
    return (isinstance(address, IPv6Address) and address.ipv4_mapped) or address
