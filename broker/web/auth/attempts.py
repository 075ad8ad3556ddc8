"""The limit on failed logins.

Failures are counted by a key, which is an address or an account. The limit slows a key down and
never shuts it out, as behind a proxy everyone has one address, and anyone can name an account.
"""

import asyncio
from dataclasses import dataclass, field

from fastapi import HTTPException

from broker import logs
from broker.core.clock import Clock

MAX_FAILURES = 10
FORGIVEN_AFTER = 300.0  # Seconds without a failure.
PAUSE = 1.0  # Seconds between two tries for a key that is over the limit.
MAX_WAITING = 5
_MAX_KEYS = 10_000


@dataclass
class _Failures:
    count: int = 0
    last: float = 0.0
    waiting: int = 0
    turn: asyncio.Lock = field(default_factory=asyncio.Lock)


class LoginAttempts:
    """Each node counts for itself."""

    def __init__(self, clock: Clock) -> None:
        self._clock = clock
        self._by_key: dict[str, _Failures] = {}

    async def wait_turn(self, key: str) -> None:
        """Comes before the secret is looked at. Raises 429 if too many are waiting."""
        failures = self._recent(key)
        if failures.count < MAX_FAILURES:
            return
        if failures.waiting >= MAX_WAITING:
            raise _too_many("wait a moment, and try again")
        failures.waiting += 1
        try:
            async with failures.turn:
                await asyncio.sleep(PAUSE)
        finally:
            failures.waiting -= 1

    def note_failure(self, key: str) -> None:
        failures = self._recent(key)
        failures.count += 1
        failures.last = self._clock.monotonic()
        self._by_key.pop(key, None)  # So that the longest quiet comes first.
        self._by_key[key] = failures
        if len(self._by_key) > _MAX_KEYS:
            del self._by_key[next(iter(self._by_key))]
        if failures.count == MAX_FAILURES:
            logs.warning("login.limited", address=key)

    def refuse_if_over(self, key: str) -> None:
        if self._recent(key).count > MAX_FAILURES:
            raise _too_many("this token is not known either")

    async def slow_down(self, key: str) -> None:
        """For a secret that is too long to guess: a wrong one waits, and a right one never does."""
        try:
            await self.wait_turn(key)
        finally:
            self.note_failure(key)

    def _recent(self, key: str) -> _Failures:
        failures = self._by_key.get(key)
        if failures and self._clock.monotonic() - failures.last < FORGIVEN_AFTER:
            return failures
        return _Failures()


def _too_many(advice: str) -> HTTPException:
    problem = f"too many failed logins; {advice}"
    return HTTPException(429, problem, {"Retry-After": "1"})
