"""The rules that decide whether a reported facility becomes the latest."""

import hashlib
from collections.abc import Callable
from datetime import datetime, timedelta
from functools import partial
from typing import NamedTuple

from msgspec import json
from msgspec.structs import replace

from broker.config.settings import Client, Config, FeedSettings, Reporter
from broker.core.access import Access
from broker.core.clock import CLOCK_SKEW
from broker.core.commit.changes import Changes
from broker.core.commit.committer import Committer
from broker.core.facilities import ownership
from broker.core.facilities.current import Facilities
from broker.errors import ApplicationReject, Code
from broker.model import Facility, mixing
from broker.model.marks import NO_MARKS, Marks
from broker.model.reading import Finding, ParsedInput, Receipt
from broker.model.scope import FilterValues
from broker.model.status import CurrentStatus, FormerFilterValues, ReceivedReport

_MAX_FORMER = 8
_RESEND = timedelta(minutes=5)  # The longest that a fast clock, put back, can hold reports up.


class Arrival(NamedTuple):
    now: datetime
    written: datetime | None = None  # For a file or page that a feed fetched, when it is known.

    @property
    def arrived(self) -> datetime:
        return min(self.now, self.written or self.now)


# Whether a subscriber could not tell two statuses apart. A relayed copy has lost what no RTB holds.
LookAlike = Callable[[CurrentStatus, CurrentStatus], bool]


class Intake:
    """Every report enters the core here, whatever its route and format."""

    def __init__(
        self,
        config: Config,
        access: Access,
        facilities: Facilities,
        committer: Committer,
        look_alike: LookAlike,
    ) -> None:
        self._config, self._access, self._facilities = config, access, facilities
        self._committer, self._look_alike = committer, look_alike

    def prepare(
        self, reading: ParsedInput, raw: bytes, party: Reporter, arrival: Arrival
    ) -> "Submission":
        """Needs none of the state, so it may run on any thread. Raises Refusal."""
        return Submission(reading, raw, party, self._config, arrival)

    async def commit(self, submission: "Submission") -> Receipt:
        """Returns once what was accepted is on disk."""
        return await self._committer.submit(
            lambda batch: submission.decide(batch, self._facilities, self._access, self._look_alike)
        )


class Submission:
    """A reading on its way in. Making one is the slow part, and needs none of the state."""

    def __init__(
        self, reading: ParsedInput, raw: bytes, party: Reporter, config: Config, arrival: Arrival
    ) -> None:
        if reading.drill and config.mode == "live":
            message = f"{reading.drill}, and this broker is live; send tests to a drill broker"
            location = "MSH^1^11" if reading.drill.startswith("MSH-11") else ""
            raise ApplicationReject(message, Code.UNSUPPORTED_PROCESSING_ID, location)
        self.receipt = Receipt(refused=list(reading.errors))
        self._read_warnings = reading.warnings
        self._raw, self._party, self._relayed = raw, party, reading.relayed
        self._now, self._written = arrival
        self._arrived = min(self._now, self._written or self._now)
        # What arrives now is later than anything stored, even by a node whose clock is ahead.
        self._no_later_than = self._arrived if self._written else self._now + CLOCK_SKEW
        self._overdue_before = self._now - timedelta(seconds=config.overdue_after)
        self._marks, self._made_ids = reading.marks, reading.made_ids
        self._unreadable = dict.fromkeys(error.facility for error in reading.errors)
        self._entries: list[CurrentStatus] = []
        self._sources: list[ReceivedReport] = []
        self._refused_times = reading.refused_times
        reports = []
        for report in reading.reports:
            reports += mixing.separated(report, reading.relayed_by, partial(self._warn, ""))
        for report in reports:
            source = ReceivedReport(replace(report, facilities=()), self._now, party.name)
            self._sources.append(source)
            self._entries += filter(None, (self._entry(f, source) for f in report.facilities))

    def decide(
        self, batch: Changes, facilities: Facilities, access: Access, look_alike: LookAlike
    ) -> Receipt:
        self._look_alike = look_alike
        if isinstance(self._party, Client):
            self._party = access.still_allows(self._party, "publish")

        find = partial(facilities.get, batch)
        for entry in self._entries:
            if not find(entry.id):
                entry = self._under_made_id(entry, find)
            id, current = entry.id, find(entry.id)
            if not self._party.covers(id):
                message = f"not among the facilities that {self._party.name} may report"
                self._refuse(id, message, Code.APPLICATION_INTERNAL_ERROR)
            elif current and self._is_echo(entry, current, access):
                self.receipt.accepted.append(id)
                if not (isinstance(self._party, FeedSettings) or look_alike(entry, current)):
                    self._warn(id, "not made current: it is another sender's, and no newer")
            elif current and not ownership.may_replace(self._party, entry, current, access):
                self._refuse(id, ownership.remedy(access), Code.DUPLICATE_KEY_IDENTIFIER)
            else:
                self.receipt.accepted.append(id)
                if not (current and self._is_repeat(entry, current)):
                    self._keep(entry, current, batch, access)
                elif (marks := self._marks_after_repeat(entry, current)) != current.marks:
                    batch.put(replace(current, marks=marks))
        for id in self._unreadable:
            current = find(self._party.id_prefix + id)
            if current and self._refused_times.get(id, current.as_of) >= current.as_of:
                self._mark_refused(current, batch, access)
        # Last, so that a list that is cut short still says what was set aside.
        self.receipt.warnings += self._read_warnings
        return self.receipt

    def _entry(self, facility: Facility, source: ReceivedReport) -> CurrentStatus | None:
        marks = self._marks.get(facility.id, NO_MARKS)
        if prefix := self._party.id_prefix:
            parent_id = facility.parent_id and prefix + facility.parent_id
            facility = replace(facility, id=prefix + facility.id, parent_id=parent_id)
        if not facility.id.isprintable():
            self._refuse(facility.id, "the id holds an invisible character", Code.DATA_TYPE_ERROR)
            return None
        # In whole seconds, lest the next report, stamped in the same second, seem older.
        arrival = self._arrived.replace(microsecond=0)
        as_of = facility.last_update or arrival
        if as_of > self._now:
            self._warn(facility.id, f"lastUpdate {as_of.isoformat()} is in the future; using now")
            as_of = arrival
        who = source.header.organization
        traits = FilterValues.of(facility, who.id if who else "")
        entry = CurrentStatus(facility, source, as_of, traits, marks=marks)
        entry.overdue = entry.is_overdue(self._overdue_before)
        return entry

    def _under_made_id(
        self, entry: CurrentStatus, find: Callable[[str], CurrentStatus | None]
    ) -> CurrentStatus:
        """A facility that is stored under a made id keeps it, or it would become two."""
        prefix = self._party.id_prefix
        made = self._made_ids.get(entry.id.removeprefix(prefix))
        if not (made and find(prefix + made)):
            return entry
        self._warn(entry.id, f"kept as {prefix + made}, the id that it is already stored under")
        return replace(entry, reported=replace(entry.reported, id=prefix + made))

    def _mark_refused(self, current: CurrentStatus, batch: Changes, access: Access) -> None:
        """Tells subscribers that what they hold is not the hospital's last word."""
        if current.marks.refused or not self._party.covers(current.id):
            return
        if self._relayed and current.source.sender != self._party.name:
            return  # It may only be an echo of what we hold.
        for source in self._sources:
            who = source.header.organization
            traits = FilterValues.of(current.reported, who.id if who else "")
            attempt = replace(current, source=source, filter_values=traits)
            if ownership.may_replace(self._party, attempt, current, access):
                batch.put(_with_refusal(current, self._now.replace(microsecond=0)))
                return

    def _marks_after_repeat(self, entry: CurrentStatus, current: CurrentStatus) -> Marks:
        if current.source.sender != self._party.name:
            return current.marks
        # Its sender has confirmed the status, so it is no longer just what a backup held.
        marks = replace(current.marks, restored=entry.marks.restored)
        if entry.reported.last_update is None:
            # A page that could not be read is again what it was before.
            return replace(marks, refused=entry.marks.refused)
        return marks

    def _is_echo(self, entry: CurrentStatus, current: CurrentStatus, access: Access) -> bool:
        """Another broker's copy of what we have already. Ignoring it lets a loop go quiet."""
        if not self._relayed or current.source.sender == self._party.name:
            return False
        # A DTM holds a time to 100 microseconds, so a copy is never later than its original.
        if entry.as_of > current.as_of or _name(entry) != _name(current):
            return False
        if isinstance(self._party, FeedSettings):
            return True
        # What differs is a correction, if it comes from someone who may make one.
        may_correct = ownership.shares(self._party, current, access)
        return not may_correct or self._look_alike(entry, current)

    def _is_repeat(self, entry: CurrentStatus, current: CurrentStatus) -> bool:
        if self._is_fetched_again(entry, current):
            return True
        if entry.reported != current.reported:
            return False
        if entry.reported.last_update is None:
            # Sending it again is the hospital's word that it still holds. Our fetching is not.
            rewritten = self._written is not None and entry.as_of > current.as_of
            if rewritten or not isinstance(self._party, FeedSettings):
                return False
        if not self._relayed:
            is_same = entry.source.header == current.source.header
            return is_same and entry.marks in (NO_MARKS, current.marks)
        # The rest of an RTB's opening rows varies with whatever else shared the message.
        is_same = entry.source.header.remarks == current.source.header.remarks
        return is_same and entry.marks == current.marks

    def _is_fetched_again(self, entry: CurrentStatus, current: CurrentStatus) -> bool:
        """Unchanged, undated content is no statement, whatever other routes have said since."""
        known = (current.fetched or {}).get(self._party.name)
        # A page's Last-Modified changes with any facility on it. A file is written on purpose.
        is_dropped_file = isinstance(self._party, FeedSettings) and self._party.type == "folder"
        return known is not None and known == self._digest(entry) and not is_dropped_file

    def _digest(self, entry: CurrentStatus) -> str | None:
        if entry.reported.last_update or not isinstance(self._party, FeedSettings):
            return None
        return hashlib.sha256(json.encode((entry.reported, entry.source.header))).hexdigest()[:16]

    def _keep(
        self, entry: CurrentStatus, current: CurrentStatus | None, batch: Changes, access: Access
    ) -> None:
        if not entry.source.id:
            entry.source.id = batch.next_revision()
            batch.reports.append((entry.source, self._raw))
        if current and _dated_by_us(entry) and entry.as_of < current.as_of <= self._no_later_than:
            entry = replace(entry, as_of=current.as_of)  # Later, in the same second.
        batch.history.append(entry)
        fetched = current.fetched if current else None
        if digest := self._digest(entry):
            fetched = {**(fetched or {}), self._party.name: digest}
        if current and (times := self._older(entry, current)):
            self._warn(entry.id, f"not made current, as it is older: {times}")
            if fetched != current.fetched:
                batch.put(replace(current, fetched=fetched))
            return
        entry.owner, entry.fetched = self._party.name, fetched
        if current:
            if ownership.still_owns(current, access):
                entry.owner = current.owner
            # A report that names no organisation, or only a broker, does not end a known tie.
            if self._relayed or not entry.filter_values.organizations:
                known = current.filter_values.organizations | entry.filter_values.organizations
                entry.filter_values = replace(entry.filter_values, organizations=known)
            entry.former = _former(current, entry.filter_values, batch.revision + 1)
        batch.put(entry)
        self.receipt.changed.append(entry.id)
        if entry.as_of < self._overdue_before:
            self._warn(entry.id, f"overdue on arrival: lastUpdate is {entry.as_of.isoformat()}")

    def _older(self, entry: CurrentStatus, current: CurrentStatus) -> str:
        """The two times that show `entry` to be the older, if it is."""
        new, old = entry.reported.last_update, current.reported.last_update
        is_ahead = current.as_of > self._now + CLOCK_SKEW  # Our own clock has been put back since.
        is_same_sender = entry.source.sender == current.source.sender
        if new and old and is_same_sender and (is_ahead or _dated_by_us(current)):
            # A fast clock still orders its own reports, unless it may have been put right since.
            is_same_clock = old <= self._now or (new > self._now and old - new <= _RESEND)
            if new < old and is_same_clock:
                return f"{new.isoformat()} is before {old.isoformat()}"
        if entry.as_of < current.as_of and not is_ahead:
            return f"{entry.as_of.isoformat()} is before {current.as_of.isoformat()}"
        return ""

    def _refuse(self, id: str, message: str, code: Code) -> None:
        self.receipt.refused.append(Finding(message, code, id))

    def _warn(self, id: str, message: str) -> None:
        self.receipt.warnings.append(Finding(message, Code.MESSAGE_ACCEPTED, id))


def _with_refusal(entry: CurrentStatus, refused: datetime | None) -> CurrentStatus:
    return replace(entry, marks=replace(entry.marks, refused=refused))


def _dated_by_us(entry: CurrentStatus) -> bool:
    return entry.reported.last_update != entry.as_of


def _name(entry: CurrentStatus) -> str:
    return entry.reported.name.text if entry.reported.name else ""


def _former(
    current: CurrentStatus, traits: FilterValues, revision: int
) -> tuple[FormerFilterValues, ...]:
    if traits == current.filter_values:
        return current.former
    former = [f for f in current.former if f.filter_values not in (traits, current.filter_values)]
    former.append(FormerFilterValues(revision, current.filter_values))
    if len(former) > _MAX_FORMER:
        # Forgetting would leave someone with an old status; "any" only sends it once too often.
        former[:2] = [FormerFilterValues(former[1].until)]
    return tuple(former)
