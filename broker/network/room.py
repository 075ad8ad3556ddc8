"""Shares out connections, so that hospitals can report whoever else is connected.

A connection is `unknown` until a request shows whose it is. It then claims a seat as a `reader`
or a `publisher`. It must fit in two rooms: its port's, and that of the process's file descriptors.
A full room still lets a few more in, as only a first request tells who is a publisher.
"""

import sys
import time
from collections import Counter
from collections.abc import Callable
from typing import Literal

from broker.errors import Unavailable

Use = Literal["unknown", "reader", "publisher"]
_OVERFLOW = 64
_OWN_DESCRIPTORS = 128  # For the store, the log, feeds' files and name look-ups.


class Seat:
    """One connection. Its `holder` is its client's name, or its address while it has none."""

    def __init__(self, rooms: list["Room"], address: str, close: Callable[[], object]) -> None:
        self.use: Use = "unknown"
        self.holder = self.address = address
        self.has_left = False
        # Until this time, only a publisher may take the seat of this connection.
        self.expected_until = 0.0
        self._rooms, self._close = rooms, close
        self._came_when_full = [room for room in rooms if room.taken >= room.size]
        for room in rooms:
            room.add(self)

    def overfull_room(self) -> "Room | None":
        """The room that was full when this connection came, if it still has no seat for it."""
        return next((room for room in self._came_when_full if room.taken > room.size), None)

    def claim(self, use: Use, client: str) -> None:
        """Raises Unavailable, naming the limit, if there is no seat for this use."""
        if self.has_left or self.use in (use, "reader"):
            return
        holder = client or self.address
        for room in self._rooms:
            room.check_share(use, holder)
        for room in self._came_when_full:
            if room.taken > room.size:
                room.make_way(self, use, holder)
        self._came_when_full = []
        self._move(use, holder)

    def forwarded_from(self, address: str) -> None:
        """A balancer has said whom this connection is from."""
        self.address = address
        self._move(self.use, address)

    def evict(self) -> None:
        self.leave()
        self._close()

    def leave(self) -> None:
        if not self.has_left:
            self.has_left = True
            for room in self._rooms:
                room.remove(self)

    def _move(self, use: Use, holder: str) -> None:
        for room in self._rooms:
            room.remove(self)
        self.use, self.holder = use, holder
        for room in self._rooms:
            room.add(self)


class Room:
    def __init__(self, size: int, limit: str, overflow: int = _OVERFLOW) -> None:
        self.size, self.limit, self.overflow = size, limit, overflow
        self.taken = 0
        self._counts: Counter[Use] = Counter()
        # Each holder's seats are the keys of a dict, which keeps the oldest first.
        self._seats: dict[Use, dict[str, dict[Seat, None]]] = {
            "unknown": {},
            "reader": {},
            "publisher": {},
        }

    def add(self, seat: Seat) -> None:
        self._seats[seat.use].setdefault(seat.holder, {})[seat] = None
        self._counts[seat.use] += 1
        self.taken += 1

    def remove(self, seat: Seat) -> None:
        holders = self._seats[seat.use]
        del holders[seat.holder][seat]
        if not holders[seat.holder]:
            del holders[seat.holder]
        self._counts[seat.use] -= 1
        self.taken -= 1

    def refusal(self) -> Unavailable:
        return Unavailable(f"already {self.size} connections ({self.limit})")

    def let_in(self) -> bool:
        """Whether one more may connect. In a flood, each newcomer replaces an unknown peer."""
        return self.taken < self.size + self.overflow or self.evict_unknown()

    def evict_unknown(self) -> bool:
        if oldest := self._oldest_of_largest_holder("unknown"):
            oldest.evict()
        return oldest is not None

    def check_share(self, use: Use, holder: str) -> None:
        readers = self._counts["reader"]
        if use == "reader" and readers >= self.size - self.size // 10:
            raise Unavailable(
                f"already {readers} connections that read; "
                f"the rest are kept for publishers ({self.limit})"
            )
        if (held := self._held(use, holder)) >= self.size - self.size // 4:
            raise Unavailable(
                f"{holder} already has {held} connections; "
                f"the rest are kept for others ({self.limit})"
            )

    def make_way(self, seat: Seat, use: Use, holder: str) -> None:
        """Finds a seat for one that came when the room was full, or raises Unavailable."""
        unknown = self._oldest_of_largest_holder("unknown", other_than=seat)
        if unknown and (use == "publisher" or unknown.expected_until < time.monotonic()):
            unknown.evict()
            return
        if use == "reader":
            raise self.refusal()
        # Half of the overflow stays free, so that newcomers can still say who they are.
        if self.taken <= self.size + self.overflow // 2:
            return
        rival = self._oldest_of_largest_holder("publisher")
        if rival is None or self._held(use, rival.holder) <= self._held(use, holder) + 1:
            raise self.refusal()
        rival.evict()

    def _held(self, use: Use, holder: str) -> int:
        return len(self._seats[use].get(holder, ()))

    def _oldest_of_largest_holder(self, use: Use, other_than: Seat | None = None) -> Seat | None:
        for seats in sorted(self._seats[use].values(), key=len, reverse=True):
            for seat in seats:
                if seat is not other_than:
                    return seat
        return None


class Descriptors(Room):
    """The file descriptors that both ports may use between them."""

    def __init__(self) -> None:
        super().__init__(sys.maxsize, "the limit on open files, ulimit -n")

    def measure(self, outbound: int) -> None:
        """Leaves enough for the broker's own files, and for `outbound` connections."""
        if sys.platform == "win32":
            return
        import resource

        allowed, _ = resource.getrlimit(resource.RLIMIT_NOFILE)
        if allowed == resource.RLIM_INFINITY:
            return
        self.overflow = min(_OVERFLOW, allowed // 8)
        ours = min(_OWN_DESCRIPTORS, allowed // 2) + outbound
        self.size = max(allowed - ours - self.overflow, 1)
