"""Speaks HTTP with uvicorn's protocol, on the connections that the port accepts.

We do not run uvicorn's own server. It would only poll for signals and for connections to close.
"""

import asyncio
import logging
import socket
import ssl
from contextlib import suppress
from email.utils import formatdate
from typing import Any, cast

import uvicorn
from fastapi import FastAPI
from uvicorn.protocols.http.h11_impl import H11Protocol
from uvicorn.server import ServerState

from broker import logs, network
from broker.config.settings import Limits
from broker.network.liveness import Liveness
from broker.network.port import Port
from broker.network.quotas import ConnectionQuota, Slot
from broker.web.board import events

_GRACE = 3  # Seconds that a stopping broker gives to the requests that it is answering.


class HttpServer(Port):
    def __init__(
        self,
        listening: socket.socket,
        tls: ssl.SSLContext | None,
        descriptors: ConnectionQuota,
        limits: Limits,
        app: FastAPI,
    ) -> None:
        self._config = uvicorn.Config(
            app,
            http="h11",
            ws="none",
            lifespan="off",
            log_config=None,
            access_log=False,
            proxy_headers=False,
        )
        self._config.load()
        self._state = ServerState()
        super().__init__(listening, tls, limits, descriptors)

    async def stop(self) -> None:
        await self._stop_accepting()
        connections = cast(list[_HttpConnection], list(self._state.connections))
        for connection in connections:
            connection.shutdown()  # An idle one closes now, and a busy one after its answer.
        with suppress(TimeoutError):
            async with asyncio.timeout(_GRACE):
                for connection in connections:
                    await connection.closed.wait()
                while self._state.tasks:
                    await asyncio.wait(self._state.tasks)
        if unanswered := list(self._state.tasks):
            logging.getLogger("uvicorn.error").error("Cancelled %s requests", len(unanswered))
            for request in unanswered:
                request.cancel()
        await self._close_all()

    async def _serve(self, connection: socket.socket, source: Any, slot: Slot) -> None:
        timeout = self._limits.handshake_timeout
        protocol = _HttpConnection(self._config, self._state, slot, timeout)
        try:
            async with asyncio.timeout(timeout):
                await self._handshake(protocol, connection, slot)
        except OSError:
            return
        await protocol.closed.wait()

    def _cannot_accept(self, reason: str) -> None:
        logs.warning("http.cannot_accept", reason=reason)


class _HttpConnection(H11Protocol):
    """Closes when a request's headers never finish, or the peer's host has vanished."""

    def __init__(
        self, config: uvicorn.Config, state: ServerState, slot: Slot, header_timeout: float
    ) -> None:
        super().__init__(config, state, {"slot": slot})
        self.closed = asyncio.Event()
        self._header_timeout = header_timeout
        self._header_timer: asyncio.TimerHandle | None = None

    def connection_made(self, transport: Any) -> None:
        super().connection_made(transport)
        network.tune(transport.get_extra_info("socket"))
        self._liveness = Liveness(transport, lambda _: transport.abort())
        self._watch_headers()

    def connection_lost(self, exc: Exception | None) -> None:
        self.closed.set()
        if self.transport is None:
            return  # The TLS handshake never finished.
        super().connection_lost(exc)
        self._liveness.stop()
        if self._header_timer:
            self._header_timer.cancel()

    def data_received(self, data: bytes) -> None:
        self.server_state.default_headers = [(b"date", formatdate(usegmt=True).encode())]
        super().data_received(data)
        self._watch_headers()

    def shutdown(self) -> None:
        if self.cycle and self.cycle.scope["path"] == events.PATH:
            self.transport.abort()  # A stream never ends, and its reader may be long gone.
        else:
            super().shutdown()

    def _watch_headers(self) -> None:
        waiting = self.cycle is None or self.cycle.response_complete
        if waiting and self._header_timer is None:
            self._header_timer = self.loop.call_later(self._header_timeout, self.transport.close)
        elif not waiting and self._header_timer:
            self._header_timer.cancel()
            self._header_timer = None
