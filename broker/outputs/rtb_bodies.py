"""Turns a list of facility ids into message bodies, once for all who are owed the same."""

from typing import NamedTuple

from broker.core.commit.changes import CurrentStatus, ReceivedReport, by_source
from broker.core.delivery.state import Ids
from broker.core.facilities.current import Facilities
from broker.formats.hl7v2 import charsets
from broker.formats.hl7v2.z08.rows import opening_rows
from broker.formats.hl7v2.z08.rtb import qak_counts
from broker.model import Report, mixing
from broker.model.scope import Scope

_CACHE_BYTES = 64 * 2**20
UNLIMITED = 2**62


class Budget(NamedTuple):
    """The most that one body may hold, and the character set that it is written in."""

    size: int
    facilities: int = UNLIMITED
    lines: int = UNLIMITED
    charset: str = ""
    relay: bool = False


class Part(NamedTuple):
    body: bytes
    facilities: int
    qak: tuple[bytes, ...]
    is_ascii: bool
    ids: Ids  # Of the whole push. Held, so that its identity stays a safe cache key.


class Composer:
    def __init__(self, facilities: Facilities, broker: Report) -> None:
        self._facilities = facilities
        self._broker = broker
        self._selections: dict[tuple[Scope, int | None, bool], Ids] = {}
        self._parts: dict[tuple[Scope, int, int, Budget], Part] = {}
        self._openings: dict[ReceivedReport, bytes] = {}
        self._leaving: dict[str, bytes] = {}
        self._cached = 0

    def forget(self) -> None:
        """Call whenever a facility changes."""
        self._selections.clear()
        self._parts.clear()
        self._openings.clear()
        self._leaving.clear()
        self._cached = 0

    def select(self, scope: Scope, cursor: int | None, full: bool) -> Ids:
        key = (scope, cursor, full)
        if (ids := self._selections.get(key)) is None:
            ids = self._facilities.in_scope(scope) if full else ()
            changed = set(self._facilities.changed(scope, cursor)) if cursor is not None else None
            if changed and (extra := changed.difference(ids)):
                ids = tuple(sorted([*ids, *extra]))
            self._spend(8 * len(ids))
            self._selections[key] = ids
        return ids

    def part(self, scope: Scope, ids: Ids, position: int, budget: Budget) -> Part:
        key = (scope, id(ids), position, budget)
        if (part := self._parts.get(key)) is None:
            part = self._compose(scope, ids, position, budget)
            self._spend(len(part.body))
            self._parts[key] = part
        return part

    def _spend(self, size: int) -> None:
        if self._cached > _CACHE_BYTES:
            self.forget()
        self._cached += size + 256

    def _compose(self, scope: Scope, ids: Ids, position: int, budget: Budget) -> Part:
        if not ids:
            return Part(b"", 0, qak_counts(0, 0, 0), True, ids)
        entries, blocks = self._fill(scope, ids, position, budget)
        # The opening depends on who shares the message, so its exact size is known only now.
        # A facility is never split: one that is too large alone goes alone.
        while True:
            opening = self._opening(entries, budget.relay)
            is_ascii = opening.isascii() and all(entry.is_ascii for entry in entries)
            blocks[0] = _encoded(opening, budget.charset)
            size, lines = sum(map(len, blocks)), sum(_lines(block, budget) for block in blocks)
            if (size <= budget.size and lines <= budget.lines) or len(entries) == 1:
                break
            while (size > budget.size or lines > budget.lines) and len(entries) > 1:
                entries.pop()
                rows = blocks.pop()
                size, lines = size - len(rows), lines - _lines(rows, budget)
        count = len(entries)
        qak = qak_counts(len(ids), count, len(ids) - position - count)
        return Part(b"".join(blocks), count, qak, is_ascii, ids)

    def _fill(
        self, scope: Scope, ids: Ids, position: int, budget: Budget
    ) -> tuple[list[CurrentStatus], list[bytes]]:
        """The facilities that fit, and their rows, after a place for the opening."""
        latest = self._facilities.entries
        entries: list[CurrentStatus] = []
        blocks = [b""]
        sources: set[int] = set()
        size = lines = 0
        for index in range(position, min(position + budget.facilities, len(ids))):
            entry = latest[ids[index]]
            rows = self._rows(entry, scope)
            if not entry.is_ascii:
                rows = _encoded(rows, budget.charset)
            size, lines = size + len(rows), lines + _lines(rows, budget)
            if entry.source.id not in sources:
                sources.add(entry.source.id)
                size += len(remarks.text) if (remarks := entry.source.header.remarks) else 0
            if entries and (size > budget.size or lines > budget.lines):
                break
            entries.append(entry)
            blocks.append(rows)
        return entries, blocks

    def _rows(self, entry: CurrentStatus, scope: Scope) -> bytes:
        # Only a facility that has had other traits can have left a scope.
        if not entry.former or scope.matches(entry.id, entry.filter_values):
            return entry.rows
        if entry.id not in self._leaving:
            self._leaving[entry.id] = entry.leaving_rows()
        return self._leaving[entry.id]

    def _opening(self, entries: list[CurrentStatus], relay: bool) -> bytes:
        groups = by_source(entries)
        if relay:
            return opening_rows(mixing.for_a_broker(groups, self._broker)).encode()
        if len(groups) > 1:
            return opening_rows(mixing.mixed((h for h, _ in groups), self._broker)).encode()
        source = entries[0].source
        if source not in self._openings:
            self._openings[source] = opening_rows(source.header).encode()
        return self._openings[source]


def _lines(rows: bytes, budget: Budget) -> int:
    return 0 if budget.lines == UNLIMITED else rows.count(b"\r")


def _encoded(rows: bytes, charset: str) -> bytes:
    return charsets.encode(rows.decode(), charset) if charset else rows
