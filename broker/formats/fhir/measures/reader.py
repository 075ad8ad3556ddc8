"""Reads MeasureReports as updates. A bad report refuses its facility alone.

No finding quotes a report or resource that is passed over, as it may be about a patient.
"""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from datetime import datetime
from functools import partial

from msgspec import Raw

from broker.errors import ApplicationError, Code, Refusal
from broker.formats.common.budget import Counted
from broker.formats.common.context import Options
from broker.formats.fhir.bundles import (
    BundleReader,
    EntryResult,
    FacilityEntries,
    ParsedBundle,
    note_drill,
)
from broker.formats.fhir.groups.codes import OVERDUE
from broker.formats.fhir.groups.counts import read_moment
from broker.formats.fhir.measures import codes
from broker.formats.fhir.measures.assembly import assemble
from broker.formats.fhir.measures.counts import (
    MeasureCount,
    is_of_beds,
    read_counts,
    relayed_update,
)
from broker.formats.fhir.measures.resources import MeasureReport, ResourceHeader
from broker.formats.fhir.measures.subjects import ResourceIndex, Subject
from broker.formats.fhir.resources import Bundle, check_is_unambiguous, decode, type_of
from broker.model import Facility, Report
from broker.rules import parts
from broker.rules.marks import NO_MARKS, Marks

_SUPPORTING = ("Location", "Organization", "Device", "Measure", "OperationOutcome")
# The parts that a SAFR report can state.
_SAFR_PARTS = frozenset(
    parts.of_service(each.counted.code, "beds")
    for each in codes.MEANINGS
    if each.loinc and each.counted.section == "services"
) | {"future_services"}


@dataclass
class _FacilityReports(FacilityEntries):
    """The MeasureReports of one facility."""

    subject: Subject
    # The subjects that have only their reporter's id.
    subjects: set[str] = field(default_factory=set)
    counts: list[MeasureCount] = field(default_factory=list)
    # Only a broker's copy has these.
    last_update: datetime | None = None
    tags: frozenset[str] = frozenset()


def parse_measures(pages: Sequence[Bundle], options: Options | None = None) -> ParsedBundle:
    reader = _MeasureReader(pages, options)
    for page in pages:
        reader.add(page)
    return reader.finish()


class _MeasureReader(BundleReader):
    def __init__(self, pages: Sequence[Bundle], options: Options | None) -> None:
        super().__init__(options)
        self.context.reading.is_update = True
        self._by_facility: dict[tuple[str, str], _FacilityReports] = {}
        self._index = ResourceIndex()
        for page in pages:
            self.context.budget.count(Counted.ENTRIES, len(page.entry))
            self._index.add(page)

    def add(self, bundle: Bundle) -> None:
        for resource, sent, result in self.entries(bundle):
            if result.method not in ("", "PUT", "POST"):
                self.skip(result, "its method is neither POST nor PUT")
                continue
            try:
                self._add_resource(resource, sent, result)
            except Refusal as refusal:
                self.refuse_unnamed(result, refusal)

    def finish(self) -> ParsedBundle:
        context, reading = self.context, self.context.reading
        if not (self._by_facility or reading.errors):
            problem = "; ".join(["the input holds no bed counts", *map(str, reading.warnings[:1])])
            raise ApplicationError(problem, Code.REQUIRED_FIELD_MISSING)
        facilities = []
        for reports in self._by_facility.values():
            if len(reports.subjects) > 1:
                problem = "its reporter has several subjects; give each subject an identifier"
                reports.errors.append((problem, Code.REQUIRED_FIELD_MISSING))
            facility = self.facility(reports, partial(self._facility, reports))
            if facility and reports.last_update:
                self._note_copy(facility, reports)
            facilities.append(facility)
        if facilities:
            reading.relayed = all(reports.last_update for reports in self._by_facility.values())
            context.add_report(Report(), facilities)
        return self.parsed

    def _add_resource(self, raw: Raw, sent: str, result: EntryResult) -> None:
        with suppress(Refusal):
            note_drill(decode(raw, ResourceHeader).meta, self.context.reading)
        kind = type_of(raw) if raw else ""
        if kind in _SUPPORTING:
            return
        if kind != "MeasureReport":
            self.skip(result, "it is not a MeasureReport, nor a place that one names")
            return
        report = decode(raw, MeasureReport)
        if self._index.is_about_people(report):
            self.skip(result, "it is about patients, and we take no patient data")
        elif not is_of_beds(report):
            problem = "it is a 'MeasureReport' of another measure, with no bed code that we know"
            self.skip(result, problem)
        else:
            self._add_report(report, raw, sent, result)

    def _add_report(self, report: MeasureReport, raw: Raw, sent: str, result: EntryResult) -> None:
        subject = self._index.subject_of(report)
        if not (subject.id or subject.name):
            problem = "it names no facility; give its subject an identifier"
            raise ApplicationError(problem, Code.REQUIRED_FIELD_MISSING)
        key = (subject.id, "") if subject.id else ("", subject.name.casefold())
        reports = self._by_facility.setdefault(key, _FacilityReports(subject))
        reports.entry_results.append(result)
        reports.subjects |= {subject.subject_key} - {""}
        warnings: list[str] = []
        try:
            check_is_unambiguous(raw)
            if text := relayed_update(report):
                reports.last_update = read_moment(text, self.context.options, warnings.append)
                tags = report.meta.tag if report.meta else ()
                reports.tags = frozenset(tag.code for tag in tags if tag.system == OVERDUE.system)
            reports.counts += read_counts(report, sent, self.context.options, warnings.append)
        except Refusal as refusal:
            reports.refuse(result, refusal)
        reports.warnings += [f"{result.place}: {warning}" for warning in warnings]

    def _facility(self, reports: _FacilityReports) -> Facility:
        context = self.context
        if not (reports.counts or reports.errors or reports.last_update):
            # An update that states nothing would still make the facility look fresh.
            context.error("it has only counts that give no free beds, such as an ED census")
        if reports.errors:  # The time of its other reports says nothing of the refused one.
            reports.counts.clear()
        return assemble(reports.subject, reports.counts, context, reports.last_update)

    def _note_copy(self, facility: Facility, reports: _FacilityReports) -> None:
        """A broker's report has its marks, and withdraws the counts that it leaves out."""
        reading, tags = self.context.reading, reports.tags
        reading.left_out[facility.id] = _SAFR_PARTS.difference(parts.split(facility))
        # A tag has no time, so a mark that needs one takes the facility's.
        marks = Marks(
            refused=reports.last_update if "newer-report-refused" in tags else None,
            restored=reports.last_update if "restored" in tags else None,
            left_scope="left-scope" in tags,
            retired="retired" in tags,
        )
        if marks != NO_MARKS:
            reading.marks[facility.id] = marks
        if OVERDUE.code in tags:
            reading.overdue.add(facility.id)
