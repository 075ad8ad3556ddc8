"""The state of single beds. A bed and the counts that follow from it change in one commit."""

import asyncio
from collections.abc import Collection
from dataclasses import dataclass, field
from datetime import datetime
from functools import partial

from msgspec.structs import replace

from broker.config.settings import Client
from broker.core.access import Access
from broker.core.clock import Clock
from broker.core.commit.changes import Changes
from broker.core.commit.committer import Committer
from broker.core.commit.documents import Documents
from broker.core.commit.leases import HOUSEKEEPING, Leases
from broker.core.facilities.bed_counts import BedCounter, BedFeed
from broker.core.facilities.bed_events import BedDraft, apply_events, tell_outcome
from broker.core.facilities.intake import Intake
from broker.core.facilities.registry import Registry
from broker.core.facilities.submission import Submission
from broker.core.scheduler import Scheduler
from broker.errors import Forbidden
from broker.model import Value, beds
from broker.model.beds import Bed
from broker.model.reading import Receipt

_TICK = 0.5


class UnlistedLocations(Value, frozen=True):
    """Stored as JSON."""

    last_seen: dict[str, datetime]  # Oldest first.


@dataclass
class _Arrivals:
    """One client's inputs that wait for the same commit, in which its beds are counted once."""

    client: Client
    submissions: list[Submission] = field(default_factory=list)
    committed: asyncio.Future[None] | None = None


class SingleBeds:
    def __init__(
        self,
        documents: Documents,
        access: Access,
        registry: Registry,
        intake: Intake,
        counter: BedCounter,
        committer: Committer,
        clock: Clock,
    ) -> None:
        self._beds = documents.collection(beds.BED_DOCUMENTS, Bed)  # By `_id`.
        self._feeds = documents.collection("bed_feeds", BedFeed)
        self._unlisted = documents.collection("unlisted_locations", UnlistedLocations)
        self._access, self._registry, self._intake = access, registry, intake
        self._counter, self._committer, self._clock = counter, committer, clock
        self._by_client: dict[str, dict[str, Bed]] = {}
        self._waiting: dict[str, _Arrivals] = {}
        self._counted_for: dict[str, Client] = {}  # The clients, when all were last recounted.
        self._beds.listen(self._index)

    def states(self, client: str) -> dict[str, Bed]:
        """By the key of each location. A bed of which nothing was said is not there."""
        return self._by_client.get(client, {})

    def feed(self, client: str) -> BedFeed | None:
        return self._feeds.by_id.get(client)

    def unlisted(self, client: str) -> dict[str, datetime]:
        held = self._unlisted.by_id.get(client)
        return held.last_seen if held else {}

    async def commit(self, submission: Submission) -> Receipt:
        """Returns once the beds and their counts are on disk."""
        client = submission.reporter
        assert isinstance(client, Client)
        arrivals = self._waiting.get(client.name)
        is_open = arrivals and arrivals.committed and not arrivals.committed.done()
        if not (arrivals and is_open and arrivals.client is client):
            arrivals = self._waiting[client.name] = _Arrivals(client)
            arrivals.committed = self._committer.submit(partial(self._take, arrivals))
        arrivals.submissions.append(submission)
        assert arrivals.committed
        await asyncio.shield(arrivals.committed)
        return submission.receipt

    def schedule(self, scheduler: Scheduler, leases: Leases) -> None:
        async def turn() -> None:
            # The node that has read a new list acts on it, whether or not it keeps house.
            clients = self._access.clients
            if clients is not self._counted_for:
                for name in self._feeds.by_id.keys() & {*clients, *self._counted_for}:
                    await self._committer.submit(partial(self._follow_list, name))
                self._counted_for = clients
            if leases.holds(HOUSEKEEPING):
                for name in [name for name in self._feeds.by_id if self._is_due(name)]:
                    await self._committer.submit(partial(self._follow_clock, name))

        scheduler.every(_TICK, turn)

    def _take(self, arrivals: _Arrivals, batch: Changes) -> None:
        if self._waiting.get(arrivals.client.name) is arrivals:
            del self._waiting[arrivals.client.name]
        client = self._access.still_allows(arrivals.client, "publish")
        if client.beds is None:
            raise Forbidden(f"client {client.name} no longer has a bed list")
        draft, resolve = self._draft(batch, client), self._registry.resolver(batch)
        named = []
        for submission in arrivals.submissions:
            if submission.inputs or submission.parsed.errors:  # A batch may hold reports too.
                self._intake.decide(batch, submission)
            else:
                submission.receipt.warnings += submission.parsed.warnings
            named.append(apply_events(submission, draft, resolve))
        feed = self._feeds.get(batch, client.name) or BedFeed(draft.now)
        feed = replace(feed, heard=draft.now.replace(microsecond=0))
        receipts = self._save(batch, draft, feed, set[str]().union(*named))
        for submission, ids in zip(arrivals.submissions, named, strict=True):
            tell_outcome(submission.receipt, ids, receipts)

    def _is_due(self, name: str) -> bool:
        feed, now = self._feeds.by_id[name], self._clock.now()
        is_due = (self._counter.is_due(stated, feed.heard, now) for stated in feed.stated.values())
        return self._publisher(name) is not None and any(is_due)

    def _follow_clock(self, name: str, batch: Changes) -> None:
        client, feed = self._publisher(name), self._feeds.get(batch, name)
        if client and feed:
            self._save(batch, self._draft(batch, client), feed, None)

    def _follow_list(self, name: str, batch: Changes) -> None:
        """Forgets the beds that have left the list, as we will miss what happens to them."""
        client, feed = self._publisher(name), self._feeds.get(batch, name)
        listed = client.beds.by_key if client and client.beds else {}
        for key in self._states(batch, name).keys() - listed.keys():
            self._beds.delete(batch, _id(name, key))
        if client and feed:
            draft = self._draft(batch, client)
            for location in [each for each in draft.unlisted if beds.key_of(each) in listed]:
                del draft.unlisted[location]
            self._save(batch, draft, feed, None)
        if not listed:
            self._feeds.delete(batch, name)
            self._unlisted.delete(batch, name)

    def _publisher(self, name: str) -> Client | None:
        client = self._access.clients.get(name)
        return client if client and "publish" in client.roles else None

    def _draft(self, batch: Changes, client: Client) -> BedDraft:
        unlisted = self._unlisted.get(batch, client.name) or UnlistedLocations({})
        states = self._states(batch, client.name)
        return BedDraft(client, self._clock.now(), states, dict(unlisted.last_seen))

    def _states(self, batch: Changes, client: str) -> dict[str, Bed]:
        by_client = {client: dict(self.states(client))}
        _file(self._beds.pending(batch), by_client)
        return by_client[client]

    def _save(
        self, batch: Changes, draft: BedDraft, feed: BedFeed, touched: Collection[str] | None
    ) -> dict[str, Receipt]:
        client, name = draft.client, draft.client.name
        for key in draft.changed:
            if bed := draft.states.get(key):
                self._beds.put(batch, _id(name, key), bed)
            else:
                self._beds.delete(batch, _id(name, key))
        unlisted = UnlistedLocations(draft.unlisted)
        if unlisted != (self._unlisted.get(batch, name) or UnlistedLocations({})):
            self._unlisted.put(batch, name, unlisted)
        feed, receipts = self._counter.recount(
            batch, client, feed, draft.states, draft.now, touched
        )
        if feed != self._feeds.get(batch, name):
            self._feeds.put(batch, name, feed)
        return receipts

    def _index(self, changed: dict[str, Bed | None]) -> None:
        _file(changed, self._by_client)


def _id(client: str, key: str) -> str:
    return f"{client}/{key}"  # No client's name has a slash.


def _file(changed: dict[str, Bed | None], by_client: dict[str, dict[str, Bed]]) -> None:
    for id, bed in changed.items():
        client, _, key = id.partition("/")
        if bed:
            by_client.setdefault(client, {})[key] = bed
        else:
            by_client.get(client, {}).pop(key, None)
