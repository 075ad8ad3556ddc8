"""The limit on failed logins.

It slows an address down and does not shut it out, as behind a proxy everyone has one address.
"""

import asyncio
from dataclasses import dataclass, field

from fastapi import HTTPException

from broker import logs
from broker.core.clock import Clock

MAX_FAILURES = 10
FORGIVEN_AFTER = 300.0  # Seconds without a failure.
PAUSE = 1.0  # Seconds between two tries from an address that is over the limit.
MAX_WAITING = 5
_MAX_ADDRESSES = 10_000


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
        self._by_address: dict[str, _Failures] = {}

    async def wait_turn(self, address: str) -> None:
        """Comes before the token is looked at. Raises 429 if too many are waiting."""
        failures = self._recent(address)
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

    def note_failure(self, address: str) -> None:
        """Raises 429 once the address is over the limit."""
        failures = self._recent(address)
        failures.count += 1
        failures.last = self._clock.monotonic()
        self._by_address.pop(address, None)  # So that the longest quiet comes first.
        self._by_address[address] = failures
        if len(self._by_address) > _MAX_ADDRESSES:
            del self._by_address[next(iter(self._by_address))]
        if failures.count == MAX_FAILURES:
            logs.warning("login.limited", address=address)
        if failures.count > MAX_FAILURES:
            raise _too_many("this token is not known either")

    def _recent(self, address: str) -> _Failures:
        failures = self._by_address.get(address)
        if failures and self._clock.monotonic() - failures.last < FORGIVEN_AFTER:
            return failures
        return _Failures()


def _too_many(advice: str) -> HTTPException:
    problem = f"too many failed logins from this address; {advice}"
    return HTTPException(429, problem, {"Retry-After": "1"})
