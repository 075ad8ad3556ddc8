"""The parameters of a MeasureReport search."""

from collections.abc import Callable, Iterable
from datetime import UTC, datetime, tzinfo
from functools import partial
from typing import Any, NamedTuple

from broker.formats.fhir.groups.codes import FACILITY_IDS
from broker.formats.fhir.measures import codes
from broker.formats.fhir.search import all_of, date_matcher, search_params


class ReportListing(NamedTuple):
    """As much of a report as a search looks at."""

    id: str
    facility: str
    date: datetime
    last_updated: datetime
    has_counts: bool


Test = Callable[[ReportListing], bool]


def _date(text: str, zone: tzinfo = UTC) -> Test:
    matches = date_matcher(text, zone)
    return lambda report: matches(report.date)


def _updated(text: str, zone: tzinfo = UTC) -> Test:
    matches = date_matcher(text, zone)
    return lambda report: matches(report.last_updated)


def _facility(text: str) -> Test:
    """We serve no Location or Organization, so the id in a reference is the facility's."""
    id = text.removeprefix(f"{FACILITY_IDS}|")
    id = id.removeprefix("Location/").removeprefix("Organization/")
    return lambda report: report.facility == id


def _measure(url: str) -> Test:
    return lambda _: url in (codes.MEASURE, codes.MEASURE.partition("|")[0])


# Each with its FHIR type, and what makes a test of one value.
PARAMETERS: dict[str, tuple[str, Callable[[str], Test]]] = {
    "_id": ("token", lambda id: lambda report: report.id == id),
    "_lastUpdated": ("date", _updated),
    "date": ("date", _date),
    "measure": ("reference", _measure),
    "reporter": ("reference", _facility),
    "status": ("token", lambda status: lambda _: status == "complete"),
    "subject": ("reference", _facility),
}
MODIFIED = {"subject:identifier": _facility, "reporter:identifier": _facility}


def criteria(parameters: Iterable[tuple[str, str]], zone: tzinfo = UTC) -> Test:
    makers = {name: make for name, (_, make) in PARAMETERS.items()} | MODIFIED
    makers["_lastUpdated"] = partial(_updated, zone=zone)
    makers["date"] = partial(_date, zone=zone)
    parameters = list(parameters)
    matches = all_of("MeasureReport", makers, parameters)
    if any(name == "_lastUpdated" and value for name, value in parameters):
        return matches  # A client that polls must be told that a report has lost its counts.
    return lambda report: report.has_counts and matches(report)


def capability() -> dict[str, Any]:
    """Its entry in the CapabilityStatement."""
    return {
        "type": "MeasureReport",
        "documentation": "Reads US SAFR 1.0 and SANER 1.0, and writes SAFR. Not certified by NHSN.",
        "interaction": [{"code": code} for code in ("read", "search-type", "create", "update")],
        "searchParam": search_params(PARAMETERS),
    }
