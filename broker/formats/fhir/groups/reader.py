"""Reads a Group, a Bundle or the pages of a search. A bad Group refuses its facility alone."""

from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass, field
from functools import partial

from msgspec import Raw
from msgspec.structs import replace

from broker.errors import ApplicationError, Code, Refusal, quoted
from broker.formats.common.budget import Counted
from broker.formats.common.context import Options
from broker.formats.fhir.bundles import (
    BundleReader,
    EntryResult,
    FacilityEntries,
    ParsedBundle,
    note_drill,
    outcome_text,
)
from broker.formats.fhir.groups.assembly import assemble
from broker.formats.fhir.groups.counts import Count, GroupOwner, Owner, owner_of, read_count
from broker.formats.fhir.groups.details import FacilityDetail, clean
from broker.formats.fhir.resources import Bundle, Group, check_is_unambiguous, decode, type_of
from broker.model import Facility, Report, Text
from broker.rules.marks import NO_MARKS

COPY_REMARK = Text("Relayed over FHIR: counts and headline status only.")
_MAX_ID_LENGTH = 64  # Of a resource, in FHIR.


@dataclass
class _FacilityGroups(FacilityEntries):
    """The Groups of one facility."""

    owner: Owner
    counts: list[Count] = field(default_factory=list)
    site: FacilityDetail = field(default_factory=FacilityDetail)

    @property
    def expected(self) -> int:
        """How many Groups a broker said that it has; 0 when they are not all a broker's."""
        said = [count.snapshot.groups if count.snapshot else 0 for count in self.counts]
        return max(said) if said and all(said) else 0


def parse_groups(
    pages: Iterable[Bundle], options: Options | None = None, *, is_batch: bool = False
) -> ParsedBundle:
    """A batch is an update, unless it is from a broker and has all of each facility's Groups."""
    reader = _GroupReader(options)
    for page in pages:
        reader.add(page)
    return reader.finish(is_batch=is_batch)


class _GroupReader(BundleReader):
    def __init__(self, options: Options | None) -> None:
        super().__init__(options)
        self._by_facility: dict[str | Owner, _FacilityGroups] = {}

    def add(self, bundle: Bundle) -> None:
        self.context.budget.count(Counted.ENTRIES, len(bundle.entry))
        for resource, sent, result in self.entries(bundle):
            if result.method in ("", "PUT", "POST"):
                self._add_resource(resource, sent, result)
            elif result.method != "DELETE":
                self.skip(result, f"its method is {quoted(result.method)}, not PUT")

    def finish(self, *, is_batch: bool) -> ParsedBundle:
        parsed, reading = self.parsed, self.context.reading
        if not (self._by_facility or reading.errors) and any(
            result.problem for result in parsed.entry_results
        ):
            problem = f"the input holds no Group of beds or devices; {reading.warnings[0]}"
            raise ApplicationError(problem, Code.REQUIRED_FIELD_MISSING)
        facilities = self._by_facility.values()
        is_whole = bool(facilities) and all(
            0 < groups.expected <= len(groups.entry_results) for groups in facilities
        )
        reading.is_update = is_batch and not is_whole
        reports: dict[Report, list[Facility]] = {}
        for groups in facilities:
            facility = self.facility(groups, partial(self._facility, groups))
            header = Report(
                "", groups.site.reporter, remarks=COPY_REMARK if groups.expected else None
            )
            # A refused facility has its header too, so that what we hold of it can be marked.
            taken = reports.setdefault(header, [])
            if facility:
                taken.append(facility)
                if groups.expected and groups.site.marks != NO_MARKS:
                    reading.marks[facility.id] = groups.site.marks
                if groups.site.marks.left_scope or any(count.is_overdue for count in groups.counts):
                    reading.overdue.add(facility.id)
        reading.reports = [replace(h, facilities=tuple(found)) for h, found in reports.items()]
        senders = [header for header, found in reports.items() if found] or list(reports)
        reading.relayed = bool(senders) and all(h.remarks == COPY_REMARK for h in senders)
        return parsed

    def _add_resource(self, raw: Raw, sent: str, result: EntryResult) -> None:
        groups = None
        try:
            kind = type_of(raw) if raw else ""
            if kind == "OperationOutcome":
                self.context.warn(f"{result.place}: the sender says {outcome_text(raw)}")
            elif kind != "Group":
                self.skip(result, f"it is {quoted(kind or 'empty')}, not a Group")
            elif (group := decode(raw, Group)).type.strip().lower() not in ("device", ""):
                self.skip(result, f"its type is {quoted(group.type)}, not 'device'")
            else:
                note_drill(group.meta, self.context.reading)
                groups = self._groups_of(owner_of(group), result)
                check_is_unambiguous(raw)
                warnings: list[str] = []
                options = self.context.options
                count = read_count(group, sent, options, warnings.append)
                count.group_id = clean(result.target or group.id).strip()[:_MAX_ID_LENGTH]
                groups.counts.append(count)
                groups.warnings += [f"{result.place}: {warning}" for warning in warnings]
        except Refusal as refusal:
            with suppress(Refusal):
                groups = groups or self._groups_of(owner_of(decode(raw, GroupOwner)), result)
            if groups:
                groups.refuse(result, refusal)
            else:
                self.refuse_unnamed(result, refusal)

    def _groups_of(self, owner: Owner, result: EntryResult) -> _FacilityGroups:
        if not (owner.id or owner.name):
            problem = "it names no facility; give managingEntity an identifier"
            raise ApplicationError(problem, Code.REQUIRED_FIELD_MISSING)
        groups = self._by_facility.setdefault(
            owner.id or Owner("", owner.name.casefold(), ""), _FacilityGroups(owner)
        )
        if not groups.owner.name:
            groups.owner = owner
        groups.entry_results.append(result)
        return groups

    def _facility(self, groups: _FacilityGroups) -> Facility:
        context = self.context
        if not groups.errors and len(groups.counts) < groups.expected:
            context.warn(f"only {len(groups.counts)} of its {groups.expected} Groups are here")
        facility, groups.site = assemble(groups.owner, groups.counts, context)
        return facility
