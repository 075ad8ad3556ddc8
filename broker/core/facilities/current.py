"""The latest status of every facility."""

from collections.abc import Callable, Collection, Hashable, Iterable, Iterator
from contextlib import AbstractContextManager
from datetime import datetime
from itertools import pairwise, takewhile

from msgspec.structs import replace

from broker.core.clock import Clock
from broker.core.commit.changes import Changes, HistoryRow
from broker.core.commit.committer import Watchers, notify
from broker.model import Report
from broker.rules import episodes
from broker.rules.merging import confirmed
from broker.rules.scope import Scope
from broker.rules.status import CurrentStatus, ReceivedReport
from broker.rules.words import caseless

_CACHED_SCOPES = 256
_CACHED_IDS = 2**21
# The index key of a facility whose former filter values are not all kept, so that it may have left
# any scope.
_ANY_SCOPE = "any"
Watcher = Callable[[Collection[CurrentStatus]], None]


class Facilities:
    def __init__(self, overdue_after: float, clock: Clock) -> None:
        self.overdue_after = overdue_after  # For a facility that has none of its own.
        self._clock = clock
        self.by_id: dict[str, CurrentStatus] = {}  # In order of revision. Some are retired.
        self.revision = 0  # Of the latest change to any facility.
        self.previous_revision = 0  # What that was before the last commit that changed any.
        self.changes = 0  # How many there have been, for the metrics.
        self._index: dict[Hashable, set[str]] = {}  # By present and former filter values.
        self._by_caseless_id: dict[str, tuple[str, ...]] = {}
        self._in_scope: dict[Scope, tuple[str, ...]] = {}
        self._selections: dict[tuple[Scope, int | None, bool], tuple[str, ...]] = {}
        self._selected = 0
        self._watchers: Watchers[Collection[CurrentStatus]] = Watchers()

    def get(self, batch: Changes, id: str) -> CurrentStatus | None:
        """The status as it will be once the batch so far is committed."""
        return batch.facilities.get(id) or self.by_id.get(id)

    def count(self, batch: Changes) -> int:
        return len(self.by_id) + len(batch.new_facilities)

    def spelt_like(self, batch: Changes, id: str) -> tuple[str, ...]:
        """The known ids that equal this one when case and character width are ignored."""
        key = caseless(id)
        if key in batch.new_facilities:
            return *self._by_caseless_id.get(key, ()), batch.new_facilities[key]
        return self._by_caseless_id.get(key, ())

    def put(
        self, batch: Changes, status: CurrentStatus, *, has_filter_values: bool = False
    ) -> CurrentStatus:
        """Adds a change to the batch, with all that follows from it. Returns what was added."""
        if status.registration or status.marks.retired or not has_filter_values:
            status = status.refiltered()
        if before := self.get(batch, status.id):
            status = status.following(before, batch.revision + 1)
        else:
            batch.new_facilities[caseless(status.id)] = status.id
        now = self._clock.now()
        # What a decision changes and then changes again was never anybody's answer.
        earlier = self._as_time_changed(self._before_step(batch, status.id), now)[-1]
        status = status.aged(now, self.overdue_after).decided(earlier, now)
        batch.put(replace(status, changed=now))
        return batch.facilities[status.id]

    def in_step(self, batch: Changes) -> list[tuple[CurrentStatus | None, CurrentStatus]]:
        """Each status that the decision being made has put, after what it was before that."""
        ids = batch.step.facilities
        return [(self._before_step(batch, id), batch.facilities[id]) for id in ids]

    def record_episodes(self, batch: Changes) -> None:
        for before, after in self.in_step(batch):
            assert after.changed
            steps = self._as_time_changed(before, after.changed)
            for earlier, later in pairwise(steps):
                assert later
                batch.episodes += episodes.of_change(earlier, later, "")
            batch.episodes += episodes.of_change(steps[-1], after, batch.actor)

    def _as_time_changed(
        self, status: CurrentStatus | None, now: datetime
    ) -> list[CurrentStatus | None]:
        """The status, and then as it stood each time that time changed its state for ambulances.

        We notice those changes late, above all after an outage, but date each when it was due.
        """
        steps: list[CurrentStatus | None] = [status]
        while status and (due := status.next_ageing(self.overdue_after)) and due <= now:
            # A shorter `overdue_after` must not date a change before the status's last one.
            at = max(due, status.changed or status.received)
            before, status = status, status.aged(at, self.overdue_after)
            if status.ambulances.state != before.ambulances.state:
                steps.append(status)
        return steps

    def _before_step(self, batch: Changes, id: str) -> CurrentStatus | None:
        if id in batch.step.facilities:
            return batch.step.facilities[id] or self.by_id.get(id)
        return self.get(batch, id)

    def refresh(
        self,
        batch: Changes,
        status: CurrentStatus,
        names: Iterable[str],
        time: datetime,
        confirmed_by: str | None,
    ) -> None:
        """Says that these parts still held at `time`.

        The history gets a row, so that trends do not take the facility for overdue.
        """
        source = ReceivedReport(Report(), time, confirmed_by or "", batch.next_revision())
        batch.reports.append((source, b""))
        known = confirmed(status.known, names, time, confirmed_by)
        status = self.put(batch, replace(status.heard_from(source), known=known))
        batch.history.append(HistoryRow(status.with_ages(), status.as_of, source.id))

    def watched(self, watcher: Watcher) -> AbstractContextManager[None]:
        """Tells the watcher of each change, until the block ends."""
        return self._watchers.including(watcher)

    def on_commit(self, changes: Changes) -> None:
        if statuses := changes.facilities.values():
            self.previous_revision = self.revision
            for status in statuses:
                self._put(status)
            self._forget_selections()
            self.changes += len(statuses)
            notify(self._watchers, statuses)

    def _put(self, entry: CurrentStatus) -> None:
        id = entry.id
        previous = self.by_id.pop(id, None)
        self.by_id[id] = entry
        self.revision = entry.revision
        if previous is None:
            self._by_caseless_id[caseless(id)] = (*self._by_caseless_id.get(caseless(id), ()), id)
        if previous is None or (previous.filter_values, previous.former) != (
            entry.filter_values,
            entry.former,
        ):
            self._in_scope.clear()
            old, new = _index_keys(previous) if previous else set(), _index_keys(entry)
            for key in old - new:
                self._index[key].remove(id)
                if not self._index[key]:
                    del self._index[key]
            for key in new - old:
                self._index.setdefault(key, set()).add(id)

    def in_scope(self, scope: Scope) -> tuple[str, ...]:
        """The ids that match now, in order."""
        if (ids := self._in_scope.get(scope)) is None:
            candidates = set[str]().union(*self._candidates(scope))
            ids = tuple(
                sorted(i for i in candidates if scope.matches(i, self.by_id[i].filter_values))
            )
            if len(self._in_scope) >= _CACHED_SCOPES:
                self._in_scope.clear()
            self._in_scope[scope] = ids
        return ids

    def select(self, scope: Scope, cursor: int | None, full: bool) -> tuple[str, ...]:
        """The ids of one push, in order. All who are owed the same get the very same tuple."""
        key = (scope, cursor, full)
        if (ids := self._selections.get(key)) is None:
            ids = self.in_scope(scope) if full else ()
            if cursor is not None and (extra := set(self.changed(scope, cursor)).difference(ids)):
                ids = tuple(sorted([*ids, *extra]))
            if self._selected > _CACHED_IDS:
                self._forget_selections()
            self._selections[key] = ids
            self._selected += len(ids) + 32
        return ids

    def _forget_selections(self) -> None:
        self._selections.clear()
        self._selected = 0

    def changed(self, scope: Scope, since: int) -> Iterator[str]:
        """The ids that changed after a revision, and match now or did at some time since."""
        if since >= self.revision:
            return iter(())
        # Whichever is shorter: the changes, or the facilities that the scope could concern.
        candidates = self._candidates(scope)
        entries: Iterable[CurrentStatus]
        if self.revision - since < sum(map(len, candidates)):
            entries = takewhile(lambda e: e.revision > since, reversed(self.by_id.values()))
        else:
            entries = (self.by_id[id] for id in set[str]().union(*candidates))
        return (e.id for e in entries if e.revision > since and concerns(scope, e, since))

    def _candidates(self, scope: Scope) -> list[set[str]]:
        keys = (*scope.index_keys(), _ANY_SCOPE)
        return [self._index[key] for key in keys if key in self._index]


def concerns(scope: Scope, entry: CurrentStatus, since: int) -> bool:
    """A facility that has stopped matching still concerns those who may hold its old status."""
    return scope.matches(entry.id, entry.filter_values) or any(
        scope.matches(entry.id, former.filter_values)
        if former.filter_values
        else scope.allows(entry.id)
        for former in entry.former
        if former.until > since
    )


def _index_keys(entry: CurrentStatus) -> set[Hashable]:
    keys = set(entry.filter_values.index_keys(entry.id))
    for former in entry.former:
        keys.update(
            former.filter_values.index_keys(entry.id) if former.filter_values else [_ANY_SCOPE]
        )
    return keys
