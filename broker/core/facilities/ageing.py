"""What the passing of time does to a facility's status."""

from collections.abc import Callable
from datetime import timedelta
from functools import partial

from msgspec.structs import replace

from broker import logs
from broker.core.clock import CLOCK_SKEW, Clock
from broker.core.commit.changes import Changes
from broker.core.commit.committer import Committer
from broker.core.commit.failed_writes import LeftBehind
from broker.core.commit.leases import HOUSEKEEPING, Leases
from broker.core.facilities.current import Facilities
from broker.core.scheduler import Scheduler
from broker.model.status import CurrentStatus

_CHUNK = 100  # Facilities in one commit, so that the loop is never held for long.
_Change = Callable[[CurrentStatus], CurrentStatus]


class Ageing:
    def __init__(
        self, overdue_after: float, facilities: Facilities, committer: Committer, clock: Clock
    ) -> None:
        self._overdue_after = overdue_after
        self._facilities, self._committer, self._clock = facilities, committer, clock
        committer.on_left_behind(self._mark_left_behind)

    def schedule(self, scheduler: Scheduler, leases: Leases) -> None:
        async def turn() -> None:
            await scheduler.check_clock()  # A jump that is seen gives the truer times.
            if leases.holds(HOUSEKEEPING):
                await self.catch_up()

        scheduler.on_jump(self.redate)
        scheduler.every(min(max(self._overdue_after / 100, 0.5), 5), turn)

    async def catch_up(self) -> None:
        await self.redate()
        await self.mark_overdue()

    async def mark_overdue(self) -> None:
        """Brings every overdue flag up to date: both ways, as the setting may have changed."""
        before = self._clock.now() - timedelta(seconds=self._overdue_after)

        def flip(status: CurrentStatus) -> CurrentStatus:
            return replace(status, overdue=not status.overdue)

        for status in await self._change(lambda s: s.overdue != s.is_overdue(before), flip):
            if status.overdue:
                logs.warning("facility.overdue", facility=status.id)

    async def redate(self, jump: float = 0) -> None:
        """Brings back each time that a fast clock of ours left in the future.

        Such a facility would never look overdue. `jump` is how far the clock was seen to move.
        """
        now = self._clock.now().replace(microsecond=0)

        def bring_back(status: CurrentStatus) -> CurrentStatus:
            return replace(status, as_of=min(status.as_of + timedelta(seconds=round(jump)), now))

        await self._change(lambda status: status.as_of > now + CLOCK_SKEW, bring_back)

    async def _change(
        self, is_due: Callable[[CurrentStatus], bool], change: _Change
    ) -> list[CurrentStatus]:
        def decide(ids: list[str], batch: Changes) -> list[CurrentStatus]:
            # Each is judged again, as a report may have come since it was chosen.
            found = (self._facilities.get(batch, id) for id in ids)
            changed = [change(status) for status in found if status and is_due(status)]
            for status in changed:
                batch.put(status)
            return changed

        due = [id for id, status in self._facilities.by_id.items() if is_due(status)]
        changed = []
        for start in range(0, len(due), _CHUNK):
            changed += await self._committer.submit(partial(decide, due[start : start + _CHUNK]))
        return changed

    def _mark_left_behind(self, batch: Changes, left_behind: LeftBehind) -> None:
        """Scheduled pushes are about to start again, and must not vouch for these facilities."""
        for id, (when, revision) in left_behind.items():
            status = self._facilities.get(batch, id)
            if status and status.source.id <= revision:
                batch.put(replace(status, marks=replace(status.marks, refused=when)))
