"""Totals over all connections: the bytes that await an answer, and counts for the metrics."""

from dataclasses import dataclass

from broker.errors import Unavailable

_ALWAYS_ALLOWED = 64 * 1024  # So that large messages cannot crowd out small ones.


class Buffers:
    """One budget for all the bytes that peers have sent and we have not yet answered."""

    def __init__(self, limit: int) -> None:
        self.limit = limit
        self.used = 0

    def resize(self, held: int, wanted: int) -> int:
        """Changes one holder's share from `held` to `wanted`, and returns it."""
        if wanted > max(held, _ALWAYS_ALLOWED) and self.used - held + wanted > self.limit:
            raise Unavailable("too much is being received at once (limits.read_buffers); try again")
        self.used += wanted - held
        return wanted


@dataclass
class MllpCounts:
    connections: int = 0
    empty_connections: int = 0
    stray_bytes: int = 0
