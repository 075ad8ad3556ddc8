"""The server's one MLLP client. It dials subscribers' endpoints and upstream publishers alike."""

import asyncio
import ssl

import httpx

from broker.config.settings import Limits
from broker.config.units import MllpAddress
from broker.formats.hl7v2.framing import FramingFault, frame
from broker.mllp.stream import FrameStream
from broker.network import proxies


async def dial(
    stream: FrameStream,
    address: MllpAddress,
    limits: Limits,
    tls: ssl.SSLContext | None,
    proxy: httpx.Proxy | None = None,
) -> None:
    """Returns once `stream` is connected. Raises OSError, or PeerError if a proxy refuses."""
    async with asyncio.timeout(limits.handshake_timeout):
        await proxies.connect(stream, address.host, address.port, tls, proxy)


class AwaitedStream(FrameStream):
    """For a caller that awaits frames. Nothing more is read until it asks again."""

    def __init__(self, limits: Limits) -> None:
        super().__init__(limits.message_size, limits.write_buffer)
        self._events: list[bytes | FramingFault] = []
        self._error: Exception | None = None
        self._has_read = False
        self._changed = asyncio.Event()

    async def read(self) -> list[bytes | FramingFault] | None:
        """Waits for any bytes, and returns the frames that they end. None once it has closed."""
        if not (self._has_read or self.transport.is_closing()):
            self.transport.resume_reading()
        while not (self._has_read or self.closed.done()):
            await self._change()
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
            await self._change()

    def became_writable(self) -> None:
        self._changed.set()

    async def _change(self) -> None:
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
