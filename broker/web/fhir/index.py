"""Finds Groups and MeasureReports among the latest reports. It runs beside the event loop."""

import threading
from collections.abc import Callable, Sequence
from datetime import datetime
from typing import NamedTuple

from broker.formats.fhir.groups import writer
from broker.formats.fhir.groups.search import Candidate, Test
from broker.formats.fhir.groups.tallies import tallies
from broker.formats.fhir.measures.search import ReportListing
from broker.formats.fhir.measures.writer import current_report
from broker.formats.fhir.resources import Group
from broker.model.status import CurrentStatus


class Cursor(NamedTuple):
    """Where a page starts. It names a facility, so changes elsewhere do not shift the pages."""

    facility: str = ""
    position: int = 0

    def __str__(self) -> str:
        return f"{self.position}.{self.facility}"


class Page(NamedTuple):
    groups: list[Group]
    total: int
    next: Cursor | None


class GroupIndex:
    """Every page states the total, so each facility's tallies are kept until it changes."""

    def __init__(self) -> None:
        self._known: dict[str, tuple[int, list[Candidate]]] = {}
        self._lock = threading.Lock()  # Or several first searches would all do the same work.

    def page(
        self,
        statuses: Sequence[CurrentStatus],
        wanted: Test,
        start: Cursor,
        size: int,
        *,
        drill: bool,
    ) -> Page:
        """`statuses` are in order of id. A facility is split only if no page could hold it."""
        groups: list[Group] = []
        total, following = 0, None
        with self._lock:
            candidates = list(map(self._candidates, statuses))
        for status, own in zip(statuses, candidates, strict=True):
            found = [position for position, each in enumerate(own) if wanted(each)]
            total += len(found)
            if following or not size or status.id < start.facility:
                continue
            found = [position for position in found if (status.id, position) >= start]
            room = size - len(groups)
            if len(found) > room:
                if groups:  # The facility starts the next page, where it may fit whole.
                    room, following = 0, Cursor(status.id)
                else:
                    following = Cursor(status.id, found[room])
            if found := found[:room]:
                written = writer.current_groups(status, drill=drill)
                groups += [written[position] for position in found]
        return Page(groups, total, following)

    def _candidates(self, status: CurrentStatus) -> list[Candidate]:
        revision, found = self._known.get(status.id, (None, []))
        if revision != status.revision:
            facility = status.facility
            manager = writer.manager_id(facility)
            found = [
                Candidate(tally, manager, tally.as_of or status.as_of, status.id)
                for tally in tallies(facility)
            ]
            self._known[status.id] = status.revision, found
        return found


class ReportIndex:
    """Likewise, what a search looks at of each facility's MeasureReport."""

    def __init__(self) -> None:
        self._known: dict[str, tuple[int, ReportListing | None]] = {}
        self._lock = threading.Lock()

    def find(
        self, statuses: Sequence[CurrentStatus], wanted: Callable[[ReportListing], bool]
    ) -> list[CurrentStatus]:
        current = [status for status in statuses if not status.overdue]
        with self._lock:
            listings = list(map(self._listing, current))
        pairs = zip(current, listings, strict=True)
        return [status for status, listing in pairs if listing and wanted(listing)]

    def _listing(self, status: CurrentStatus) -> ReportListing | None:
        revision, listing = self._known.get(status.id, (None, None))
        if revision != status.revision:
            listing = None
            if report := current_report(status, drill=False):
                date = datetime.fromisoformat(report.date)
                listing = ReportListing(report.id, status.id, date, status.as_of)
            self._known[status.id] = status.revision, listing
        return listing
