"""The bodies of RTB pushes. Each facility is rendered once, and each body is shared by all."""

from typing import NamedTuple

from msgspec.structs import replace

from broker.core.delivery.outputs import Ids
from broker.core.facilities.current import Facilities
from broker.formats.hl7v2 import charsets
from broker.formats.hl7v2.z08.rows import facility_rows, opening_rows
from broker.formats.hl7v2.z08.rtb import qak_counts
from broker.model import Report
from broker.rules import mixing
from broker.rules.scope import Scope
from broker.rules.status import CurrentStatus, ReceivedReport, by_source

_CACHE_BYTES = 64 * 2**20
_RENDERED_IN_A_TURN = 10  # Facilities, which take about as long as a slice of bulk pushes.
UNLIMITED = 2**62


class Budget(NamedTuple):
    """The most that one body may hold, and the character set that it is written in."""

    size: int
    facilities: int = UNLIMITED
    lines: int = UNLIMITED
    charset: str = ""
    relay: bool = False


class Body(NamedTuple):
    data: bytes
    facilities: int
    qak: tuple[bytes, ...]
    is_ascii: bool
    ids: Ids  # Of the whole push. Held, so that its identity stays a safe cache key.


class _Rows(NamedTuple):
    """A facility's RDF and RDT segments, in UTF-8."""

    revision: int
    data: bytes
    is_ascii: bool


class _Filled(NamedTuple):
    """The facilities that fit in a body."""

    statuses: list[CurrentStatus]
    blocks: list[bytes]  # Their rows, after a place for the opening.
    first_wide: int  # The position of the first whose rows are not ASCII.


class Composer:
    def __init__(self, facilities: Facilities, broker: Report) -> None:
        self._facilities = facilities
        self._broker = broker
        self._rows: dict[str, _Rows] = {}
        self._renderings = 0
        self._revision = 0  # What follows holds only until a facility changes.
        self._parts: dict[tuple[Scope, int, int, Budget], Body] = {}
        self._openings: dict[ReceivedReport, bytes] = {}
        self._leaving: dict[str, _Rows] = {}
        self._cached = 0

    def part(self, scope: Scope, ids: Ids, position: int, budget: Budget) -> Body:
        part = self._part(scope, ids, position, budget, UNLIMITED)
        assert part
        return part

    def prepare(self, scope: Scope, ids: Ids, position: int, budget: Budget) -> bool:
        """Renders a few of the facilities that a part needs. Returns whether it is ready."""
        return self._part(scope, ids, position, budget, _RENDERED_IN_A_TURN) is not None

    def _part(
        self, scope: Scope, ids: Ids, position: int, budget: Budget, renderings: int
    ) -> Body | None:
        """None if it takes more than so many renderings. Those that were made are kept."""
        if self._revision != self._facilities.revision:
            self._forget()
        key = (scope, id(ids), position, budget)
        if part := self._parts.get(key):
            return part
        if self._cached > _CACHE_BYTES:
            self._forget()
        filled = self._fill(scope, ids, position, budget, renderings)
        if filled is None:
            return None
        part = self._parts[key] = self._compose(ids, position, budget, filled)
        self._cached += len(part.data) + 256
        return part

    def _forget(self) -> None:
        self._parts.clear()
        self._openings.clear()
        self._leaving.clear()
        self._revision, self._cached = self._facilities.revision, 0

    def _compose(self, ids: Ids, position: int, budget: Budget, filled: _Filled) -> Body:
        if not ids:
            return Body(b"", 0, qak_counts(0, 0, 0), True, ids)
        statuses, blocks, first_wide = filled
        # The opening depends on who shares the message, so its exact size is known only now.
        # A facility is never split: one that is too large alone goes alone.
        while True:
            opening = self._opening(statuses, budget.relay)
            is_ascii = opening.isascii() and len(statuses) <= first_wide
            blocks[0] = _encoded(opening, budget.charset)
            size, lines = sum(map(len, blocks)), 0
            if budget.lines != UNLIMITED:
                lines = sum(_lines(block, budget) for block in blocks)
            if (size <= budget.size and lines <= budget.lines) or len(statuses) == 1:
                break
            while (size > budget.size or lines > budget.lines) and len(statuses) > 1:
                statuses.pop()
                rows = blocks.pop()
                size, lines = size - len(rows), lines - _lines(rows, budget)
        count = len(statuses)
        qak = qak_counts(len(ids), count, len(ids) - position - count)
        return Body(b"".join(blocks), count, qak, is_ascii, ids)

    def _fill(
        self, scope: Scope, ids: Ids, position: int, budget: Budget, renderings: int
    ) -> _Filled | None:
        latest, enough = self._facilities.by_id, self._renderings + renderings
        statuses: list[CurrentStatus] = []
        blocks = [b""]
        sources: set[int] = set()
        size = lines = 0
        first_wide, counts_lines = UNLIMITED, budget.lines != UNLIMITED
        for index in range(position, min(position + budget.facilities, len(ids))):
            if self._renderings == enough:
                return None
            status = latest[ids[index]]
            _, rows, is_ascii = self._rows_of(ids[index], status, scope)
            if not is_ascii:
                rows = _encoded(rows, budget.charset)
                first_wide = min(first_wide, len(statuses))
            size += len(rows)
            if counts_lines:
                lines += _lines(rows, budget)
            if status.source.id not in sources:
                sources.add(status.source.id)
                if remarks := status.source.header.remarks:
                    size += len(remarks.text)
            if statuses and (size > budget.size or lines > budget.lines):
                break
            statuses.append(status)
            blocks.append(rows)
        return _Filled(statuses, blocks, first_wide)

    def _rows_of(self, id: str, status: CurrentStatus, scope: Scope) -> _Rows:
        # Only a facility whose filter values have changed can have left a scope.
        has_left = bool(status.former) and not scope.matches(id, status.filter_values)
        cache = self._leaving if has_left else self._rows
        rows = cache.get(id)
        if rows is None or rows.revision != status.revision:
            self._renderings += 1
            text = _rendered(status, has_left=has_left)
            rows = cache[id] = _Rows(status.revision, text.encode(), text.isascii())
        return rows

    def _opening(self, statuses: list[CurrentStatus], relay: bool) -> bytes:
        source = statuses[0].source
        is_of_one_report = all(status.source is source for status in statuses)
        if is_of_one_report and source.header.organization and not relay:
            statuses = statuses[:1]  # The others would add nothing, and there may be thousands.
        groups = by_source(statuses, self._broker)
        if relay:
            return opening_rows(mixing.for_a_broker(groups, self._broker)).encode()
        if len(groups) > 1:
            return opening_rows(mixing.mixed((h for h, _ in groups), self._broker)).encode()
        if source not in self._openings:
            self._openings[source] = opening_rows(groups[0][0]).encode()
        return self._openings[source]


def look_alike(one: CurrentStatus, other: CurrentStatus) -> bool:
    return _rendered(one) == _rendered(other)


def _rendered(status: CurrentStatus, *, has_left: bool = False) -> str:
    marks = status.marks
    if has_left and not marks.retired:
        marks = replace(marks, left_scope=True)
    return facility_rows(status.facility, status.source.header, marks, overdue=status.overdue)


def _lines(rows: bytes, budget: Budget) -> int:
    if budget.lines == UNLIMITED:
        return 0  # Counting takes time, and nobody has asked.
    return rows.count(b"\r")


def _encoded(rows: bytes, charset: str) -> bytes:
    return charsets.encode(rows.decode(), charset) if charset else rows
