"""An input on its way in: each of its facilities as a statement, with its time and sender."""

import hashlib
from collections import deque
from collections.abc import Iterator, Sequence
from datetime import datetime
from typing import NamedTuple

from msgspec import json
from msgspec.structs import replace

from broker.core.facilities.missed import MissedStatement
from broker.core.facilities.past import FacilityInput, in_groups
from broker.core.facilities.sender_policy import SenderPolicy
from broker.errors import Code, quoted
from broker.model import Facility, Report, join_texts
from broker.rules import doubt, mixing, parts
from broker.rules.marks import NO_MARKS
from broker.rules.merging import Stamp, Statement, outline_of
from broker.rules.reading import Finding, ParsedInput, Receipt
from broker.rules.scope import FilterValues
from broker.rules.status import ReceivedReport


class Arrival(NamedTuple):
    now: datetime
    written: datetime | None = None  # For a file or page that a feed fetched, when it is known.

    @property
    def arrived(self) -> datetime:
        return min(self.now, self.written or self.now)


# What cannot be cut in two: statements of one facility, or the doubt that a refused one casts.
Task = list[FacilityInput] | MissedStatement


class Submission:
    def __init__(
        self, parsed: ParsedInput, raw: bytes, policy: SenderPolicy, arrival: Arrival
    ) -> None:
        self.parsed, self.raw, self.policy, self.arrival = parsed, raw, policy, arrival
        self.reporter = policy.reporter
        self.is_update = parsed.is_update or self.reporter.updates
        self.receipt = Receipt(refused=list(parsed.errors))
        self.sources: list[ReceivedReport] = []
        self.inputs: list[FacilityInput] = []
        self._first: dict[tuple[str, datetime], Facility] = {}  # By our id, and its time.
        for mixed in parsed.reports:
            for report in mixing.separated(mixed, parsed.relayed_by, lambda m: self.warn("", m)):
                self._add(report)
        # What is not stored yet.
        self.pending: deque[Task] = deque([*in_groups(self.inputs), *self._unreadable()])

    def refuse(self, id: str, message: str, code: Code) -> None:
        self.receipt.refused.append(Finding(message, code, id))

    def warn(self, id: str, message: str) -> None:
        self.receipt.warnings.append(Finding(message, Code.MESSAGE_ACCEPTED, id))

    def contradiction(self, our_id: str, statement: Statement) -> str:
        """Why to refuse a second status of one time, under another spelling or alias of an id."""
        facility = statement.facility
        first = self._first.setdefault((our_id, statement.stamp.as_of), facility)
        if first.id == facility.id:
            return ""
        one, other = parts.split(first), parts.split(facility)
        names = one.keys() & other.keys() if self.is_update else one.keys() | other.keys()
        if all(one.get(name) == other.get(name) for name in filter(parts.can_age, names)):
            return ""
        ids = f"{quoted(first.id)} and {quoted(facility.id)}"
        return f"{ids} are one facility, with two statuses for one time; give it once"

    def missed(self, statement: Statement, headers: Sequence[Report]) -> MissedStatement:
        """Describes a statement that was not taken, so that its parts can be put in doubt."""
        id, named = statement.facility.id, doubt.named_by(statement)
        return MissedStatement(
            id,
            self.policy,
            tuple(headers),
            statement.stamp,
            named,
            is_complete=self.is_update,
            is_relayed=self.parsed.relayed,
            noticed=self.arrival.now,
        )

    def _unreadable(self) -> Iterator[MissedStatement]:
        """One for each status that a reader refused, from as much of it as could be read."""
        read = self.parsed.refused_facilities
        unread = {error.facility for error in self.parsed.errors} - {"", *(f.id for f in read)}
        if not (read or unread):
            return
        headers = tuple({source.header: None for source in self.sources})
        for facility in (*read, *map(Facility, sorted(unread))):
            missed = self.missed(self._statement(facility), headers)
            if not self.parsed.is_update:
                # A count that could not be read has left no trace but its service.
                counts = {parts.of_service(each.code, "beds") for each in facility.services}
                missed = missed._replace(parts=missed.parts | counts)
            # An update's format says what it is about, even where the values cannot be read.
            yield missed._replace(is_complete=self.parsed.is_update and bool(missed.parts))

    def mark_stored(self, tasks: Sequence[Task]) -> None:
        """For the first of `pending`. The input is stored once, so later reports only name it."""
        for _ in tasks:
            self.pending.popleft()
        groups = (task for task in tasks if isinstance(task, list))
        ids = [each.source.id for group in groups for each in group if each.source.id]
        if self.raw and ids:
            self.raw, holder = b"", min(ids)
            for source in self.sources:
                if not source.id:
                    source.input_in = holder

    def _add(self, report: Report) -> None:
        header = replace(report, facilities=())
        if self.is_update:
            header = replace(header, remarks=None, period=None)
        source = ReceivedReport(header, self.arrival.now, self.reporter.name)
        self.sources.append(source)
        for facility in report.facilities:
            if self.is_update and report.remarks:
                # An update has no opening of its own in a push, so its remarks go with it.
                facility = replace(facility, remarks=join_texts(facility.remarks, report.remarks))
            if facility.id.isprintable():
                self.inputs.append(self._input(facility, source))
            else:
                id = self.reporter.id_prefix + facility.id
                self.refuse(id, "the id holds an invisible character", Code.DATA_TYPE_ERROR)

    def _input(self, facility: Facility, source: ReceivedReport) -> FacilityInput:
        parsed, own_id, statement = self.parsed, facility.id, self._statement(facility)
        facility, claimed = statement.facility, facility.last_update
        if claimed and claimed > self.arrival.now:
            self.warn(facility.id, f"lastUpdate {claimed.isoformat()} is in the future; using now")
        made_id = digest = ""
        if own_id in parsed.made_ids:
            made_id = self.reporter.id_prefix + parsed.made_ids[own_id]
        if claimed is None and self.policy.is_fetched:
            digest = hashlib.sha256(json.encode((facility, source.header))).hexdigest()[:16]
        marks, values = parsed.marks.get(own_id, NO_MARKS), FilterValues.of(facility, frozenset())
        return FacilityInput(statement, source, marks, made_id, digest, values)

    def _statement(self, facility: Facility) -> Statement:
        parsed, prefix = self.parsed, self.reporter.id_prefix
        withdrawn = parsed.withdrawn.get(facility.id, frozenset())
        left_out = parsed.left_out.get(facility.id, frozenset())
        if prefix:
            parent_id = facility.parent_id and prefix + facility.parent_id
            facility = replace(facility, id=prefix + facility.id, parent_id=parent_id)
        claimed = as_of = facility.last_update
        if as_of is None or as_of > self.arrival.now:
            # In whole seconds, or a next report that is dated in this second would seem older.
            as_of = self.arrival.arrived.replace(microsecond=0)
        stamp = Stamp(as_of, self.reporter.name, claimed, self.is_update, parsed.is_patch)
        is_copy = self.is_update and not parsed.is_update
        if is_copy and self.policy.gives_all_it_holds:
            left_out |= {parts.TRIAGE}  # Triage counts hold for one incident only.
        outline = outline_of(facility)
        return Statement(facility, stamp, withdrawn, outline, parsed.unstated, left_out, is_copy)
