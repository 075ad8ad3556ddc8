"""The writes that the store has failed, kept until it shows that it could take them.

A small write proves little: a disk may have room for it alone, and it may miss a damaged table.
"""

import secrets
from itertools import islice

from msgspec import json

from broker.core.clock import Clock
from broker.core.commit.changes import Changes
from broker.model import Facility

ORDINARY = 2**20  # Bytes. A store counts as failing for as long as it cannot take this much.
OVERSIZE_FOR = 300.0  # Seconds after a larger write failed, during which it must fit too.


class FailedWrites:
    def __init__(self, clock: Clock) -> None:
        self._clock = clock
        # The largest of each kind, where a kind is the tables that a write touches.
        self._ordinary: dict[tuple[bool, ...], Changes] = {}
        self._oversize: Changes | None = None
        self._oversize_at = 0.0

    def __bool__(self) -> bool:
        return bool(self._ordinary)

    def add(self, batch: Changes) -> None:
        if size(batch) > ORDINARY:
            if self._oversize is None or size(batch) > size(self._oversize):
                self._oversize = batch
            self._oversize_at = self._clock.monotonic()
            batch = _cut_down(batch)
        tables = (batch.reports, batch.facilities, batch.subscriptions, batch.documents)
        kind = tuple(map(bool, tables))
        if kind not in self._ordinary or size(batch) >= size(self._ordinary[kind]):
            self._ordinary[kind] = batch

    def to_try(self) -> list[Changes]:
        """The writes that must pass a trial before the store counts as healthy.

        An oversize one drops out in time, or one huge report would stop every scheduled push for
        good.
        """
        if self._clock.monotonic() - self._oversize_at > OVERSIZE_FOR:
            self._oversize = None
        batches = list(self._ordinary.values())
        if self._oversize:
            batches.append(self._oversize)
        return batches


def size(batch: Changes) -> int:
    """Roughly its bytes, before compression. Reports may share one input."""
    inputs = {id(body): len(body) for _, body in batch.reports}
    facilities = [status.known.facility for status in batch.facilities.values()]
    facilities += [row.facility for row in batch.history]
    documents = sum(len(document.body) for document in batch.documents.values())
    return sum(inputs.values()) + sum(map(_size_of, facilities)) + documents


def _size_of(facility: Facility) -> int:
    return len(json.encode(facility))


def _incompressible(body: bytes) -> bytes:
    """Random bytes, as the store would compress the real input to almost nothing."""
    return secrets.token_bytes(min(len(body), ORDINARY))


def _cut_down(batch: Changes) -> Changes:
    """A write of ordinary size, to the same tables."""
    statuses = (s for s in batch.facilities.values() if _size_of(s.known.facility) < ORDINARY)
    history = (row for row in batch.history if _size_of(row.facility) < ORDINARY)
    return Changes(
        batch.revision,
        facilities={status.id: status for status in islice(statuses, 1)},
        subscriptions=batch.subscriptions,
        documents=dict(islice(batch.documents.items(), 1)),
        reports=[(source, _incompressible(body)) for source, body in batch.reports[:1]],
        history=list(islice(history, 1)),
    )
