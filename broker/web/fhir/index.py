"""Finds Groups or MeasureReports among the latest reports. It runs beside the event loop."""

import threading
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from datetime import datetime, tzinfo
from typing import Any, NamedTuple

from msgspec.structs import replace

from broker.formats.fhir.groups.search import (
    GROUP_MODIFIERS,
    GROUP_PARAMETERS,
    GroupListing,
    group_criteria,
)
from broker.formats.fhir.groups.summaries import summaries
from broker.formats.fhir.groups.writer import current_groups, manager_id
from broker.formats.fhir.measures.resources import MeasureReport
from broker.formats.fhir.measures.search import (
    REPORT_MODIFIERS,
    REPORT_PARAMETERS,
    ReportListing,
    report_criteria,
)
from broker.formats.fhir.measures.writer import latest_report
from broker.formats.fhir.resources import Group, Meta
from broker.rules.status import CurrentStatus

Predicate = Callable[[Any], bool]  # Whether a listing matches the search.


@dataclass(frozen=True)
class ResourceType:
    name: str
    parameters: frozenset[str]
    criteria: Callable[[Iterable[tuple[str, str]], tzinfo], Predicate]
    # A listing is as much of a resource as a search looks at, and is far quicker to make.
    listings: Callable[[CurrentStatus], Sequence[Any]]
    # It takes the status and whether this is a drill, and answers in the order of the listings.
    resources: Callable[[CurrentStatus, bool], Sequence[Group | MeasureReport]]


class Cursor(NamedTuple):
    """Where a page starts. It names a facility, so changes elsewhere do not shift the pages."""

    facility: str = ""
    position: int = 0

    @classmethod
    def of(cls, text: str) -> "Cursor":
        position, _, facility = text.partition(".")
        return cls(facility, int(position or 0))

    def __str__(self) -> str:
        return f"{self.position}.{self.facility}"


class Page(NamedTuple):
    resources: list[Group | MeasureReport]
    total: int
    next: Cursor | None


class Index:
    """Every page states the total, so each facility's listings are kept until it changes."""

    def __init__(self, kind: ResourceType, *, drill: bool) -> None:
        self._kind, self._drill = kind, drill
        self._cache: dict[str, tuple[int, Sequence[Any]]] = {}
        self._lock = threading.Lock()  # Or several first searches would all do the same work.

    def page(
        self, statuses: Sequence[CurrentStatus], wanted: Predicate, start: Cursor, size: int
    ) -> Page:
        """`statuses` are in order of id. A facility is split only if no page could hold it."""
        resources: list[Group | MeasureReport] = []
        total, next_page = 0, None
        with self._lock:
            listings = list(map(self._listings, statuses))
        for status, own in zip(statuses, listings, strict=True):
            found = [position for position, each in enumerate(own) if wanted(each)]
            total += len(found)
            if next_page or not size or status.id < start.facility:
                continue
            found = [position for position in found if (status.id, position) >= start]
            room = size - len(resources)
            if len(found) > room:
                if resources:  # The facility starts the next page, where it may fit whole.
                    room, next_page = 0, Cursor(status.id)
                else:
                    next_page = Cursor(status.id, found[room])
            if found := found[:room]:
                written = self._kind.resources(status, self._drill)
                resources += [_as_served(written[position], status) for position in found]
        return Page(resources, total, next_page)

    def _listings(self, status: CurrentStatus) -> Sequence[Any]:
        revision, found = self._cache.get(status.id, (None, ()))
        if revision != status.revision:
            found = self._kind.listings(status)
            self._cache[status.id] = status.revision, found
        return found


def _last_updated(status: CurrentStatus) -> datetime:
    """When its resources last changed. The counts have their own times, which may be far older."""
    return status.changed or status.received


def _as_served(resource: Group | MeasureReport, status: CurrentStatus) -> Group | MeasureReport:
    meta = replace(resource.meta or Meta(), last_updated=_last_updated(status).isoformat())
    return replace(resource, meta=meta)


def _group_listings(status: CurrentStatus) -> list[GroupListing]:
    facility = status.facility
    manager = manager_id(facility)
    return [
        GroupListing(summary, manager, _last_updated(status), status.id)
        for summary in summaries(facility)
    ]


def _report_listings(status: CurrentStatus) -> list[ReportListing]:
    report = latest_report(status, drill=False)
    date = datetime.fromisoformat(report.date)
    has_counts = bool(report.group)
    return [ReportListing(report.id, status.id, date, _last_updated(status), has_counts)]


GROUPS = ResourceType(
    "Group",
    frozenset({*GROUP_PARAMETERS, *GROUP_MODIFIERS}),
    group_criteria,
    _group_listings,
    lambda status, drill: current_groups(status, drill=drill),
)
MEASURE_REPORTS = ResourceType(
    "MeasureReport",
    frozenset({*REPORT_PARAMETERS, *REPORT_MODIFIERS}),
    report_criteria,
    _report_listings,
    lambda status, drill: [latest_report(status, drill=drill)],
)
