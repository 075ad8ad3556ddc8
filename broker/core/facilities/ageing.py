"""What the passing of time does to a facility's status: it goes overdue, and its parts stale."""

import asyncio
from collections.abc import AsyncIterator, Callable, Iterable
from datetime import UTC, datetime, timedelta
from functools import partial

from msgspec.structs import replace

from broker import logs
from broker.core.clock import Clock
from broker.core.commit.changes import Changes
from broker.core.commit.committer import Committer
from broker.core.commit.leases import Leases
from broker.core.facilities.current import Facilities
from broker.core.scheduler import Scheduler
from broker.errors import Unavailable
from broker.rules import parts
from broker.rules.merging import CLOCK_SKEW, no_later_than
from broker.rules.status import CurrentStatus

_TICK = 0.5
_LOOK_AT_ALL = timedelta(seconds=5)  # The longest between two looks at every facility.
_CHUNK = 100  # Facilities in one commit, so that the loop is never held for long.
_LOOKED_AT_ONCE = 200
_LONG_AGO = datetime.min.replace(tzinfo=UTC)
_Change = tuple[CurrentStatus, CurrentStatus]  # Before and after.


class Ageing:
    def __init__(self, facilities: Facilities, committer: Committer, clock: Clock) -> None:
        self._facilities, self._committer, self._clock = facilities, committer, clock
        self._due = _LONG_AGO  # Nothing ages before this time.

    def on_commit(self, changes: Changes) -> None:
        self._plan_for(changes.facilities.values())

    def schedule(self, scheduler: Scheduler, leases: Leases) -> None:
        async def turn() -> None:
            # If the clock has jumped, correct the stored times first.
            await scheduler.check_clock()
            if self._clock.now() >= self._due:
                await self.catch_up()

        scheduler.on_jump(self.catch_up)
        scheduler.every(_TICK, leases.housekeeping(turn))

    async def catch_up(self, jump: float = 0) -> None:
        """Ages every status. One may also stop being overdue, if a setting has changed.

        `jump` is how far the wall clock was seen to move.
        """
        now, overdue_after = self._clock.now(), self._facilities.overdue_after
        self._due = _LONG_AGO  # If a commit fails, the next turn tries again.
        await self._change(partial(_redated, now.replace(microsecond=0), round(jump)))
        for before, after in await self._change(lambda status: status.aged(now, overdue_after)):
            if after.overdue and not before.overdue:
                logs.warning("facility.overdue", facility=after.id)
            if stale := after.stale - before.stale:
                names = ",".join(sorted(set(map(parts.whole_of, stale))))
                logs.warning("facility.stale", facility=after.id, parts=names)
        self._due = now + _LOOK_AT_ALL
        async for statuses in self._in_chunks():
            self._plan_for(statuses)

    async def _in_chunks(self) -> AsyncIterator[list[CurrentStatus]]:
        """Every status. Other work has a turn between the chunks."""
        statuses = list(self._facilities.by_id.values())
        for start in range(0, len(statuses), _LOOKED_AT_ONCE):
            if start:
                await asyncio.sleep(0)
            yield statuses[start : start + _LOOKED_AT_ONCE]

    def _plan_for(self, statuses: Iterable[CurrentStatus]) -> None:
        times = (status.next_ageing(self._facilities.overdue_after) for status in statuses)
        self._due = min([self._due, *filter(None, times)])

    async def _change(self, change: Callable[[CurrentStatus], CurrentStatus]) -> list[_Change]:
        """Commits each status that `change` alters."""

        def decide(id: str, batch: Changes) -> _Change | None:
            # It is judged again, as a report may have come since it was chosen.
            before = self._facilities.get(batch, id)
            if before and (after := change(before)) is not before:
                return before, self._facilities.put(batch, after)
            return None

        async def commit(id: str) -> _Change | None:
            try:
                return await self._committer.submit(partial(decide, id))
            except Unavailable:
                raise
            except Exception:
                logs.bug("store.bug", facility=id)  # It must not keep the others from ageing.
                return None

        due = [s.id async for some in self._in_chunks() for s in some if change(s) is not s]
        changed = []
        for start in range(0, len(due), _CHUNK):
            changed += await asyncio.gather(*map(commit, due[start : start + _CHUNK]))
        return list(filter(None, changed))


def _redated(now: datetime, jump: int, status: CurrentStatus) -> CurrentStatus:
    """Moves back a status that our clock dated in the future, or it would never be overdue."""
    if status.as_of <= now + CLOCK_SKEW:
        return status
    return replace(status, known=no_later_than(status.known, now, timedelta(seconds=jump)))
