"""Limits the time and bytes of an exchange that a blocking library has with a server.

smtplib and Apprise time each read alone, and keep a reply for as long as it goes on. So a server
that drips its greeting holds their thread for good, and one that never stops fills the memory.
Neither has a hook for this, but both read through `socket.makefile`, and so we count there.
"""

import socket
import time
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from typing import Any

MAX_BYTES = 2 * 2**20


@dataclass
class Exchange:
    seconds: float
    started: float
    received: int = 0
    problem: str = ""  # The limit that was reached. A library may hide the error that says so.


_exchange: ContextVar[Exchange] = ContextVar("exchange")
_read_into = socket.SocketIO.readinto


@contextmanager
def limited(seconds: float) -> Iterator[Exchange]:
    """Past a limit, reads in this context raise OSError."""
    socket.SocketIO.readinto = _read_within_limits  # type: ignore[method-assign, assignment]
    exchange = Exchange(seconds, time.monotonic())
    token = _exchange.set(exchange)
    try:
        yield exchange
    finally:
        _exchange.reset(token)


def _read_within_limits(stream: socket.SocketIO, buffer: Any) -> int | None:
    exchange = _exchange.get(None)
    if exchange is None:
        return _read_into(stream, buffer)
    if exchange.received > MAX_BYTES:
        exchange.problem = f"the answer is over {MAX_BYTES} bytes"
    elif time.monotonic() - exchange.started > exchange.seconds:
        exchange.problem = f"no answer within {exchange.seconds:g} s"
    if exchange.problem:
        raise OSError(exchange.problem)
    count = _read_into(stream, buffer)
    exchange.received += count or 0
    return count
