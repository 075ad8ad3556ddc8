"""Sends alerts to one address.

It waits for a pause in the events, limits how often it sends, and retries until they arrive.
"""

import asyncio
from typing import Protocol

from broker import logs
from broker.config.settings import Alert, Config
from broker.core.alerts.sources import AlertSource
from broker.core.alerts.wording import AlertText, Digest, Line, next_message
from broker.core.clock import Clock
from broker.core.retry import RetryPolicy
from broker.errors import PeerError, Unavailable

# These three are multiples of the alert's `gather`.
_LONGEST_GATHERING = 5
_PACE = 30  # Between two digests, once a burst is used up.
_LONGEST_RETRY = 30
_BURST = 5  # Digests that may be sent before the pace applies.
_SHORTEST_LIMIT = 160  # Characters. No service takes less, so a shorter message is not too long.


class AlertFailure(PeerError):
    """An alert was not delivered. The reason holds no secret, so it may be logged."""

    def __init__(
        self, reason: str, *, retry_after: float = 0, may_be_too_long: bool = False
    ) -> None:
        super().__init__(reason)
        self.retry_after, self.may_be_too_long = retry_after, may_be_too_long


class Destination(Protocol):
    """One recipient at one address of an alert."""

    id: str  # Its progress is stored under this.
    label: str  # For logs and metrics: its position in `to` and its scheme, which are no secret.
    longest: int  # The characters that one message may have, as far as that is known.

    async def send(self, text: AlertText) -> None:
        """Raises AlertFailure."""


class AlertSender:
    def __init__(
        self,
        alert: Alert,
        destination: Destination,
        source: AlertSource,
        config: Config,
        clock: Clock,
    ) -> None:
        self.alert, self.destination = alert, destination
        self.failures = 0  # In a row.
        self._source, self._config, self._clock = source, config, clock
        self._retry_policy = RetryPolicy(_LONGEST_RETRY * alert.gather, first=alert.gather)
        self._waiting = 0  # How many lines are waiting to be sent.
        self._sent: set[Line] = set()  # The lines of the pending digest that have arrived.
        self._longest = destination.longest
        self._first_came = self._last_came = self._retry_at = 0.0
        self._paced_until = clock.monotonic()

    async def run(self) -> None:
        while True:
            await asyncio.sleep(min(self.alert.gather / 2, 0.5))
            try:
                await self._take_turn()
            except Unavailable:
                pass  # The commit path reports the store, and what is pending stays pending.
            except Exception:
                logs.bug("alert.bug", alert=self.alert.name)
                await asyncio.sleep(_LONGEST_RETRY * self.alert.gather)

    async def _take_turn(self) -> None:
        digest, now = await self._source.pending(), self._clock.monotonic()
        if not self._waiting:
            self._first_came = now
        if len(digest) != self._waiting:
            self._waiting, self._last_came = len(digest), now
        if not digest:
            self._start_afresh()
        elif self._is_due(digest, now) and await self._send(digest.lines()):
            self._start_afresh()
            self._paced_until = max(self._paced_until, now) + _PACE * self.alert.gather
            await self._source.mark_sent()

    def _start_afresh(self) -> None:
        self.failures = self._waiting = 0
        self._sent, self._longest = set(), self.destination.longest

    def _is_due(self, digest: Digest, now: float) -> bool:
        gather = self.alert.gather
        is_paced = self._paced_until - now > (_BURST - 1) * _PACE * gather
        # Hospitals have minutes to answer a new request, so it does not wait out a storm.
        if now < self._retry_at or (is_paced and not digest.has_new_request):
            return False
        is_lull = now - self._last_came >= gather
        return is_lull or now - self._first_came >= _LONGEST_GATHERING * gather

    async def _send(self, lines: list[Line]) -> bool:
        """Sends as many messages as the lines need. Returns whether all of them arrived."""
        names = {"alert": self.alert.name, "to": self.destination.label}
        self._sent &= set(lines)
        while not self._sent.issuperset(lines):
            text, held = next_message(lines, self._sent, self._longest, self._config)
            try:
                await self.destination.send(text)
            except AlertFailure as failure:
                length = min(self._longest, text.length)
                if failure.may_be_too_long and length > _SHORTEST_LIMIT:
                    self._longest = length // 2
                    continue
                if failure.may_be_too_long:  # Even a short one failed, so length is not the cause.
                    self._longest = self.destination.longest
                if not self.failures:
                    logs.warning("alert.failing", **names, reason=str(failure))
                delay = self._retry_policy.delay(self.failures, failure.retry_after)
                self._retry_at = self._clock.monotonic() + delay
                self.failures += 1
                return False
            self.failures = 0
            self._sent.update(held)
            logs.info("alert.sent", **names, lines=len(held))
        return True
