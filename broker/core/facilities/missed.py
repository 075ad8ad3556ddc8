"""A statement that was refused, or could not be stored, puts what it was about in doubt."""

from collections.abc import Hashable, Iterable
from datetime import datetime
from functools import partial
from typing import NamedTuple

from msgspec.structs import replace

from broker.core.access import Access
from broker.core.commit.changes import Changes
from broker.core.commit.committer import Decide
from broker.core.facilities import ownership
from broker.core.facilities.current import Facilities
from broker.core.facilities.registry import Registry
from broker.core.facilities.sender_policy import SenderPolicy
from broker.model import Report
from broker.rules import doubt
from broker.rules.doubt import Doubt
from broker.rules.merging import Stamp
from broker.rules.service_names import ServiceCodes, parts_meant
from broker.rules.status import CurrentStatus


class MissedStatement(NamedTuple):
    """Which parts a statement was about. It has no values, so many fit in memory at once."""

    id: str  # With the sender's prefix. It may be an alias.
    policy: SenderPolicy
    headers: tuple[Report, ...]  # Of the reports that it may have come in.
    stamp: Stamp
    parts: frozenset[str]
    noticed: datetime
    is_complete: bool = True  # Whether `parts` are all that it was about.
    is_relayed: bool = False
    revision: int | None = None  # For a lost write: the last revision that was stored before it.


class MissedStatements:
    def __init__(
        self, access: Access, facilities: Facilities, registry: Registry, standard: ServiceCodes
    ) -> None:
        self._access, self._facilities, self._registry = access, facilities, registry
        self._standard = standard

    def cast_doubt(self, missed: MissedStatement, batch: Changes) -> None:
        batch.actor = missed.stamp.sender
        id = self._registry.resolver(batch)(missed.id)
        current = self._facilities.get(batch, id)
        if current is None or current.marks.retired or not self._is_entitled(missed, current):
            return
        meant = parts_meant(missed.parts, current.known.facility, self._standard)
        names = _newer_than_held(missed._replace(parts=meant), current)
        if missed.policy.is_fetched and missed.stamp.claimed is None:
            names -= current.in_doubt("refused")  # Fetching a bad page again adds no doubt.
        stamp = missed.stamp
        if missed.revision is not None:
            # It was lost, not misread. So its time is sure, and nothing older ends the doubt.
            stamp = replace(stamp, claimed=stamp.claimed or stamp.as_of)
        new = Doubt("refused", missed.noticed.replace(microsecond=0), names, stamp)
        if (doubts := doubt.added(current.doubts, new)) != current.doubts:
            self._facilities.put(batch, current.with_doubts(doubts))

    def doubts_if_lost(
        self, lost: Iterable[MissedStatement], revision: int
    ) -> dict[Hashable, Decide]:
        """For `if_lost` of `Committer.submit`.

        A sender's retries have the same keys, so they do not pile up.
        """
        return {
            (each.id, each.stamp.sender, each.parts, each.is_complete): partial(
                self.cast_doubt, each._replace(revision=revision)
            )
            for each in lost
        }

    def _is_entitled(self, missed: MissedStatement, current: CurrentStatus) -> bool:
        reporter = missed.policy.reporter
        if not reporter.covers(current.id):
            return False
        if missed.is_relayed and current.source.sender != reporter.name:
            return False  # It may only have been an echo of what we hold.
        return missed.policy.overrides_owner or any(
            ownership.may_replace(reporter, header, current, self._access)
            for header in missed.headers
        )


def _newer_than_held(missed: MissedStatement, current: CurrentStatus) -> frozenset[str]:
    """The parts that it might have changed, had it been taken."""
    known, stamp = current.known, missed.stamp
    held = {part.name: known.stamp_of(part.name) for part in current.part_ages()}
    names = set(missed.parts)
    if not stamp.is_update and known.report and stamp.as_of < known.report.as_of:
        # The newer report has replaced it, but it would still have ended updates that were older.
        names = {part for part in names if (each := held.get(part)) and each.is_update}
    elif not missed.is_complete:
        # It may have been about anything that its source has stated before, or else about all.
        names.update(part for part, each in held.items() if each and _replaces(stamp, each))
        names = names or set(held)
    # A lost write may have been stored after all, or have been sent again to another node.
    wins_a_tie = missed.revision is None or current.last_stated <= missed.revision

    def is_newer(part: str) -> bool:
        other = held.get(part) or (known.stamps or {}).get(part)
        if other is None:
            return wins_a_tie or stamp.as_of > current.as_of
        return stamp.as_of > other.as_of or (wins_a_tie and stamp.as_of == other.as_of)

    return doubt.can_be_doubted(filter(is_newer, names))


def _replaces(new: Stamp, held: Stamp) -> bool:
    return held.has_source_of(new) if new.is_update else not held.is_update
