"""The one retry policy: how long to wait before trying a peer again."""

import random
from dataclasses import dataclass


@dataclass(frozen=True, slots=True)
class RetryPolicy:
    """The wait doubles from `first` up to `longest`. Times are in seconds."""

    longest: float
    first: float = 0.25

    def delay(self, earlier_failures: int, retry_after: float = 0) -> float:
        """`retry_after` is a wait that the peer has asked for, which may be the longer one."""
        doubled = min(self.first * 2.0 ** min(earlier_failures, 16), self.longest)
        # The jitter keeps peers that failed together from all being tried at the same moment.
        return max(doubled * random.uniform(0.5, 1), retry_after)
