"""The parameters of a MeasureReport search."""

from collections.abc import Callable, Iterable
from datetime import UTC, datetime, tzinfo
from typing import NamedTuple

from broker.formats.fhir.groups.codes import FACILITY_IDS
from broker.formats.fhir.measures import codes
from broker.formats.fhir.search import all_of, date_test


class ReportListing(NamedTuple):
    """As much of a report as a search looks at."""

    id: str
    facility: str
    date: datetime
    last_updated: datetime
    has_counts: bool


Test = Callable[[ReportListing], bool]


def _facility(text: str) -> Test:
    """We serve no Location or Organization, so the id in a reference is the facility's."""
    id = text.removeprefix(f"{FACILITY_IDS}|")
    id = id.removeprefix("Location/").removeprefix("Organization/")
    return lambda report: report.facility == id


def _measure(url: str) -> Test:
    return lambda _: url in (codes.MEASURE, codes.MEASURE.partition("|")[0])


# Each with its FHIR type, and what makes a test of one value.
REPORT_PARAMETERS: dict[str, tuple[str, Callable[[str], Test]]] = {
    "_id": ("token", lambda id: lambda report: report.id == id),
    "_lastUpdated": ("date", date_test("last_updated")),
    "date": ("date", date_test("date")),
    "measure": ("reference", _measure),
    "reporter": ("reference", _facility),
    "status": ("token", lambda status: lambda _: status == "complete"),
    "subject": ("reference", _facility),
}
REPORT_MODIFIERS = {"subject:identifier": _facility, "reporter:identifier": _facility}


def report_criteria(parameters: Iterable[tuple[str, str]], zone: tzinfo = UTC) -> Test:
    makers = {name: make for name, (_, make) in REPORT_PARAMETERS.items()} | REPORT_MODIFIERS
    makers["_lastUpdated"] = date_test("last_updated", zone)
    makers["date"] = date_test("date", zone)
    parameters = list(parameters)
    matches = all_of("MeasureReport", makers, parameters)
    if any(name == "_lastUpdated" and value for name, value in parameters):
        return matches  # A client that polls must be told that a report has lost its counts.
    return lambda report: report.has_counts and matches(report)
