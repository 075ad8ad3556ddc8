"""A clock that a test can move on, so that nothing waits for time to pass."""

from broker.core.clock import Clock


class FakeClock(Clock):
    """It runs as the system's does, but ahead by as much as it has been advanced."""

    def __init__(self):
        self._ahead = 0.0

    def advance(self, seconds):
        self._ahead += seconds

    def time(self):
        return super().time() + self._ahead

    def monotonic(self):
        return super().monotonic() + self._ahead
