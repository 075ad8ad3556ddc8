"""Turns a client's single beds into updates of its facilities. It runs inside the commit.

A service's count is stated only when its own beds change, and is dated by their latest event.
In between, the counts are kept fresh for as long as the feed sends any message.
"""

from collections.abc import Collection, Iterable
from datetime import datetime, timedelta
from typing import NamedTuple

from msgspec import field
from msgspec.structs import replace

from broker.core.commit.changes import Changes
from broker.core.facilities.bed_events import BedDraft
from broker.core.facilities.current import Facilities
from broker.core.facilities.intake import Intake
from broker.core.facilities.registry import Registry
from broker.core.facilities.submission import Arrival
from broker.model import Beds, Facility, Report, Service, Value
from broker.rules import beds, parts
from broker.rules.beds import BedList
from broker.rules.merging import Stamp
from broker.rules.reading import ParsedInput, Receipt
from broker.rules.service_names import ServiceCodes, code_meant
from broker.rules.status import CurrentStatus

RENEW_EVERY = 300.0  # Seconds, or a third of `overdue_after` if that is less.


class StatedCounts(Value, frozen=True):
    """One facility's counts, when they were last worked out. Stored as JSON."""

    facility: str  # Our id for it, after the client's prefix and the registry's aliases.
    as_of: datetime  # None of them is older than this.
    by_service: dict[str, Beds]
    next_free: datetime | None = None  # When the next turnaround ends.
    refusal: str = ""
    names: tuple[str, ...] = ()  # What the list calls the facility.


class BedFeed(Value, frozen=True):
    """Stored as JSON, for each client that has sent anything."""

    heard: datetime  # When its last message arrived.
    stated: dict[str, StatedCounts] = field(default_factory=dict)  # By the first of `names`.


class _ServiceBeds(NamedTuple):
    """One service's beds."""

    total: Beds
    time: datetime | None  # Of their latest event.
    is_touched: bool  # An event has just changed one.
    freed: datetime | None  # The time of the latest event by which one has just become free.
    next_free: datetime | None


class _CurrentCount(NamedTuple):
    """The count that the facility has now for a service."""

    available: int | None
    stamp: Stamp | None
    is_ours: bool
    is_in_doubt: bool


class BedCounter:
    def __init__(
        self, intake: Intake, facilities: Facilities, registry: Registry, standard: ServiceCodes
    ) -> None:
        self._intake, self._facilities, self._registry = intake, facilities, registry
        self._standard = standard

    def is_due(self, stated: StatedCounts, heard: datetime, now: datetime) -> bool:
        """Whether a turnaround has ended, or the counts need the time of a later message."""
        if stated.next_free and stated.next_free <= now:
            return True
        return self._needs_renewing(stated, heard, now)

    def recount(
        self, batch: Changes, draft: BedDraft, feed: BedFeed, named: Collection[str] | None
    ) -> tuple[BedFeed, dict[str, Receipt]]:
        """Returns the updated feed, and a receipt for each facility that was counted, by id.

        `named` has our ids of the facilities that a message has just named. It is None when
        no message has come, and all are then recounted.
        """
        client, resolve = draft.client, self._registry.resolver(batch)
        names_by_id: dict[str, tuple[str, ...]] = {}
        for name in (client.beds or BedList()).keys_by_service:
            id = resolve(client.id_prefix + name)
            names_by_id[id] = (*names_by_id.get(id, ()), name)
        lasts = {each.facility: each for each in feed.stated.values()}
        for id in lasts.keys() - names_by_id.keys():
            if id.startswith(client.id_prefix):
                name = id.removeprefix(client.id_prefix)
            else:
                name = next(name for name, each in feed.stated.items() if each.facility == id)
            if resolve(client.id_prefix + name) == id:
                self._withdraw(batch, draft, name, lasts[id], lasts[id].by_service, feed.heard)
        stated, receipts = {}, {}
        for id, names in names_by_id.items():
            last = lasts.get(id) or StatedCounts(id, feed.heard, {})
            is_settled = last.names == names and not last.refusal
            is_whole = named is None or not is_settled or self.is_due(last, feed.heard, draft.now)
            if is_whole or id in (named or ()):
                last = replace(last, names=names)
                last, receipts[id] = self._count(batch, draft, last, feed, is_whole=is_whole)
            stated[names[0]] = last
        return BedFeed(feed.heard, stated), receipts

    def _count(
        self, batch: Changes, draft: BedDraft, last: StatedCounts, feed: BedFeed, *, is_whole: bool
    ) -> tuple[StatedCounts, Receipt]:
        """Unless `is_whole`, only the services whose beds have just changed are counted."""
        id, name, now = last.facility, last.names[0], draft.now
        status = self._facilities.get(batch, id)
        is_whole = is_whole or status is None or status.marks.retired  # It starts afresh.
        keys = self._beds_by_service(draft, last, status)
        tallies = {
            code: _service_beds(each, draft, last)
            for code, each in keys.items()
            if is_whole or code not in last.by_service or not draft.changed.isdisjoint(each)
        }
        self._withdraw(batch, draft, name, last, last.by_service.keys() - keys, feed.heard)
        latest = max((each.time for each in tallies.values() if each.time), default=feed.heard)
        by_time: dict[datetime, dict[str, Beds]] = {}
        for code, tally in tallies.items():
            before = last.by_service.get(code)
            held = _current_count(status, code, draft.client.name, before)
            if _must_be_stated(tally, before, held):
                time = tally.time or latest
                if held and held.stamp and held.is_ours:
                    time = max(time, held.stamp.as_of)  # A late event still corrects our own count.
                by_time.setdefault(min(time, now), {})[code] = tally.total
        receipt = Receipt()
        for time, counts in sorted(by_time.items()):
            services = tuple(Service(code=code, beds=each) for code, each in counts.items())
            facility = Facility(id=name, last_update=time, services=services)
            outcome = self._submit_update(batch, draft, facility, feed.heard)
            receipt.refused = receipt.refused or outcome.refused
            receipt.changed = receipt.changed or outcome.changed
        by_service = {
            code: tallies[code].total if code in tallies else last.by_service[code] for code in keys
        }
        ends = [each.next_free for each in tallies.values() if each.next_free]
        if last.next_free and not is_whole:
            ends.append(last.next_free)
        stated = replace(
            last,
            as_of=min([last.as_of, *by_time]),
            by_service=last.by_service if receipt.refused else by_service,
            next_free=min(ends, default=None),
            refusal=receipt.reason,
        )
        if self._needs_renewing(stated, feed.heard, now):
            stated = replace(stated, as_of=feed.heard)
            ours = self._still_ours(batch, draft, stated, stated.by_service)
            self._intake.renew(batch, id, _parts(ours), draft.client.name, feed.heard)
        return stated, receipt

    def _beds_by_service(
        self, draft: BedDraft, last: StatedCounts, status: CurrentStatus | None
    ) -> dict[str, list[str]]:
        """Each service's beds, under all of the list's names for it and for the facility."""
        own = ServiceCodes(each.code for each in (status.known.facility.services if status else ()))
        by_service: dict[str, list[str]] = {}
        for name in last.names:
            for word, keys in (draft.client.beds or BedList()).keys_by_service[name].items():
                code = code_meant(word, self._standard, own) or word
                by_service.setdefault(code, []).extend(keys)
        return by_service

    def _still_ours(
        self, batch: Changes, draft: BedDraft, stated: StatedCounts, codes: Iterable[str]
    ) -> dict[str, datetime]:
        """Those of the services whose count is still the one that we stated, each with its time."""
        status, times = self._facilities.get(batch, stated.facility), {}
        for code in codes:
            held = _current_count(status, code, draft.client.name, stated.by_service[code])
            if held and held.stamp and held.is_ours:
                times[code] = held.stamp.as_of
        return times

    def _needs_renewing(self, stated: StatedCounts, heard: datetime, now: datetime) -> bool:
        registration = self._registry.by_id.get(stated.facility)
        overdue_after = self._facilities.overdue_after
        if registration and registration.overdue_after:
            overdue_after = registration.overdue_after
        pause = timedelta(seconds=min(RENEW_EVERY, overdue_after / 3))
        # The counts are ahead of the last message only if our clock has been put back.
        is_outdated = heard > stated.as_of or stated.as_of - heard > pause
        return is_outdated and abs(now - stated.as_of) >= pause

    def _withdraw(
        self,
        batch: Changes,
        draft: BedDraft,
        name: str,
        last: StatedCounts,
        codes: Iterable[str],
        heard: datetime,
    ) -> None:
        """For services that have no beds left. A count that another source has stated stays."""
        if times := self._still_ours(batch, draft, last, codes):
            facility = Facility(id=name, last_update=max(times.values()))
            self._submit_update(batch, draft, facility, heard, frozenset(_parts(times)))

    def _submit_update(
        self,
        batch: Changes,
        draft: BedDraft,
        facility: Facility,
        heard: datetime,
        withdrawn: frozenset[str] = frozenset(),
    ) -> Receipt:
        parsed = ParsedInput([Report(facilities=(facility,))], is_update=True)
        parsed.withdrawn[facility.id] = withdrawn
        submission = self._intake.prepare(parsed, b"", draft.client, Arrival(draft.now))
        submission.sources[0].received = min(heard, draft.now)  # A recount is no new message.
        return self._intake.decide(batch, submission)


def _must_be_stated(tally: _ServiceBeds, before: Beds | None, held: _CurrentCount | None) -> bool:
    """Whether a service's count is to be stated. `before` is what its beds last added up to."""
    if held is None:
        return True
    has_changed = before is not None and tally.total != before
    if held.is_ours:
        return has_changed or (held.is_in_doubt and (tally.is_touched or tally.time is None))
    if not (has_changed or tally.is_touched):
        return False
    if tally.freed and held.stamp:
        # On a tie the later arrival wins, and a turnaround's event arrived long ago.
        is_tie = tally.freed == held.stamp.as_of and tally.is_touched
        if is_tie or tally.freed > held.stamp.as_of:
            return True
    # No bed has come free since the other source spoke, so its count may only go down.
    if held.available is None:
        return tally.total.available == 0 or (held.stamp is None and tally.freed is not None)
    return (tally.total.available or 0) < held.available


def _current_count(
    status: CurrentStatus | None, code: str, sender: str, before: Beds | None
) -> _CurrentCount | None:
    """None if nobody has said anything of the service's beds."""
    if status is None or status.marks.retired:
        return None
    known, part = status.known, parts.of_service(code, "beds")
    wards = (each for each in known.facility.services if each.code.lower() == code.lower())
    counts = [each.beds for each in wards if each.beds]
    stamp = known.stamp_of(part) if counts else (known.stamps or {}).get(part)
    if not (counts or stamp):
        return None
    numbers = [each.available for each in counts if each.available is not None]
    available = sum(numbers) if numbers else None
    # The same client may send reports and tables too, and those are other sources.
    is_ours = (
        stamp is not None
        and (stamp.sender, stamp.is_update, stamp.is_patch) == (sender, True, False)
        and (available is None or (before is not None and available == before.available))
    )
    if is_ours and not (counts and before):
        return None  # We withdrew it.
    return _CurrentCount(available, stamp, is_ours, part in status.in_doubt())


def _service_beds(keys: list[str], draft: BedDraft, last: StatedCounts) -> _ServiceBeds:
    now, turnaround = draft.now, draft.client.turnaround
    states = [draft.states.get(key) for key in keys]
    known = [bed for bed in states if bed]
    freed = [draft.freed[key] for key in draft.freed.keys() & keys]
    ends = []
    for bed in known:
        end = beds.free_at(bed, turnaround)
        if end and end > now:
            ends.append(end)
        elif end and last.next_free and end >= last.next_free:
            freed.append(min(bed.time, bed.since))
    return _ServiceBeds(
        total=beds.count(states, turnaround, now),
        time=max((min(bed.time, bed.since) for bed in known), default=None),
        is_touched=not draft.touched.isdisjoint(keys),
        freed=max(freed, default=None),
        next_free=min(ends, default=None),
    )


def _parts(codes: Iterable[str]) -> list[str]:
    return [parts.of_service(code, kind) for code in codes for kind in ("beds", "baseline")]
