"""Finds a peer whose host has vanished without closing its connection.

TCP keepalive covers only an idle connection. With unacknowledged data, Linux retries for a quarter
of an hour. TCP_USER_TIMEOUT would shorten that, but it also drops a living peer that has stopped
reading. So we ask the kernel whether the peer's host still answers.
"""

import asyncio
import errno
import socket
import struct
import sys
from collections.abc import Callable

SILENCE = 60.0  # Seconds without an answer, after which a host counts as gone.
CHECK_EVERY = 10.0
GONE = "the peer's host stopped answering"
# From Linux's struct tcp_info: tcpi_retransmits, tcpi_probes and tcpi_last_ack_recv.
_TCP_INFO = struct.Struct("=2xBB52xI")
_TCP_PROGRESS = struct.Struct("=120xQ16xI")  # tcpi_bytes_acked and tcpi_notsent_bytes.
_KERNEL_GAVE_UP = (errno.ETIMEDOUT, errno.EHOSTUNREACH, errno.ENETUNREACH)


class Liveness:
    """Calls `hang_up` with the reason, once the host at the other end is gone.

    `on_stall` is told when a peer stops taking what waits for it, and when it takes some again.
    """

    def __init__(
        self,
        transport: asyncio.BaseTransport,
        hang_up: Callable[[str], None],
        on_stall: Callable[[bool], None] | None = None,
    ) -> None:
        self._on_stall, self._is_stalled = on_stall, False
        self._taken: int | None = None  # The bytes that it had taken, if more were waiting then.
        self._socket, self._hang_up = transport.get_extra_info("socket"), hang_up
        self._timer = asyncio.get_running_loop().call_later(CHECK_EVERY, self._check)

    def stop(self) -> None:
        self._timer.cancel()

    def _check(self) -> None:
        if sys.platform != "linux":
            return
        try:
            info = self._socket.getsockopt(socket.IPPROTO_TCP, socket.TCP_INFO, _TCP_PROGRESS.size)
            retransmits, probes, silent_ms = _TCP_INFO.unpack_from(info)
        except (OSError, struct.error):
            return  # The connection has closed.
        # A stalled reader is probed only every two minutes, so silence alone proves nothing.
        if max(retransmits, probes) >= 2 and silent_ms >= SILENCE * 1000:
            self._hang_up(GONE)
            return
        self._timer = asyncio.get_running_loop().call_later(CHECK_EVERY, self._check)
        if self._on_stall and len(info) == _TCP_PROGRESS.size:
            # Our own buffers would hide a stalled reader for hundreds of pushes.
            taken, waiting = _TCP_PROGRESS.unpack(info)
            is_stalled, self._taken = taken == self._taken, taken if waiting else None
            if is_stalled != self._is_stalled:
                self._is_stalled = is_stalled
                self._on_stall(is_stalled)


def kernel_gave_up(error: Exception | None) -> bool:
    """Whether a connection ended because keepalive found the host gone."""
    return isinstance(error, OSError) and error.errno in _KERNEL_GAVE_UP
