"""What every MLLP connection of the server has: framing, flow control and liveness."""

import asyncio
import ssl
from typing import cast

import httpx

from broker import network
from broker.config.settings import Limits
from broker.config.units import MllpAddress
from broker.formats.hl7v2.framing import Framer, FramingFault, frame
from broker.network import proxies
from broker.network.liveness import GONE, Liveness, kernel_gave_up


class FrameStream(asyncio.Protocol):
    """A subclass feeds `framer` in its `data_received`."""

    def __init__(self, frame_limit: int, limits: Limits) -> None:
        self.close_reason = ""  # Why we hung up, if we did.
        self.loop = asyncio.get_running_loop()
        self.closed: asyncio.Future[None] = self.loop.create_future()
        self.framer = Framer(frame_limit)
        self._limits = limits
        self._is_paused = False
        self._liveness: Liveness | None = None

    async def dial(
        self, address: MllpAddress, tls: ssl.SSLContext | None, proxy: httpx.Proxy | None = None
    ) -> None:
        """Connects to a peer. Raises OSError, or PeerError if a proxy refuses."""
        async with asyncio.timeout(self._limits.handshake_timeout):
            await proxies.connect(self, address.host, address.port, tls, proxy)

    def became_writable(self) -> None:
        """The peer has caught up with what we wrote."""

    def stall_changed(self, is_stalled: bool) -> None:
        """The peer has stopped reading, or reads again."""

    def hang_up(self, reason: str = "") -> None:
        """Closes at once, dropping whatever is unsent."""
        self.close_reason = self.close_reason or reason
        if not self.closed.done():
            self.transport.abort()

    def close(self) -> None:
        """Closes when what was written has gone, or in a second."""
        self.transport.close()
        self.loop.call_later(1, self.hang_up)

    # asyncio.Protocol

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self.transport = cast(asyncio.Transport, transport)
        self.transport.set_write_buffer_limits(self._limits.write_buffer)
        network.tune(transport.get_extra_info("socket"))
        self._liveness = Liveness(transport, self.hang_up, self.stall_changed)

    def eof_received(self) -> bool:
        self.close()
        return False

    def pause_writing(self) -> None:
        self._is_paused = True

    def resume_writing(self) -> None:
        self._is_paused = False
        self.became_writable()

    def connection_lost(self, error: Exception | None) -> None:
        if self._liveness:
            self._liveness.stop()
            # It refers back to this connection, which would stay in memory until a full collection.
            self._liveness = None
        if kernel_gave_up(error):
            self.close_reason = GONE
        if not self.closed.done():
            self.closed.set_result(None)


class AwaitedStream(FrameStream):
    """For an upstream feed, which awaits each frame. Reading pauses until it asks again."""

    def __init__(self, limits: Limits) -> None:
        super().__init__(limits.message_size, limits)
        self._events: list[bytes | FramingFault] = []
        self._error: Exception | None = None
        self._has_read = False
        self._changed = asyncio.Event()

    async def read(self) -> list[bytes | FramingFault] | None:
        """Waits for any bytes, and returns the frames that they end. None once it has closed."""
        if not (self._has_read or self.transport.is_closing()):
            self.transport.resume_reading()
        while not (self._has_read or self.closed.done()):
            await self._wait_for_change()
        if self._has_read:
            events, self._events, self._has_read = self._events, [], False
            return events
        if self._error:
            raise self._error
        return None

    def write(self, *messages: bytes) -> None:
        if not self.transport.is_closing():
            self.transport.write(b"".join(map(frame, messages)))

    async def drain(self) -> None:
        while self._is_paused and not self.closed.done():
            await self._wait_for_change()

    def became_writable(self) -> None:
        self._changed.set()

    async def _wait_for_change(self) -> None:
        self._changed.clear()
        await self._changed.wait()

    # asyncio.Protocol

    def data_received(self, data: bytes) -> None:
        self._events += self.framer.feed(data)
        self._has_read = True
        if self._events and not self.transport.is_closing():
            self.transport.pause_reading()
        self._changed.set()

    def connection_lost(self, error: Exception | None) -> None:
        super().connection_lost(error)
        self._error = error
        self._changed.set()
