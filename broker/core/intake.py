"""The rules that decide whether a reported facility becomes the latest."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from datetime import datetime, timedelta
from typing import NamedTuple

from msgspec.structs import replace

from broker.config.settings import Config, Feed, Party
from broker.core import ownership
from broker.core.access import Access
from broker.core.records import Changes, Entry, Former, Source
from broker.core.scope import Traits
from broker.errors import Code, Rejection
from broker.have.model import Facility
from broker.have.reading import Finding, Reading
from broker.hl7v2.acks import Problem

_MAX_FORMER = 8
_RESEND = timedelta(minutes=5)  # The longest that a fast clock, put back, can hold reports up.
_LISTED_WARNINGS = 20


@dataclass
class Receipt:
    """The answer to a report."""

    accepted: list[str] = field(default_factory=list)
    changed: list[str] = field(default_factory=list)  # Those accepted that caused a push.
    refused: list[Finding] = field(default_factory=list)
    warnings: list[Finding] = field(default_factory=list)

    @property
    def reason(self) -> str:
        """The first few refusals, in one line."""
        more = f"; and {len(self.refused) - 5} more" if len(self.refused) > 5 else ""
        return "; ".join(map(str, self.refused[:5])) + more

    @property
    def problems(self) -> list[Problem]:
        """The ERR segments of its ACK: every refusal, and the first warnings."""
        problems = [Problem(str(finding), finding.code) for finding in self.refused]
        problems += [Problem(str(w), w.code, "W") for w in self.warnings[:_LISTED_WARNINGS]]
        if (more := len(self.warnings) - _LISTED_WARNINGS) > 0:
            problems.append(Problem(f"and {more} more warnings", Code.MESSAGE_ACCEPTED, "W"))
        return problems


class Arrival(NamedTuple):
    now: datetime
    written: datetime | None = None  # For a file or page that a feed fetched, when it is known.

    @property
    def arrived(self) -> datetime:
        return min(self.now, self.written or self.now)


class Submission:
    """A reading on its way in. Making one is the slow part, and needs none of the state."""

    def __init__(
        self, reading: Reading, raw: bytes, party: Party, config: Config, arrival: Arrival
    ) -> None:
        if reading.drill and config.mode == "live":
            message = f"{reading.drill}, and this broker is live; send tests to a drill broker"
            location = "MSH^1^11" if reading.drill.startswith("MSH-11") else ""
            raise Rejection(message, Code.UNSUPPORTED_PROCESSING_ID, location)
        self.receipt = Receipt(refused=list(reading.errors))
        self._read_warnings = reading.warnings
        self._raw, self._party, self._relayed = raw, party, reading.relayed
        self._now, self._written = arrival
        self._arrived = min(self._now, self._written or self._now)
        self._overdue_before = self._now - timedelta(seconds=config.overdue_after)
        self._entries: list[Entry] = []
        for report in reading.reports:
            source = Source(replace(report, facilities=()), self._now, party.name)
            self._entries += filter(None, (self._entry(f, source) for f in report.facilities))

    def decide(self, batch: Changes, latest: Mapping[str, Entry], access: Access) -> Receipt:
        for entry in self._entries:
            id = entry.id
            current = batch.entries.get(id) or latest.get(id)
            if current and self._is_echo(entry, current, access):
                self.receipt.accepted.append(id)
                if entry.rows != current.rows and not isinstance(self._party, Feed):
                    self._warn(id, "not made current: it is another sender's, and no newer")
            elif current and not ownership.may_replace(self._party, entry, current, access):
                self._refuse(id, ownership.remedy(access), Code.DUPLICATE_KEY_IDENTIFIER)
            else:
                self.receipt.accepted.append(id)
                if not (current and self._is_repeat(entry, current)):
                    self._keep(entry, current, batch, access)
        # Last, so that a list that is cut short still says what was set aside.
        self.receipt.warnings += self._read_warnings
        return self.receipt

    def _entry(self, facility: Facility, source: Source) -> Entry | None:
        if prefix := self._party.id_prefix:
            parent_id = facility.parent_id and prefix + facility.parent_id
            facility = replace(facility, id=prefix + facility.id, parent_id=parent_id)
        if not facility.id.isprintable():
            self._refuse(facility.id, "the id holds an invisible character", Code.DATA_TYPE_ERROR)
            return None
        if not self._party.covers(facility.id):
            message = f"not among the facilities that {self._party.name} may report"
            self._refuse(facility.id, message, Code.APPLICATION_INTERNAL_ERROR)
            return None
        # In whole seconds, lest the next report, stamped in the same second, seem older.
        arrival = self._arrived.replace(microsecond=0)
        as_of = facility.last_update or arrival
        if as_of > self._now:
            self._warn(facility.id, f"lastUpdate {as_of.isoformat()} is in the future; using now")
            as_of = arrival
        who = source.header.organization
        traits = Traits.of(facility, who.id if who else "")
        return Entry(facility, source, as_of, traits, as_of < self._overdue_before).rendered()

    def _is_echo(self, entry: Entry, current: Entry, access: Access) -> bool:
        """Another broker's copy of what we have already. Ignoring it lets a loop go quiet."""
        is_client = not isinstance(self._party, Feed)
        if (
            is_client
            and entry.rows != current.rows
            and ownership.shares(self._party, current, access)
        ):
            return False  # A correction, from someone who may make one.
        return (
            self._relayed
            and current.source.sender != self._party.name
            # A DTM holds a time to 100 microseconds, so a copy is never later than its original.
            and entry.as_of <= current.as_of
            and _name(entry) == _name(current)
        )

    def _is_repeat(self, entry: Entry, current: Entry) -> bool:
        if entry.reported != current.reported:
            return False
        if entry.reported.last_update is None:
            # Sending it again is the hospital's word that it still holds. Our fetching is not.
            rewritten = self._written is not None and entry.as_of > current.as_of
            if rewritten or not isinstance(self._party, Feed):
                return False
        # An RTB's opening rows vary with whatever else shared the message.
        return self._relayed or entry.source.header == current.source.header

    def _keep(self, entry: Entry, current: Entry | None, batch: Changes, access: Access) -> None:
        if not entry.source.id:
            entry.source.id = batch.next_revision()
            batch.reports.append((entry.source, self._raw))
        if current and _dated_by_us(entry) and entry.as_of < current.as_of <= self._arrived:
            entry = replace(entry, as_of=current.as_of).rendered()  # Later, in the same second.
        batch.history.append(entry)
        if current and (times := self._older(entry, current)):
            self._warn(entry.id, f"not made current, as it is older: {times}")
            return
        entry.owner = self._party.name
        if current:
            if ownership.still_owns(current, access):
                entry.owner = current.owner
            # A report that names no organisation, or only a broker, does not end a known tie.
            if self._relayed or not entry.traits.organizations:
                known = current.traits.organizations | entry.traits.organizations
                entry.traits = replace(entry.traits, organizations=known)
            entry.former = _former(current, entry.traits, batch.revision + 1)
        batch.put(entry)
        self.receipt.changed.append(entry.id)
        if entry.overdue:
            self._warn(entry.id, f"overdue on arrival: lastUpdate is {entry.as_of.isoformat()}")

    def _older(self, entry: Entry, current: Entry) -> str:
        """The two times that show `entry` to be the older, if it is."""
        new, old = entry.reported.last_update, current.reported.last_update
        if new and old and _dated_by_us(current) and entry.source.sender == current.source.sender:
            # A fast clock still orders its own reports, unless it may have been put right since.
            is_same_clock = old <= self._now or (new > self._now and old - new <= _RESEND)
            if new < old and is_same_clock:
                return f"{new.isoformat()} is before {old.isoformat()}"
        if entry.as_of < current.as_of:
            return f"{entry.as_of.isoformat()} is before {current.as_of.isoformat()}"
        return ""

    def _refuse(self, id: str, message: str, code: Code) -> None:
        self.receipt.refused.append(Finding(message, code, id))

    def _warn(self, id: str, message: str) -> None:
        self.receipt.warnings.append(Finding(message, Code.MESSAGE_ACCEPTED, id))


def _dated_by_us(entry: Entry) -> bool:
    return entry.reported.last_update != entry.as_of


def _name(entry: Entry) -> str:
    return entry.reported.name.text if entry.reported.name else ""


def _former(current: Entry, traits: Traits, revision: int) -> tuple[Former, ...]:
    if traits == current.traits:
        return current.former
    former = [f for f in current.former if f.traits not in (traits, current.traits)]
    former.append(Former(revision, current.traits))
    if len(former) > _MAX_FORMER:
        # Forgetting would leave someone with an old status; "any" only sends it once too often.
        former[:2] = [Former(former[1].until)]
    return tuple(former)
