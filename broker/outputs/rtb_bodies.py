"""The bodies of RTB pushes. Each facility is rendered once, and each body is shared by all."""

from typing import NamedTuple

from msgspec import Struct
from msgspec.structs import replace

from broker.core.delivery.outputs import Ids
from broker.core.facilities.current import Facilities
from broker.formats.common.mark_lines import mark_names
from broker.formats.hl7v2 import charsets
from broker.formats.hl7v2.z08.dispatch import zst
from broker.formats.hl7v2.z08.rows import facility_rows, opening_rows
from broker.formats.hl7v2.z08.rtb import qak_counts
from broker.model import Report
from broker.rules import mixing
from broker.rules.scope import Scope
from broker.rules.status import CurrentStatus, ReceivedReport, by_source
from broker.rules.views import View, in_view

_CACHE_BYTES = 64 * 2**20
_RENDERED_IN_A_TURN = 25  # Facilities, which take about as long as a slice of bulk pushes.
UNLIMITED = 2**62


class BodyLimits(NamedTuple):
    """The most that one body may hold, and the character set that it is written in."""

    size: int
    facilities: int = UNLIMITED
    lines: int = UNLIMITED
    charset: str = ""
    relay: bool = False


class Body(Struct, frozen=True, gc=False):
    data: bytes
    facilities: int
    qak: tuple[bytes, ...]
    is_ascii: bool
    ids: Ids  # Of the whole push. The cache key has its id(), which is unique while we hold it.


class _Rows(NamedTuple):
    """A facility's RDF and RDT segments, in UTF-8."""

    revision: int
    data: bytes
    is_ascii: bool


class _Selection(NamedTuple):
    """The facilities that fit in a body."""

    statuses: list[CurrentStatus]
    blocks: list[bytes]  # Their rows. The first block is left for the report's opening rows.
    first_non_ascii: int  # The position of the first whose rows are not ASCII.


class BodyRenderer:
    """For one view."""

    def __init__(self, facilities: Facilities, broker: Report, view: View) -> None:
        self._view = view
        self._facilities = facilities
        self._broker = broker
        self._rows: dict[str, _Rows] = {}
        self._renderings = 0
        self._revision = 0  # The caches below are cleared when any facility changes.
        self._bodies: dict[tuple[Scope, int, int, BodyLimits], Body] = {}
        self._openings: dict[ReceivedReport, bytes] = {}
        self._left_scope_rows: dict[str, _Rows] = {}
        self._cached_bytes = 0

    def prepare(self, scope: Scope, ids: Ids, position: int, limits: BodyLimits) -> bool:
        """Renders a few of the facilities that a body needs. Returns whether it is ready."""
        return self.body(scope, ids, position, limits, _RENDERED_IN_A_TURN) is not None

    def body(
        self, scope: Scope, ids: Ids, position: int, limits: BodyLimits, renderings: int = UNLIMITED
    ) -> Body | None:
        """None if more facilities than `renderings` need rendering. Those rendered are kept."""
        if self._revision != self._facilities.revision:
            self._clear_cache()
        key = (scope, id(ids), position, limits)
        if body := self._bodies.get(key):
            return body
        if self._cached_bytes > _CACHE_BYTES:
            self._clear_cache()
        selection = self._select(scope, ids, position, limits, renderings)
        if selection is None:
            return None
        body = self._bodies[key] = self._compose(ids, position, limits, selection)
        self._cached_bytes += len(body.data) + 256
        return body

    def _clear_cache(self) -> None:
        self._bodies.clear()
        self._openings.clear()
        self._left_scope_rows.clear()
        self._revision, self._cached_bytes = self._facilities.revision, 0

    def _compose(self, ids: Ids, position: int, limits: BodyLimits, selection: _Selection) -> Body:
        if not ids:
            return Body(b"", 0, qak_counts(0, 0, 0), True, ids)
        statuses, blocks, first_non_ascii = selection
        # The opening rows depend on the facilities in the message, so their size is known only now.
        # A facility is never split: one that is too large alone goes alone.
        while True:
            opening = self._opening(statuses, limits.relay)
            is_ascii = opening.isascii() and len(statuses) <= first_non_ascii
            blocks[0] = _encoded(opening, limits.charset)
            size, lines = sum(map(len, blocks)), 0
            if limits.lines != UNLIMITED:
                lines = sum(_lines(block, limits) for block in blocks)
            if (size <= limits.size and lines <= limits.lines) or len(statuses) == 1:
                break
            while (size > limits.size or lines > limits.lines) and len(statuses) > 1:
                statuses.pop()
                rows = blocks.pop()
                size, lines = size - len(rows), lines - _lines(rows, limits)
        count = len(statuses)
        qak = qak_counts(len(ids), count, len(ids) - position - count)
        return Body(b"".join(blocks), count, qak, is_ascii, ids)

    def _select(
        self, scope: Scope, ids: Ids, position: int, limits: BodyLimits, renderings: int
    ) -> _Selection | None:
        latest, enough = self._facilities.by_id, self._renderings + renderings
        statuses: list[CurrentStatus] = []
        blocks = [b""]
        sources: set[int] = set()
        size = lines = 0
        first_non_ascii, counts_lines = UNLIMITED, limits.lines != UNLIMITED
        for index in range(position, min(position + limits.facilities, len(ids))):
            if self._renderings == enough:
                return None
            status = latest[ids[index]]
            if scope.allows(ids[index]):
                _, rows, is_ascii = self._rows_of(ids[index], status, scope)
            else:
                status = status.withheld()
                rows = rendered(status, self._view).encode()
                is_ascii = rows.isascii()
            if not is_ascii:
                rows = _encoded(rows, limits.charset)
                first_non_ascii = min(first_non_ascii, len(statuses))
            size += len(rows)
            if counts_lines:
                lines += _lines(rows, limits)
            if status.source.id not in sources:
                sources.add(status.source.id)
                if remarks := status.source.header.remarks:
                    size += len(remarks.text)
            if statuses and (size > limits.size or lines > limits.lines):
                break
            statuses.append(status)
            blocks.append(rows)
        return _Selection(statuses, blocks, first_non_ascii)

    def _rows_of(self, id: str, status: CurrentStatus, scope: Scope) -> _Rows:
        # Only a facility whose filter values have changed can have left a scope.
        has_left = bool(status.former) and not scope.matches(id, status.filter_values)
        cache = self._left_scope_rows if has_left else self._rows
        rows = cache.get(id)
        if rows is None or rows.revision != status.revision:
            self._renderings += 1
            text = rendered(status, self._view, has_left=has_left)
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


def have_same_rows(one: CurrentStatus, other: CurrentStatus) -> bool:
    return rendered(one) == rendered(other)


def rendered(status: CurrentStatus, view: View = "stated", *, has_left: bool = False) -> str:
    marks, header, overdue = status.marks, status.source.header, status.overdue
    if has_left and not marks.retired:
        marks = replace(marks, left_scope=True)
    if view == "stated":
        return facility_rows(status.facility, header, marks, overdue=overdue)
    names = mark_names(status.facility, marks, overdue=overdue)
    if has_left:
        status = status.having_left_scope(status.changed or status.received)
    rows = facility_rows(in_view(status, view), header, marks, overdue=overdue)
    return rows + zst(status.id, status.ambulances, names)


def _lines(rows: bytes, limits: BodyLimits) -> int:
    if limits.lines == UNLIMITED:
        return 0  # Counting takes time, and there is no limit on lines.
    return rows.count(b"\r")


def _encoded(rows: bytes, charset: str) -> bytes:
    return charsets.encode(rows.decode(), charset) if charset else rows
