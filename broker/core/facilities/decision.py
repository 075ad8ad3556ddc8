"""What becomes of each facility of a submission. This runs inside the commit."""

from collections.abc import Callable, Sequence
from datetime import datetime

from msgspec.structs import replace

from broker.config.settings import Client, FeedSettings, Role
from broker.core.access import Access
from broker.core.commit.changes import Changes, HistoryRow
from broker.core.facilities import ownership
from broker.core.facilities.current import Facilities
from broker.core.facilities.registry import Registry
from broker.core.facilities.submission import Offer, Submission
from broker.errors import Code
from broker.model import Facility, Report, parts, restrictions, update_rules
from broker.model.marks import NO_MARKS
from broker.model.merging import CLOCK_SKEW, Known, Statement, has_too_many_parts, merge
from broker.model.reading import Receipt
from broker.model.status import CurrentStatus, Notes

# Whether a subscriber could not tell two statuses apart. A relayed copy has lost what no RTB holds.
LookAlike = Callable[[CurrentStatus, CurrentStatus], bool]


class Decision:
    def __init__(
        self,
        batch: Changes,
        submission: Submission,
        access: Access,
        facilities: Facilities,
        registry: Registry,
        look_alike: LookAlike,
        most_facilities: int,
    ) -> None:
        self._batch, self._submission, self._receipt = batch, submission, submission.receipt
        self._access, self._facilities, self._registry = access, facilities, registry
        self._look_alike, self._most_facilities = look_alike, most_facilities
        self._resolve = registry.resolver(batch)
        self._now, self._is_relayed = submission.arrival.now, submission.parsed.relayed
        self._reporter, self._is_coordinator = submission.reporter, False
        if isinstance(client := submission.reporter, Client):
            self._is_coordinator = submission.is_update and client.coordinates
            role: Role = "coordinate" if self._is_coordinator else "publish"
            self._reporter = access.still_allows(client, role)

    def weigh(self, offers: Sequence[Offer]) -> None:
        for offer in offers:
            offer = self._under_our_id(offer)
            current = self._facilities.get(self._batch, offer.statement.facility.id)
            self._judge(offer, current)

    def make(self, offers: Sequence[Offer]) -> Receipt:
        """Finishes the submission. Any other offers of it were weighed in earlier commits."""
        parsed = self._submission.parsed
        self.weigh(offers)
        for id in dict.fromkeys(error.facility for error in parsed.errors):
            current = self._facilities.get(
                self._batch, self._resolve(self._reporter.id_prefix + id)
            )
            if current and not self._is_superseded(parsed.refused_times.get(id), current):
                self._mark_refused(current)
        # These come last, so that a list that is cut short still says what was set aside.
        self._receipt.warnings += parsed.warnings
        return self._receipt

    def _under_our_id(self, offer: Offer) -> Offer:
        facility = offer.statement.facility
        id, parent_id = self._resolve(facility.id), self._resolve(facility.parent_id)
        is_new = offer.made_id and not self._facilities.get(self._batch, id)
        if is_new and id == facility.id and self._facilities.get(self._batch, offer.made_id):
            id = offer.made_id  # Or the facility would become two.
            self._submission.warn(
                facility.id, f"kept as {id}, the id that it is already stored under"
            )
        if (id, parent_id) == (facility.id, facility.parent_id):
            return offer
        facility = replace(facility, id=id, parent_id=parent_id)
        return offer._replace(statement=replace(offer.statement, facility=facility))

    def _judge(self, offer: Offer, current: CurrentStatus | None) -> None:
        id, submission = offer.statement.facility.id, self._submission
        if not self._reporter.covers(id):
            message = f"not among the facilities that {self._reporter.name} may report"
            submission.refuse(id, message, Code.APPLICATION_INTERNAL_ERROR)
        elif self._is_closed_to_reports(id, current):
            if offer.marks.retired:
                self._receipt.accepted.append(id)  # A broker upstream says what we know.
            else:
                message = "the facility is retired; register it again to take its reports"
                submission.refuse(id, message, Code.APPLICATION_RECORD_LOCKED)
        elif current and self._is_echo(offer, current):
            self._receipt.accepted.append(id)
            if not (isinstance(self._reporter, FeedSettings) or self._looks_same(offer, current)):
                submission.warn(id, "not made current: it is another sender's, and no newer")
        elif current and not self._may_replace(offer.source.header, current):
            submission.refuse(id, ownership.remedy(self._access), Code.DUPLICATE_KEY_IDENTIFIER)
        elif submission.parsed.if_revision not in (None, current.revision if current else 0):
            message = "the facility has changed since that revision; read it again"
            submission.refuse(id, message, Code.DUPLICATE_KEY_IDENTIFIER)
        elif current is None and (held := self._held()) >= self._most_facilities:
            message = f"the broker holds {held} facilities, and is full (limits.facilities)"
            submission.refuse(id, message, Code.APPLICATION_INTERNAL_ERROR)
        else:
            self._take(offer, current)

    def _held(self) -> int:
        return len(self._facilities.by_id) + self._batch.new_facilities

    def _take(self, offer: Offer, current: CurrentStatus | None) -> None:
        id, submission = offer.statement.facility.id, self._submission
        # A facility that opens again starts afresh, as all that it said before is history.
        previous = current
        if current and current.marks.retired and not offer.marks.retired:
            previous = None
        if previous and self._is_fetched_again(offer, previous):
            self._confirm(offer, previous)
            return
        statement = self._in_order(offer.statement, previous)
        held = previous.known if previous else None
        if held and self._reporter.updates and not submission.parsed.is_update:
            held = restrictions.without_relayed(held, statement.stamp)
            feed = self._reporter
            if isinstance(feed, FeedSettings) and feed.type in ("upstream", "http"):
                statement = update_rules.with_triage_withdrawn(statement, held)
        known, older = merge(held, statement, self._now)
        if held and submission.parsed.is_update and not self._is_relayed:
            fault = update_rules.colour_fault(statement.facility, held.facility, known.facility)
            if fault:
                submission.refuse(id, fault, Code.REQUIRED_FIELD_MISSING)
                return
        if statement.stamp.is_update and has_too_many_parts(known):
            message = f"the facility would have over {parts.MAX_PARTS} parts"
            submission.refuse(id, message, Code.VALUE_TOO_LONG)
            return
        if previous and self._is_repeat(offer, known, older, previous):
            self._confirm(offer, previous)
            return
        self._receipt.accepted.append(id)
        self._warn_of_older(id, older)
        if not offer.source.id:
            offer.source.id = self._batch.next_revision()
            self._batch.reports.append((offer.source, submission.raw))
        if previous and ("" in older or (older and known is previous.known)):
            self._set_aside(offer, known, previous)
        else:
            self._make_current(offer, known, current, previous)

    def _make_current(
        self,
        offer: Offer,
        known: Known,
        current: CurrentStatus | None,
        previous: CurrentStatus | None,
    ) -> None:
        id, is_update = known.facility.id, offer.statement.stamp.is_update
        registration = self._registry.get(self._batch, id)
        status = CurrentStatus(known, offer.source, marks=offer.marks, registration=registration)
        organizations = self._organizations(offer, previous)
        status.filter_values = replace(offer.filter_values, organizations=organizations)
        status.notes = Notes(fetched=self._fetched(offer, previous))
        if current and ownership.still_owns(current, self._access):
            status.owner = current.owner
        elif not self._is_coordinator:
            status.owner = self._reporter.name
        if previous and is_update:
            status = self._after_update(status, previous)
        if previous:
            status.restrictions = previous.restrictions
        is_as_stated = known.facility is offer.statement.facility and not status.restrictions
        status = self._facilities.put(self._batch, status, has_filter_values=is_as_stated)
        self._batch.history.append(HistoryRow(status.with_ages(), status.as_of, offer.source.id))
        self._receipt.changed.append(id)
        if status.overdue and not status.marks.left_scope:
            message = f"overdue on arrival: lastUpdate is {status.as_of.isoformat()}"
            self._submission.warn(id, message)

    def _after_update(self, status: CurrentStatus, before: CurrentStatus) -> CurrentStatus:
        """An update leaves the last whole report standing, and what we had to say about that."""
        marks, notes, source = status.marks, status.notes, status.source
        if before.marks.refused and before.notes.refused_update_by != self._reporter.name:
            marks = replace(marks, refused=before.marks.refused)
            notes = replace(notes, refused_update_by=before.notes.refused_update_by)
        if before.known.report:
            left_scope = marks.left_scope or before.marks.left_scope
            marks = replace(marks, restored=before.marks.restored, left_scope=left_scope)
            notes = replace(notes, received=source.received, revision=source.id)
            source = before.source
        return replace(status, marks=marks, notes=notes, source=source)

    def _set_aside(self, offer: Offer, known: Known, current: CurrentStatus) -> None:
        statement, stamp = offer.statement, offer.statement.stamp
        self._batch.history.append(
            HistoryRow(statement.facility, stamp.as_of, offer.source.id, partial=stamp.is_update)
        )
        notes = replace(current.notes, fetched=self._fetched(offer, current))
        if known.facility != current.known.facility:
            self._receipt.changed.append(current.id)
        elif (known.stamps, notes) == (current.known.stamps, current.notes):
            return
        self._facilities.put(self._batch, replace(current, known=known, notes=notes))

    def _confirm(self, offer: Offer, current: CurrentStatus) -> None:
        """A repeat changes no value, but shows that the status is still its sender's last word."""
        self._receipt.accepted.append(current.id)
        if current.source.sender != self._reporter.name:
            return
        marks = replace(current.marks, restored=offer.marks.restored)
        if offer.statement.stamp.claimed is None:
            # A page that could not be read is again what it was before.
            marks = replace(marks, refused=offer.marks.refused)
        if marks != current.marks:
            self._facilities.put(self._batch, replace(current, marks=marks))

    def _mark_refused(self, current: CurrentStatus) -> None:
        """Tells subscribers that what they hold is not the hospital's last word."""
        reporter, submission = self._reporter, self._submission
        if current.marks.refused or current.marks.retired or not reporter.covers(current.id):
            return
        if self._is_relayed and current.source.sender != reporter.name:
            return  # It may only be an echo of what we hold.
        if any(self._may_replace(source.header, current) for source in submission.sources):
            marks = replace(current.marks, refused=self._now.replace(microsecond=0))
            by = reporter.name if submission.is_update else None
            notes = replace(current.notes, refused_update_by=by)
            self._facilities.put(self._batch, replace(current, marks=marks, notes=notes))

    def _warn_of_older(self, id: str, older: dict[str, str]) -> None:
        for part, times in older.items():
            self._submission.warn(id, f"{part} not made current, as it is older: {times}".strip())

    def _in_order(self, statement: Statement, current: CurrentStatus | None) -> Statement:
        """What we date by its arrival is no older than what came before it in the same second."""
        stamp, arrival = statement.stamp, self._submission.arrival
        # What arrives now is later than anything stored, even by a node whose clock is ahead.
        limit = arrival.arrived if arrival.written else self._now + CLOCK_SKEW
        if current and stamp.claimed != stamp.as_of and stamp.as_of < current.as_of <= limit:
            return replace(statement, stamp=replace(stamp, as_of=current.as_of))
        return statement

    def _is_superseded(self, time: datetime | None, current: CurrentStatus) -> bool:
        """Whether a statement of that time would have changed nothing, had it been readable."""
        if time is None:
            return False
        if current.known.report and not self._submission.is_update:
            return time < current.known.report.as_of
        return time < min((part.as_of for part in current.part_ages()), default=current.as_of)

    def _is_closed_to_reports(self, id: str, current: CurrentStatus | None) -> bool:
        if (registration := self._registry.get(self._batch, id)) and registration.retired:
            return True
        if current is None or not current.marks.retired or current.notes.is_reinstated:
            return False
        # A broker upstream retired it, and only that broker can say that it has opened again.
        return not (self._is_relayed and current.source.sender == self._reporter.name)

    def _may_replace(self, header: Report, current: CurrentStatus) -> bool:
        if self._is_coordinator:
            return True
        return ownership.may_replace(self._reporter, header, current, self._access)

    def _is_echo(self, offer: Offer, current: CurrentStatus) -> bool:
        """Another broker's copy of what we have already. Ignoring it lets a loop go quiet."""
        if not self._is_relayed or current.source.sender == self._reporter.name:
            return False
        if offer.statement.stamp.is_update and current.known.report:
            return False  # It is one of several sources, and each part is weighed by its time.
        # A DTM holds a time to 100 microseconds, so a copy is never later than its original.
        if offer.statement.stamp.as_of > current.as_of:
            return False
        if _name(offer.statement.facility) != _name(current.facility):
            return False
        if isinstance(self._reporter, FeedSettings):
            return True
        # What differs is a correction, if it comes from someone who may make one.
        may_correct = ownership.shares(self._reporter, current, self._access)
        return not may_correct or self._looks_same(offer, current)

    def _looks_same(self, offer: Offer, current: CurrentStatus) -> bool:
        alone = merge(None, offer.statement, self._now).known
        copy = CurrentStatus(alone, offer.source, marks=offer.marks, overdue=current.overdue)
        return self._look_alike(copy, current)

    def _is_fetched_again(self, offer: Offer, current: CurrentStatus) -> bool:
        """Unchanged, undated content is no statement, whatever other routes have said since."""
        if (
            not offer.digest
            or (current.notes.fetched or {}).get(self._reporter.name) != offer.digest
        ):
            return False
        # A page's Last-Modified changes with any facility on it. A file is written on purpose.
        assert isinstance(self._reporter, FeedSettings)
        return self._reporter.type != "folder"

    def _is_repeat(
        self, offer: Offer, merged: Known, older: dict[str, str], current: CurrentStatus
    ) -> bool:
        stamp, held = offer.statement.stamp, current.known
        if merged.facility != held.facility or "" in older:
            return False
        if stamp.is_update:
            is_same = merged.stamps == held.stamps and offer.marks in (NO_MARKS, current.marks)
            return is_same and not older
        if held.report is None or merged.stamps != held.stamps:
            return False
        if stamp.claimed is None:
            # Sending it again is the hospital's word that it still holds. Our fetching is not.
            is_rewritten = self._submission.arrival.written and stamp.as_of > held.report.as_of
            if is_rewritten or not isinstance(self._reporter, FeedSettings):
                return False
        new, old = offer.source.header, current.source.header
        if self._is_relayed:
            # The rest of an RTB's opening rows varies with whatever else shared the message.
            return new.remarks == old.remarks and offer.marks == current.marks
        return new == old and offer.marks in (NO_MARKS, current.marks)

    def _organizations(self, offer: Offer, current: CurrentStatus | None) -> frozenset[str]:
        named = ownership.organizations_of(offer.source.header)
        # An update, a broker's copy, or a report that names no organisation ends no known tie.
        if current and (self._is_relayed or offer.statement.stamp.is_update or not named):
            return named | current.filter_values.organizations
        return named

    def _fetched(self, offer: Offer, current: CurrentStatus | None) -> dict[str, str] | None:
        fetched = current.notes.fetched if current else None
        return {**(fetched or {}), self._reporter.name: offer.digest} if offer.digest else fetched


def _name(facility: Facility) -> str:
    return facility.name.text if facility.name else ""
