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
    said,
)
from broker.formats.fhir.groups.assembly import assemble
from broker.formats.fhir.groups.counts import Count, Label, Owner, owner_of, read_count
from broker.formats.fhir.groups.details import Site, clean
from broker.formats.fhir.resources import Bundle, Group, decode, type_of
from broker.model import Facility, Report, Text
from broker.rules.marks import NO_MARKS

COPY_REMARK = Text("Relayed over FHIR: counts and headline status only.")
_MAX_ID_LENGTH = 64  # Of a resource, in FHIR.


@dataclass
class _Pile(FacilityEntries):
    """The Groups of one facility."""

    owner: Owner
    counts: list[Count] = field(default_factory=list)
    site: Site = field(default_factory=Site)

    @property
    def expected(self) -> int:
        """How many Groups a broker said that it has; 0 when they are not all a broker's."""
        said = [count.snapshot.groups if count.snapshot else 0 for count in self.counts]
        return max(said) if said and all(said) else 0


def parse(
    pages: Iterable[Bundle], options: Options | None = None, *, is_batch: bool = False
) -> ParsedBundle:
    """A batch speaks only of the Groups in it, unless a broker says that it holds them all."""
    reader = _GroupReader(options)
    for page in pages:
        reader.add(page)
    return reader.finish(is_batch=is_batch)


class _GroupReader(BundleReader):
    def __init__(self, options: Options | None) -> None:
        super().__init__(options)
        self._piles: dict[str | Owner, _Pile] = {}

    def add(self, bundle: Bundle) -> None:
        self.context.budget.count(Counted.ENTRIES, len(bundle.entry))
        for resource, sent, result in self.entries(bundle):
            if result.method in ("", "PUT", "POST"):
                self._add_resource(resource, sent, result)
            elif result.method != "DELETE":
                self.skip(result, f"its method is {quoted(result.method)}, not PUT")

    def finish(self, *, is_batch: bool) -> ParsedBundle:
        parsed, reading = self.parsed, self.context.reading
        if not (self._piles or reading.errors) and any(
            result.problem for result in parsed.entry_results
        ):
            problem = f"the input holds no Group of beds or devices; {reading.warnings[0]}"
            raise ApplicationError(problem, Code.REQUIRED_FIELD_MISSING)
        piles = self._piles.values()
        is_whole = bool(piles) and all(
            0 < pile.expected <= len(pile.entry_results) for pile in piles
        )
        reading.is_update = is_batch and not is_whole
        reports: dict[Report, list[Facility]] = {}
        for pile in piles:
            facility = self.facility(pile, partial(self._facility, pile))
            header = Report("", pile.site.reporter, remarks=COPY_REMARK if pile.expected else None)
            # A refused facility has its header too, so that what we hold of it can be marked.
            taken = reports.setdefault(header, [])
            if facility:
                taken.append(facility)
                if pile.expected and pile.site.marks != NO_MARKS:
                    reading.marks[facility.id] = pile.site.marks
                if pile.site.marks.left_scope or any(count.is_overdue for count in pile.counts):
                    reading.overdue.add(facility.id)
        reading.reports = [replace(h, facilities=tuple(found)) for h, found in reports.items()]
        senders = [header for header, found in reports.items() if found] or list(reports)
        reading.relayed = bool(senders) and all(h.remarks == COPY_REMARK for h in senders)
        return parsed

    def _add_resource(self, raw: Raw, sent: str, result: EntryResult) -> None:
        pile = None
        try:
            kind = type_of(raw) if raw else ""
            if kind == "OperationOutcome":
                self.context.warn(f"{result.place}: the sender says {said(raw)}")
            elif kind != "Group":
                self.skip(result, f"it is {quoted(kind or 'empty')}, not a Group")
            elif (group := decode(raw, Group)).type.strip().lower() not in ("device", ""):
                self.skip(result, f"its type is {quoted(group.type)}, not 'device'")
            else:
                note_drill(group.meta, self.context.reading)
                pile = self._pile(owner_of(group), result)
                warnings: list[str] = []
                options = self.context.options
                count = read_count(group, sent, options, warnings.append)
                count.group_id = clean(result.target or group.id).strip()[:_MAX_ID_LENGTH]
                pile.counts.append(count)
                pile.warnings += [f"{result.place}: {warning}" for warning in warnings]
        except Refusal as refusal:
            with suppress(Refusal):
                pile = pile or self._pile(owner_of(decode(raw, Label)), result)
            if pile:
                pile.refuse(result, refusal)
            else:
                self.refuse_unnamed(result, refusal)

    def _pile(self, owner: Owner, result: EntryResult) -> _Pile:
        if not (owner.id or owner.name):
            problem = "it names no facility; give managingEntity an identifier"
            raise ApplicationError(problem, Code.REQUIRED_FIELD_MISSING)
        pile = self._piles.setdefault(
            owner.id or Owner("", owner.name.casefold(), ""), _Pile(owner)
        )
        if not pile.owner.name:
            pile.owner = owner
        pile.entry_results.append(result)
        return pile

    def _facility(self, pile: _Pile) -> Facility:
        context = self.context
        if not pile.errors and len(pile.counts) < pile.expected:
            context.warn(f"only {len(pile.counts)} of its {pile.expected} Groups are here")
        facility, pile.site = assemble(pile.owner, pile.counts, context)
        return facility
