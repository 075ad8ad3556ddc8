"""The one source of time. `monotonic` measures intervals; the wall clock only dates things."""

import time
from datetime import UTC, datetime


class Clock:
    """The system's clock. A test puts one of its own in its place."""

    def time(self) -> float:
        """The wall clock, as a Unix time. An operator or NTP may put it back."""
        return time.time()

    def monotonic(self) -> float:
        return time.monotonic()

    def now(self) -> datetime:
        return datetime.fromtimestamp(self.time(), UTC)

    def this_second(self) -> datetime:
        """Senders give times in whole seconds, so ours must be too if the two are compared."""
        return self.now().replace(microsecond=0)
