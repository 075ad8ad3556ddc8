"""States a client's bed counts to its facilities, as updates. This runs inside the commit."""

from collections.abc import Collection, Mapping
from datetime import datetime, timedelta

from msgspec import field

from broker.config.settings import Client
from broker.core.commit.changes import Changes
from broker.core.facilities.current import Facilities
from broker.core.facilities.intake import Intake
from broker.core.facilities.registry import Registry
from broker.core.facilities.submission import Arrival
from broker.model import Beds, Facility, Report, Service, Value, beds, parts
from broker.model.beds import Bed, BedCounts, BedList
from broker.model.reading import ParsedInput, Receipt

RESTATE_EVERY = 300.0  # Seconds, or a third of `overdue_after` if that is less.


class StatedCounts(Value, frozen=True):
    """What we last told one facility. Stored as JSON."""

    facility: str  # Our id for it, after the client's prefix and the registry's aliases.
    as_of: datetime
    by_service: dict[str, Beds]
    next_free: datetime | None = None
    refusal: str = ""


class BedFeed(Value, frozen=True):
    """Stored as JSON, for each client that has sent anything."""

    heard: datetime  # When its last message arrived.
    stated: dict[str, StatedCounts] = field(default_factory=dict)  # By the list's facility id.


class BedCounter:
    def __init__(self, intake: Intake, facilities: Facilities, registry: Registry) -> None:
        self._intake, self._facilities, self._registry = intake, facilities, registry

    def is_due(self, stated: StatedCounts, heard: datetime, now: datetime) -> bool:
        """Whether a turnaround has ended, or the counts need the time of a later message."""
        if stated.next_free and stated.next_free <= now:
            return True
        return self._needs_restating(stated, heard, now)

    def recount(
        self,
        batch: Changes,
        client: Client,
        feed: BedFeed,
        states: Mapping[str, Bed],
        now: datetime,
        touched: Collection[str] | None,
    ) -> tuple[BedFeed, dict[str, Receipt]]:
        """Gives the feed as it then stands, and by our id the receipt of each facility stated.

        `touched` has our ids of the facilities that messages have just named. It is None when
        no message has come: all are then recounted, and none becomes any fresher for it.
        """
        listed = client.beds or BedList()
        resolve = self._registry.resolver(batch)
        names_by_id: dict[str, list[str]] = {}  # The list may call a facility by several aliases.
        for name in listed.keys_by_facility:
            names_by_id.setdefault(resolve(client.id_prefix + name), []).append(name)
        stated, receipts = dict(feed.stated), {}
        dropped = stated.keys() - {names[0] for names in names_by_id.values()}
        for name in dropped:
            before = stated.pop(name)
            self._state(batch, client, name, {}, before, max(feed.heard, before.as_of), now)
        for id, names in names_by_id.items():
            last = stated.get(names[0])
            is_forced = bool(dropped) or last is None or last.facility != id
            if last and not is_forced:
                is_retry = bool(last.refusal) and touched is not None
                is_forced = is_retry or self._needs_restating(last, feed.heard, now)
                is_touched = touched is None or id in touched
                if not (is_forced or is_touched or self.is_due(last, feed.heard, now)):
                    continue
            counts = _count(client, listed, names, states, now)
            if last and not is_forced and last.by_service == counts.by_service:
                stated[names[0]] = StatedCounts(id, last.as_of, *counts, last.refusal)
                continue
            as_of = max(feed.heard, last.as_of) if last else feed.heard
            claimed = as_of if touched is None else None
            receipt = self._state(batch, client, names[0], counts.by_service, last, claimed, now)
            status = self._facilities.get(batch, id)
            if status and receipt.accepted and (claimed is None or claimed > now):
                as_of = status.as_of  # Intake has dated it, after whatever came in this second.
            stated[names[0]] = StatedCounts(id, as_of, *counts, receipt.reason)
            receipts[id] = receipt
        return BedFeed(feed.heard, stated), receipts

    def _needs_restating(self, stated: StatedCounts, heard: datetime, now: datetime) -> bool:
        registration = self._registry.by_id.get(stated.facility)
        overdue_after = self._facilities.overdue_after
        if registration and registration.overdue_after:
            overdue_after = registration.overdue_after
        pause = timedelta(seconds=min(RESTATE_EVERY, overdue_after / 3))
        # The counts are ahead of the last message only if our clock has been put back.
        is_outdated = heard > stated.as_of or stated.as_of - heard > pause
        return is_outdated and abs(now - stated.as_of) >= pause

    def _state(
        self,
        batch: Changes,
        client: Client,
        name: str,
        by_service: dict[str, Beds],
        before: StatedCounts | None,
        as_of: datetime | None,
        now: datetime,
    ) -> Receipt:
        """`as_of` is None for counts that a message has just brought."""
        services = tuple(Service(code=code, beds=each) for code, each in by_service.items())
        facility = Facility(id=name, last_update=as_of, services=services)
        parsed = ParsedInput([Report(facilities=(facility,))], is_update=True)
        if before:
            was = {parts.of_service(code, "beds") for code in before.by_service}
            is_now = {parts.of_service(code, "beds") for code in by_service}
            parsed.withdrawn[name] = frozenset(was - is_now)
        submission = self._intake.prepare(parsed, b"", client, Arrival(now))
        if as_of:
            submission.sources[0].received = min(as_of, now)  # Nothing has been received since.
        return self._intake.decide(batch, submission)


def _count(
    client: Client, listed: BedList, names: list[str], states: Mapping[str, Bed], now: datetime
) -> BedCounts:
    keys = (key for name in names for key in listed.keys_by_facility[name])
    each = ((listed.by_key[key].service, states.get(key)) for key in keys)
    return beds.count(each, client.turnaround, now)
