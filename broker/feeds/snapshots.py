"""Another broker's full status, which also tells us what that broker no longer has."""

from collections.abc import Iterable
from functools import partial

from msgspec.structs import replace

from broker.config.settings import FeedSettings
from broker.core.commit.changes import Changes
from broker.core.commit.committer import Committer
from broker.core.facilities.current import Facilities
from broker.core.facilities.registry import Registry
from broker.rules.reading import ParsedInput, Receipt
from broker.rules.status import CurrentStatus


class Snapshot:
    """The facilities that one full status lists, whether or not we could take them."""

    def __init__(self) -> None:
        self.listed: set[str] = set()  # By the sender's ids.
        self.accepted: set[str] = set()  # By our ids.
        self.marked_left: set[str] = set()  # Those that it lists only to say that they have left.
        self.is_relayed = False  # Its content shows that a broker wrote it.

    def add(self, parsed: ParsedInput, receipt: Receipt) -> None:
        self.is_relayed |= parsed.relayed
        self.listed.update(facility.id for facility in parsed.facilities)
        self.listed.update(error.facility for error in parsed.errors)
        self.accepted.update(receipt.accepted)
        self.marked_left.update(id for id, marks in parsed.marks.items() if marks.left_scope)


class ScopeMarker:
    """Marks what a feed has brought as LEFT SCOPE, for as long as its snapshots leave it out."""

    def __init__(self, facilities: Facilities, registry: Registry, committer: Committer) -> None:
        self._facilities, self._registry, self._committer = facilities, registry, committer

    async def apply(self, feed: FeedSettings, snapshot: Snapshot) -> None:
        def ours(ids: Iterable[str]) -> set[str]:
            return {self._registry.resolve(feed.id_prefix + id) for id in ids}

        present = (ours(snapshot.listed) | snapshot.accepted) - ours(snapshot.marked_left)

        def needs_change(status: CurrentStatus) -> bool:
            if status.marks.left_scope:
                # One that was refused keeps the mark, as what we hold of it is still the old copy.
                return status.id in present and status.id in snapshot.accepted
            return status.id not in present

        ids = [
            status.id
            for status in self._facilities.by_id.values()
            if needs_change(status) and _comes_from(status, feed)
        ]
        if ids:
            await self._committer.submit(partial(self._mark, feed, ids, present))

    def _mark(self, feed: FeedSettings, ids: list[str], present: set[str], batch: Changes) -> None:
        batch.actor = feed.name
        for id in ids:
            status = self._facilities.get(batch, id)
            if status and _comes_from(status, feed):
                marks = replace(status.marks, left_scope=id not in present)
                self._facilities.put(batch, replace(status, marks=marks))


def _comes_from(status: CurrentStatus, feed: FeedSettings) -> bool:
    """Whether the feed is the facility's only source. If not, its parts just go stale."""
    if status.source.sender != feed.name or status.marks.retired:
        return False
    if status.known.report:
        return True
    return all(part.sender == feed.name for part in status.part_ages())
