"""The writes that the store has failed, kept until it shows that it could take them.

A small write proves little: a disk may have room for it alone, and it may miss a damaged table.
"""

import time
from datetime import UTC, datetime

from broker.core.commit.changes import Changes, CurrentStatus

ORDINARY = 2**20  # Bytes. A store that cannot take this much is failing, for however long.
OVERSIZE_FOR = 300.0  # Seconds for which a larger write must fit too, after one last failed.


class FailedWrites:
    def __init__(self) -> None:
        # The largest of each kind, where a kind is the tables that a write touches.
        self._ordinary: dict[tuple[bool, ...], Changes] = {}
        self._oversize: Changes | None = None
        self._oversize_at = 0.0
        # The facilities in oversize writes: when each was refused, and after which revision.
        self.left_behind: dict[str, tuple[datetime, int]] = {}

    def __bool__(self) -> bool:
        return bool(self._ordinary)

    def add(self, batch: Changes, revision: int) -> None:
        if size(batch) > ORDINARY:
            if self._oversize is None or size(batch) > size(self._oversize):
                self._oversize = batch
            self._oversize_at = time.monotonic()
            for entry in batch.history:
                if entry.id in batch.entries:
                    self.left_behind[entry.id] = (datetime.now(UTC), revision)
            batch = _cut_down(batch)
        kind = (bool(batch.reports), bool(batch.entries), bool(batch.subscriptions))
        if kind not in self._ordinary or size(batch) >= size(self._ordinary[kind]):
            self._ordinary[kind] = batch

    def to_rehearse(self) -> list[Changes]:
        """One huge report that is not sent again must not stop every scheduled push for good."""
        if time.monotonic() - self._oversize_at > OVERSIZE_FOR:
            self._oversize = None
        batches = list(self._ordinary.values())
        if self._oversize:
            batches.append(self._oversize)
        return batches

    @property
    def has_given_up(self) -> bool:
        """Whether an oversize write was set aside without ever having fitted."""
        return bool(self.left_behind) and self._oversize is None


def size(batch: Changes) -> int:
    """Roughly the bytes that it takes to store. Reports may share one input."""
    inputs = {id(body): len(body) for _, body in batch.reports}
    entries = (*batch.entries.values(), *batch.history)
    return sum(inputs.values()) + sum(len(entry.rows) for entry in entries)


def _cut_down(batch: Changes) -> Changes:
    """A write of ordinary size, to the same tables."""

    def first_ordinary(entries: list[CurrentStatus]) -> list[CurrentStatus]:
        return [entry for entry in entries if len(entry.rows) < ORDINARY][:1]

    return Changes(
        batch.revision,
        entries={entry.id: entry for entry in first_ordinary(list(batch.entries.values()))},
        subscriptions=batch.subscriptions,
        reports=[(source, body[:ORDINARY]) for source, body in batch.reports[:1]],
        history=first_ordinary(batch.history),
    )
