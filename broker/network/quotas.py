"""Shares out connections, so that hospitals can report whoever else is connected.

A connection is `unknown` until a request shows whose it is. It then claims a slot as a `reader`
or a `publisher`. It counts against two quotas: its port's, and the process's file descriptors.
A full quota still admits a few more (its overflow), because we cannot tell a hospital from anyone
else until its first request.
"""

import sys
import time
from collections import Counter, defaultdict
from collections.abc import Callable
from typing import Literal

from broker.errors import Unavailable

Use = Literal["unknown", "reader", "publisher"]
_OVERFLOW = 64
_OWN_DESCRIPTORS = 128  # For the store, the log, feeds' files and name look-ups.


class Slot:
    """One connection. Its `holder` is its client's name, or its address while it has none."""

    def __init__(
        self, quotas: list["ConnectionQuota"], address: str, close: Callable[[], object]
    ) -> None:
        self.use: Use = "unknown"
        self.holder = self.address = address
        self.is_released = False
        # Until this time, the connection is evicted only to make room for a publisher.
        self.protected_until = 0.0
        self._quotas, self._close = quotas, close
        self._full_on_arrival = [quota for quota in quotas if quota.taken >= quota.size]
        for quota in quotas:
            quota.add(self)

    def exceeded_quota(self) -> "ConnectionQuota | None":
        """The quota that was full when this connection came, if it still has no slot for it."""
        return next((quota for quota in self._full_on_arrival if quota.taken > quota.size), None)

    def claim(self, use: Use, client: str) -> None:
        """Raises Unavailable, naming the limit, if there is no slot for this use."""
        if self.is_released or self.use in (use, "reader"):
            return
        holder = client or self.address
        for quota in self._quotas:
            quota.check_fair_share(use, holder)
        for quota in self._full_on_arrival:
            if quota.taken > quota.size:
                quota.free_slot_for(self, use, holder)
        self._full_on_arrival = []
        self._move(use, holder)

    def forwarded_from(self, address: str) -> None:
        """Takes the client's address from a balancer's PROXY header."""
        self.address = address
        self._move(self.use, address)

    def evict(self) -> None:
        self.release()
        self._close()

    def release(self) -> None:
        if not self.is_released:
            self.is_released = True
            for quota in self._quotas:
                quota.remove(self)

    def _move(self, use: Use, holder: str) -> None:
        for quota in self._quotas:
            quota.remove(self)
        self.use, self.holder = use, holder
        for quota in self._quotas:
            quota.add(self)


class ConnectionQuota:
    def __init__(self, size: int, limit: str, overflow: int = _OVERFLOW) -> None:
        self.size, self.limit, self.overflow = size, limit, overflow
        self.taken = 0
        self._counts: Counter[Use] = Counter()
        # Each holder's slots are the keys of a dict, which keeps the oldest first.
        self._slots: dict[Use, dict[str, dict[Slot, None]]] = defaultdict(dict)

    def add(self, slot: Slot) -> None:
        self._slots[slot.use].setdefault(slot.holder, {})[slot] = None
        self._counts[slot.use] += 1
        self.taken += 1

    def remove(self, slot: Slot) -> None:
        holders = self._slots[slot.use]
        del holders[slot.holder][slot]
        if not holders[slot.holder]:
            del holders[slot.holder]
        self._counts[slot.use] -= 1
        self.taken -= 1

    def refusal(self) -> Unavailable:
        return Unavailable(f"already {self.size} connections ({self.limit})")

    def admit_one(self) -> bool:
        """Whether one more may connect. Past the overflow, an unknown peer is evicted for it."""
        return self.taken < self.size + self.overflow or self.evict_unknown()

    def evict_unknown(self) -> bool:
        if oldest := self._oldest_of_largest_holder("unknown"):
            oldest.evict()
        return oldest is not None

    def check_fair_share(self, use: Use, holder: str) -> None:
        """Readers may fill nine tenths of the quota, and any one holder three quarters."""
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

    def free_slot_for(self, slot: Slot, use: Use, holder: str) -> None:
        """Makes room for a connection that came when the quota was full, or raises Unavailable."""
        unknown = self._oldest_of_largest_holder("unknown", other_than=slot)
        if unknown and (use == "publisher" or unknown.protected_until < time.monotonic()):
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
        return len(self._slots[use].get(holder, ()))

    def _oldest_of_largest_holder(self, use: Use, other_than: Slot | None = None) -> Slot | None:
        for slots in sorted(self._slots[use].values(), key=len, reverse=True):
            for slot in slots:
                if slot is not other_than:
                    return slot
        return None


class DescriptorQuota(ConnectionQuota):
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
