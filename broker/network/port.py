"""What the MLLP and HTTP ports share: accepting, the connection limits, and TLS.

We accept the sockets ourselves, so that the limits apply before any TLS handshake, and each
handshake uses the settings now in force.
"""

import asyncio
import errno
import socket
import ssl
from contextlib import suppress
from typing import Any

from broker import network
from broker.config.settings import Limits
from broker.network.quotas import ConnectionQuota, Slot


class Port:
    def __init__(
        self,
        listening: socket.socket,
        tls: ssl.SSLContext | None,
        limits: Limits,
        descriptors: ConnectionQuota,
    ) -> None:
        self._socket, self._tls, self._limits = listening, tls, limits
        self._quotas = [ConnectionQuota(limits.connections, "limits.connections"), descriptors]
        self._connections: set[asyncio.Task[None]] = set()
        self._transports: dict[Slot, asyncio.Transport] = {}
        self._accepting = asyncio.create_task(self._accept())

    # A subclass overrides these three.

    async def _serve(self, connection: socket.socket, source: Any, slot: Slot) -> None:
        """Returns when the connection has closed."""
        raise NotImplementedError

    def _cannot_accept(self, reason: str) -> None:
        raise NotImplementedError

    def _accepted(self) -> None:
        pass

    def use_tls(self, tls: ssl.SSLContext | None) -> None:
        """Also closes the open connections that these settings would not have let in."""
        self._tls = tls
        for slot, transport in list(self._transports.items()):
            if not transport.is_closing() and not network.still_trusted(transport, tls):
                transport.abort()
                slot.evict()

    async def _handshake(
        self, protocol: asyncio.Protocol, connection: socket.socket, slot: Slot
    ) -> None:
        tls, options = self._tls, {}
        if tls:
            # The caller applies our timeout. The loop's default of a minute must not come first.
            options["ssl_handshake_timeout"] = self._limits.handshake_timeout + 1
        transport, _ = await asyncio.get_running_loop().connect_accepted_socket(
            lambda: protocol, connection, ssl=tls, **options
        )
        self._transports[slot] = transport
        # A reload may have come during the handshake.
        if tls is not self._tls and not network.still_trusted(transport, self._tls):
            transport.abort()
            slot.evict()

    async def _stop_accepting(self) -> None:
        # First, or asyncio would accept a waiting connection for a task that is cancelled.
        with suppress(NotImplementedError):
            asyncio.get_running_loop().remove_reader(self._socket.fileno())
        self._accepting.cancel()
        await asyncio.gather(self._accepting, return_exceptions=True)
        self._socket.close()

    async def _close_all(self) -> None:
        for task in self._connections:
            task.cancel()
        await asyncio.gather(*self._connections, return_exceptions=True)

    async def _accept(self) -> None:
        loop = asyncio.get_running_loop()
        failing = False
        while True:
            try:
                connection, source = await loop.sock_accept(self._socket)
            except OSError as error:
                if not failing:
                    self._cannot_accept(network.cause(error))
                failing = True
                if error.errno in (errno.EMFILE, errno.ENFILE):
                    self._quotas[-1].evict_unknown()
                await asyncio.sleep(0.1)
                continue
            failing = False
            self._accepted()
            if all(quota.admit_one() for quota in self._quotas):
                self._start(connection, source)
            else:
                connection.close()
            if any(quota.taken > quota.size for quota in self._quotas):
                await asyncio.sleep(0)  # An evicted connection needs a turn to free its descriptor.

    def _start(self, connection: socket.socket, source: Any) -> None:
        def finished(_: object) -> None:
            self._connections.discard(task)
            slot.release()
            transport = self._transports.pop(slot, None)
            if transport is None:
                connection.close()
            elif task.cancelled():
                _abort(transport)

        slot = Slot(self._quotas, source[0], lambda: task.cancel())
        task: asyncio.Task[None] = asyncio.create_task(self._serve(connection, source, slot))
        self._connections.add(task)
        task.add_done_callback(finished)


def _abort(transport: asyncio.Transport) -> None:
    with suppress(AttributeError):  # Python 3.11 raises this for one that has just closed.
        transport.abort()
