"""When one address is sent its news: after a lull, not too often, and again until it arrives."""

import asyncio
from typing import Protocol

from broker import logs
from broker.config.settings import Alert, Config
from broker.core.alerts.news import News
from broker.core.alerts.wording import AlertText, Digest, worded
from broker.core.clock import Clock
from broker.errors import PeerError, Unavailable

# These three are multiples of the alert's `gather`.
_LONGEST_GATHERING = 5
_PACE = 30  # Between two messages, once a burst is used up.
_LONGEST_RETRY = 30
_BURST = 5  # Messages.


class Destination(Protocol):
    shown: str  # Its place in `to` and its scheme, and so no secret.

    async def send(self, text: AlertText) -> None:
        """Raises PeerError, with a reason that holds no secret."""


class Teller:
    def __init__(
        self, alert: Alert, destination: Destination, news: News, config: Config, clock: Clock
    ) -> None:
        self.alert, self.destination = alert, destination
        self.failures = 0  # In a row.
        self._news, self._config, self._clock = news, config, clock
        self._waiting = 0  # Lines.
        self._first_came = self._last_came = self._retry_at = 0.0
        self._paced_until = clock.monotonic()

    async def run(self) -> None:
        while True:
            await asyncio.sleep(min(self.alert.gather / 2, 0.5))
            try:
                await self._take_turn()
            except Unavailable:
                pass  # The commit path reports the store, and the news keeps.
            except Exception:
                logs.bug("alert.bug", alert=self.alert.name)
                await asyncio.sleep(_LONGEST_RETRY * self.alert.gather)

    async def _take_turn(self) -> None:
        digest, now = await self._news.untold(), self._clock.monotonic()
        if not self._waiting:
            self._first_came = now
        if len(digest) != self._waiting:
            self._waiting, self._last_came = len(digest), now
        if not digest:
            self.failures = 0
        elif self._is_due(now) and await self._send(digest):
            self._waiting = 0
            self._paced_until = max(self._paced_until, now) + _PACE * self.alert.gather
            await self._news.told()

    def _is_due(self, now: float) -> bool:
        gather = self.alert.gather
        if now < self._retry_at or self._paced_until - now > (_BURST - 1) * _PACE * gather:
            return False
        is_lull = now - self._last_came >= gather
        return is_lull or now - self._first_came >= _LONGEST_GATHERING * gather

    async def _send(self, digest: Digest) -> bool:
        names = {"alert": self.alert.name, "to": self.destination.shown}
        try:
            await self.destination.send(worded(digest, self._config))
        except PeerError as error:
            if not self.failures:
                logs.warning("alert.failing", **names, reason=str(error))
            pause = min(2 ** min(self.failures, 16), _LONGEST_RETRY) * self.alert.gather
            self._retry_at = self._clock.monotonic() + pause
            self.failures += 1
            return False
        self.failures = 0
        logs.info("alert.sent", **names, lines=len(digest))
        return True
