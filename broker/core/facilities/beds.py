"""The state of single beds. A bed and the counts that follow from it change in one commit."""

import asyncio
from collections.abc import Collection, Hashable, Sequence
from contextlib import suppress
from datetime import datetime
from functools import partial

from msgspec.structs import replace

from broker.core.access import Access, Principal
from broker.core.clock import Clock
from broker.core.commit.changes import Changes
from broker.core.commit.committer import Committer, Decide
from broker.core.commit.documents import Documents
from broker.core.commit.leases import Leases
from broker.core.facilities.bed_counts import BedCounter, BedFeed
from broker.core.facilities.bed_events import (
    AppliedAhead,
    BedDraft,
    ListedFacilities,
    add_outcome,
    apply_events,
)
from broker.core.facilities.intake import Intake
from broker.core.facilities.registry import Registry
from broker.core.facilities.submission import Submission
from broker.core.scheduler import Scheduler
from broker.errors import Forbidden, Refusal
from broker.model import Value
from broker.rules import beds
from broker.rules.beds import Bed, BedList, BedMessage
from broker.rules.reading import Receipt

_TICK = 0.5
_EVENTS_IN_A_COMMIT = 200  # More than this are applied ahead of it, in a thread.


class UnlistedLocations(Value, frozen=True):
    """Stored as JSON."""

    last_seen: dict[str, datetime]  # Oldest first.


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
        self._counted_for: dict[str, Principal] = {}  # The clients, when all were last recounted.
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
        beds_lost = partial(self._doubts_if_lost, client, submission.parsed.bed_messages)

        def lost() -> dict[Hashable, Decide]:
            return self._intake.if_lost(submission) | beds_lost()

        await self._intake.commit_early_slices(submission, beds_lost)
        ahead = await self._applied_ahead(client, submission.parsed.bed_messages)
        await asyncio.shield(
            self._committer.submit(partial(self._take_messages, client, submission, ahead), lost)
        )
        return submission.receipt

    async def doubt(self, client: Principal, refused: Sequence[BedMessage]) -> None:
        """Makes the beds of refused messages unknown, now or once the store works again."""
        decide = partial(self._doubt, client, refused, await self._applied_ahead(client, refused))
        with suppress(Refusal):
            await self._committer.submit(decide, partial(self._doubts_if_lost, client, refused))

    def schedule(self, scheduler: Scheduler, leases: Leases) -> None:
        async def follow_lists() -> None:
            # Every node does this, as only the one that has reloaded knows of a new bed list.
            clients = self._access.principals
            if clients is not self._counted_for:
                for name in self._feeds.by_id.keys() & {*clients, *self._counted_for}:
                    await self._committer.submit(partial(self._follow_list, name))
                self._counted_for = clients

        async def follow_clock() -> None:
            for name in [name for name in self._feeds.by_id if self._is_due(name)]:
                await self._committer.submit(partial(self._follow_clock, name))

        scheduler.every(_TICK, follow_lists)
        scheduler.every(_TICK, leases.housekeeping(follow_clock))

    async def _applied_ahead(
        self, client: Principal, messages: Sequence[BedMessage]
    ) -> AppliedAhead | None:
        """A batch cannot be sliced, or a bed would be seen free between two of its patients."""
        if sum(len(message.events) for message in messages) <= _EVENTS_IN_A_COMMIT:
            return None
        draft, facilities = self._draft(Changes(0), client), self._listed(Changes(0), client)
        return await asyncio.to_thread(AppliedAhead, messages, draft, facilities)

    def _take_messages(
        self, client: Principal, submission: Submission, ahead: AppliedAhead | None, batch: Changes
    ) -> None:
        client, parsed = self._access.still_allows(client, "publish"), submission.parsed
        if client.beds is None:
            raise Forbidden(f"client {client.name} no longer has a bed list")
        if submission.inputs or parsed.errors:  # A batch may hold reports too.
            self._intake.decide(batch, submission)
        else:
            submission.receipt.warnings += parsed.warnings
        self._apply(batch, client, parsed.bed_messages, submission.receipt, ahead)

    def _doubt(
        self,
        client: Principal,
        refused: Sequence[BedMessage],
        ahead: AppliedAhead | None,
        batch: Changes,
    ) -> None:
        if (publisher := self._publisher(client.name)) and publisher.beds:
            self._apply(batch, publisher, refused, Receipt(), ahead)

    def _doubts_if_lost(
        self, client: Principal, lost: Sequence[BedMessage]
    ) -> dict[Hashable, Decide]:
        """An engine may never send a message again, so its beds must not stay as they were."""
        listed = client.beds.by_key if client.beds else {}
        decisions: dict[Hashable, Decide] = {}
        for message in lost:
            for event in message.events:
                if (key := beds.key_of(event.location)) in listed:
                    # To bound the memory in a long failure, only a bed's last event of each kind is
                    # kept.
                    kind = (client.name, key, beds.effect_of(event, client.bed_statuses))
                    refused = replace(message, events=(event,), is_refused=True)
                    decisions[kind] = partial(self._doubt, client, [refused], None)
        return decisions

    def _apply(
        self,
        batch: Changes,
        client: Principal,
        messages: Sequence[BedMessage],
        receipt: Receipt,
        ahead: AppliedAhead | None,
    ) -> None:
        draft, facilities = self._draft(batch, client), self._listed(batch, client)
        if ahead and ahead.holds_for(client, facilities):
            draft, named = ahead.take(draft, receipt)
        else:
            named = apply_events(messages, draft, receipt, facilities)
        heard = draft.now.replace(microsecond=0)
        feed = self._feeds.get(batch, client.name) or BedFeed(heard)
        if not all(message.is_refused for message in messages):
            feed = replace(feed, heard=heard)
        add_outcome(receipt, named, self._save(batch, draft, feed, named))

    def forget_retired(self, batch: Changes) -> None:
        """Forgets the beds of a retired facility, as we will miss what happens to them."""
        retired = {id for id in batch.step.facilities if batch.facilities[id].marks.retired}
        if not retired:
            return
        resolve = self._registry.resolver(batch)
        for client in self._access.principals.values():
            if client.beds is None:
                continue
            for key in self._states(batch, client.name).keys() & client.beds.by_key:
                id = client.id_prefix + client.beds.by_key[key].facility
                if id in retired or resolve(id) in retired:
                    self._beds.delete(batch, _id(client.name, key))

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

    def _publisher(self, name: str) -> Principal | None:
        client = self._access.principals.get(name)
        return client if client and "publish" in client.roles else None

    def _draft(self, batch: Changes, client: Principal) -> BedDraft:
        unlisted = self._unlisted.get(batch, client.name) or UnlistedLocations({})
        states = self._states(batch, client.name)
        return BedDraft(client, self._clock.now(), states, dict(unlisted.last_seen))

    def _listed(self, batch: Changes, client: Principal) -> ListedFacilities:
        resolve, names = self._registry.resolver(batch), (client.beds or BedList()).keys_by_service
        ids = {name: resolve(client.id_prefix + name) for name in names}
        return {name: (id, self._registry.is_retired(id, batch)) for name, id in ids.items()}

    def _states(self, batch: Changes, client: str) -> dict[str, Bed]:
        by_client = {client: dict(self.states(client))}
        _index_by_client(self._beds.pending(batch), by_client)
        return by_client[client]

    def _save(
        self, batch: Changes, draft: BedDraft, feed: BedFeed, named: Collection[str] | None
    ) -> dict[str, Receipt]:
        name = draft.client.name
        for key in draft.changed:
            if bed := draft.states.get(key):
                self._beds.put(batch, _id(name, key), bed)
            else:
                self._beds.delete(batch, _id(name, key))
        unlisted = UnlistedLocations(draft.unlisted)
        if unlisted != (self._unlisted.get(batch, name) or UnlistedLocations({})):
            self._unlisted.put(batch, name, unlisted)
        feed, receipts = self._counter.recount(batch, draft, feed, named)
        if feed != self._feeds.get(batch, name):
            self._feeds.put(batch, name, feed)
        return receipts

    def _index(self, changed: dict[str, Bed | None]) -> None:
        _index_by_client(changed, self._by_client)


def _id(client: str, key: str) -> str:
    return f"{client}/{key}"  # No client's name has a slash.


def _index_by_client(changed: dict[str, Bed | None], by_client: dict[str, dict[str, Bed]]) -> None:
    for id, bed in changed.items():
        client, _, key = id.partition("/")
        if bed:
            by_client.setdefault(client, {})[key] = bed
        else:
            by_client.get(client, {}).pop(key, None)
