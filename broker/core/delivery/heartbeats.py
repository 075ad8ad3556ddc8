"""Tells subscribers to the dispatch view whether they can trust their picture.

Each message promises when the next is due. A subscriber that is told FAILING, or that misses a
deadline, holds everything unknown until the next FULL. So these are our duties:

- After `push.heartbeat` of silence we send ALIVE, unless anything is still owed.
- While the store fails we send FAILING and nothing else, as newer reports are being refused.
- Whenever the subscriber may have given its picture up, the next push is FULL.
"""

import math
from collections.abc import Callable, Iterable

from broker.config.settings import PushSettings
from broker.core.clock import Clock
from broker.core.commit.committer import Committer
from broker.core.delivery.outputs import Ids
from broker.core.delivery.state import DeliveryState, Owed, Push
from broker.core.scheduler import Scheduler

_LONGEST_TICK = 0.5  # Seconds between two looks for subscribers that are due a heartbeat.


class Heartbeat:
    """One subscriber's. Times are by the monotonic clock."""

    def __init__(
        self, state: DeliveryState, late_after: float, committer: Committer, clock: Clock
    ) -> None:
        self.is_due = False
        self.last_sent = -math.inf
        self._state, self._late_after = state, late_after
        self._committer, self._clock = committer, clock
        self._has_said_failing = False
        self._needs_full = True

    def picture_may_be_lost(self) -> None:
        """This sends nothing by itself, or a peer that closes after each ACK would get no rest."""
        self._needs_full = True

    def next_push(self, select: Callable[[int | None, bool], Ids]) -> Push | None:
        state = self._state
        if state.is_deferred:
            return None
        if self._committer.failure:
            if self._has_said_failing and not self.is_due:
                return None
            return Push((), Owed(), kind="FAILING")
        if self._clock.monotonic() - self.last_sent > self._late_after:
            self._needs_full = True
        if self._has_said_failing:
            self._has_said_failing = False
            state.asked_again()
        elif self._needs_full and not (state.is_part_way or state.awaits_retry):
            state.whole_scope_due()
        push = state.next_push(select)
        if push is None and self.is_due and not state.awaits_retry:
            return Push((), Owed(), kind="ALIVE")
        return push

    def sent(self, push: Push) -> None:
        self.is_due, self.last_sent = False, self._clock.monotonic()
        self._has_said_failing = push.kind == "FAILING"
        if push.kind == "FULL" and push.position == 0:
            self._needs_full = False


class Heartbeats:
    """One sweep serves every subscriber, which costs far less than a timer for each."""

    def __init__(self, settings: PushSettings, committer: Committer, clock: Clock) -> None:
        self._settings, self._committer, self._clock = settings, committer, clock
        self._wakers: dict[Heartbeat, Callable[..., None]] = {}
        self._was_failing = False

    def add(self, state: DeliveryState, wake: Callable[..., None]) -> Heartbeat:
        # A message that leaves us this late may well reach the subscriber after its deadline.
        late_after = (self._settings.heartbeat + self._settings.deadline) / 2
        heartbeat = Heartbeat(state, late_after, self._committer, self._clock)
        self._wakers[heartbeat] = wake
        return heartbeat

    def remove(self, heartbeat: Heartbeat) -> None:
        del self._wakers[heartbeat]

    def schedule(self, scheduler: Scheduler) -> None:
        # These are two jobs, because the second waits for as long as the store hangs.
        tick = min(self._settings.heartbeat / 4, _LONGEST_TICK)
        scheduler.every(tick, self.report_store)
        scheduler.every(tick, self.report_alive)

    async def report_store(self) -> None:
        is_failing = bool(self._committer.failure)
        if is_failing != self._was_failing:
            self._was_failing = is_failing
            self._make_due(list(self._wakers), bulk=not is_failing)
        elif is_failing:
            self._make_due(self._silent(self._wakers), bulk=True)

    async def report_alive(self) -> None:
        if not self._committer.failure and (silent := self._silent(self._wakers)):
            # Another node may have acknowledged a change that this one has not seen yet.
            await self._committer.refresh()
            self._make_due(self._silent(filter(self._wakers.get, silent)), bulk=True)

    def _silent(self, among: Iterable[Heartbeat]) -> list[Heartbeat]:
        since = self._clock.monotonic() - self._settings.heartbeat
        return [each for each in among if each.last_sent <= since and not each.is_due]

    def _make_due(self, heartbeats: list[Heartbeat], *, bulk: bool) -> None:
        for heartbeat in heartbeats:
            heartbeat.is_due = True
            self._wakers[heartbeat](bulk=bulk)
