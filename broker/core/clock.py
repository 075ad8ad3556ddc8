"""The one source of time. Intervals are measured by `monotonic`; the wall gives only instants."""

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
