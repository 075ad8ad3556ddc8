"""What every MLLP connection of the server has: framing, flow control and liveness."""

import asyncio
from typing import cast

from broker import network
from broker.formats.hl7v2.framing import Framer
from broker.network.liveness import GONE, Liveness, kernel_gave_up


class FrameStream(asyncio.Protocol):
    """A subclass feeds `framer` in its `data_received`."""

    def __init__(self, frame_limit: int, write_buffer: int) -> None:
        self.trouble = ""  # Why we hung up, if we did.
        self.loop = asyncio.get_running_loop()
        self.closed: asyncio.Future[None] = self.loop.create_future()
        self.framer = Framer(frame_limit)
        self._write_buffer = write_buffer
        self._is_paused = False
        self._liveness: Liveness | None = None

    def became_writable(self) -> None:
        """The peer has caught up with what we wrote."""

    def hang_up(self, trouble: str = "") -> None:
        """Closes at once, dropping whatever is unsent."""
        self.trouble = self.trouble or trouble
        if not self.closed.done():
            self.transport.abort()

    def close(self) -> None:
        """Closes when what was written has gone, or in a second."""
        self.transport.close()
        self.loop.call_later(1, self.hang_up)

    # asyncio.Protocol

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self.transport = cast(asyncio.Transport, transport)
        self.transport.set_write_buffer_limits(self._write_buffer)
        network.tune(transport.get_extra_info("socket"))
        self._liveness = Liveness(transport, self.hang_up)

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
            self.trouble = GONE
        if not self.closed.done():
            self.closed.set_result(None)
