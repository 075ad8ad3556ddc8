"""Finds Groups among the latest reports. It runs beside the event loop."""

import threading
from collections.abc import Sequence
from typing import NamedTuple

from broker.formats.fhir.groups import writer
from broker.formats.fhir.groups.search import Candidate, Test
from broker.formats.fhir.groups.tallies import tallies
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
                reporter = status.source.header.organization
                written = writer.groups(
                    status.facility, reporter, drill=drill, overdue=status.overdue
                )
                groups += [written[position] for position in found]
        return Page(groups, total, following)

    def _candidates(self, status: CurrentStatus) -> list[Candidate]:
        revision, found = self._known.get(status.id, (None, []))
        if revision != status.revision:
            manager = writer.manager_id(status.facility)
            found = [
                Candidate(tally, manager, status.as_of, status.id)
                for tally in tallies(status.facility)
            ]
            self._known[status.id] = status.revision, found
        return found
