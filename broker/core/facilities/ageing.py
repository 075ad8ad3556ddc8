"""What the passing of time does to a facility's status: it goes overdue, and its parts stale."""

from collections.abc import Callable, Iterable
from datetime import UTC, datetime, timedelta
from functools import partial

from msgspec.structs import replace

from broker import logs
from broker.core.clock import Clock
from broker.core.commit.changes import Changes
from broker.core.commit.committer import Committer
from broker.core.commit.failed_writes import LeftBehind
from broker.core.commit.leases import HOUSEKEEPING, Leases
from broker.core.facilities.current import Facilities
from broker.core.scheduler import Scheduler
from broker.model.merging import CLOCK_SKEW, no_later_than
from broker.model.status import CurrentStatus

_TICK = 0.5
_LOOK_AT_ALL = timedelta(seconds=5)  # The longest between two looks at every facility.
_CHUNK = 100  # Facilities in one commit, so that the loop is never held for long.
_LONG_AGO = datetime.min.replace(tzinfo=UTC)


class Ageing:
    def __init__(self, facilities: Facilities, committer: Committer, clock: Clock) -> None:
        self._facilities, self._committer, self._clock = facilities, committer, clock
        self._due = _LONG_AGO  # Nothing ages before this time.
        committer.on_left_behind(self._mark_left_behind)
        committer.listen(lambda changes: self._expect(changes.facilities.values()))

    def schedule(self, scheduler: Scheduler, leases: Leases) -> None:
        async def turn() -> None:
            await scheduler.check_clock()  # A jump that is seen gives the truer times.
            if leases.holds(HOUSEKEEPING) and self._clock.now() >= self._due:
                await self.catch_up()

        scheduler.on_jump(self.catch_up)
        scheduler.every(_TICK, turn)

    async def catch_up(self, jump: float = 0) -> None:
        """Brings every status up to date: both ways, as a setting may have changed.

        `jump` is how far the wall clock was seen to move.
        """
        now, overdue_after = self._clock.now(), self._facilities.overdue_after
        self._due = _LONG_AGO  # If a commit fails, the next turn tries again.
        await self._change(partial(_redated, now.replace(microsecond=0), round(jump)))
        for before, after in await self._change(lambda status: status.aged(now, overdue_after)):
            if after.overdue and not before.overdue:
                logs.warning("facility.overdue", facility=after.id)
            if stale := after.stale - before.stale:
                logs.warning("facility.stale", facility=after.id, parts=",".join(sorted(stale)))
        self._due = now + _LOOK_AT_ALL
        self._expect(self._facilities.by_id.values())

    def _expect(self, statuses: Iterable[CurrentStatus]) -> None:
        times = (status.next_ageing(self._facilities.overdue_after) for status in statuses)
        self._due = min([self._due, *filter(None, times)])

    async def _change(
        self, change: Callable[[CurrentStatus], CurrentStatus]
    ) -> list[tuple[CurrentStatus, CurrentStatus]]:
        """Commits each status that `change` does not give back as it is."""

        def decide(ids: list[str], batch: Changes) -> list[tuple[CurrentStatus, CurrentStatus]]:
            changed = []
            # Each is judged again, as a report may have come since it was chosen.
            for before in filter(None, (self._facilities.get(batch, id) for id in ids)):
                if (after := change(before)) is not before:
                    changed.append((before, self._facilities.put(batch, after)))
            return changed

        due = [id for id, status in self._facilities.by_id.items() if change(status) is not status]
        changed = []
        for start in range(0, len(due), _CHUNK):
            changed += await self._committer.submit(partial(decide, due[start : start + _CHUNK]))
        return changed

    def _mark_left_behind(self, batch: Changes, left_behind: LeftBehind) -> None:
        """Scheduled pushes are about to start again, and must not vouch for these facilities."""
        for id, (when, revision) in left_behind.items():
            status = self._facilities.get(batch, id)
            if status and max(status.source.id, status.notes.revision) <= revision:
                marks = replace(status.marks, refused=when)
                self._facilities.put(batch, replace(status, marks=marks))


def _redated(now: datetime, jump: int, status: CurrentStatus) -> CurrentStatus:
    """A facility that a fast clock of ours left in the future would never look overdue."""
    if status.as_of <= now + CLOCK_SKEW:
        return status
    return replace(status, known=no_later_than(status.known, now, timedelta(seconds=jump)))
