"""One budget for all the bytes that peers have sent and we have not yet answered."""

from broker.errors import Unavailable

_FREE = 64 * 1024  # A small message is always let in, so large ones cannot crowd it out.


class Buffers:
    def __init__(self, limit: int) -> None:
        self.limit = limit
        self.used = 0

    def resize(self, held: int, wanted: int) -> int:
        """Changes one holder's share from `held` to `wanted`, and returns it."""
        if wanted > max(held, _FREE) and self.used - held + wanted > self.limit:
            raise Unavailable("too much is being received at once (limits.read_buffers); try again")
        self.used += wanted - held
        return wanted
