"""Reads the values of a table's rows. Each fault is an error that names the row and column."""

import re
from bisect import bisect_left
from collections.abc import Callable, Iterator
from datetime import datetime
from fractions import Fraction
from typing import TypeVar

from broker.errors import ApplicationError, Code, quoted
from broker.formats.common import plausible, values
from broker.formats.common.context import Context
from broker.formats.table import numbers
from broker.formats.table.grid import Grid, GridRow
from broker.formats.table.mapping import AGES, CODES_OF, ColumnSource, folded
from broker.formats.table.times import TimeReader
from broker.rules.words import loosely, means_closed, means_unknown

T = TypeVar("T")
MAX_TEXT = 2000
_MISSING = {"-", "--", "\u2013", "\u2014", "?", "n/a", "na", "null", "nan"}
# Such as #REF! and #NAME?, in any language, and what a column that is too narrow shows.
_SHEET_ERROR = re.compile(r"#(?:[^\s!?]{2,20}[!?]|N/?[ABDV]|#+)|Err:5[0-9]{2}", re.IGNORECASE)
_FOOTNOTE_MARK = re.compile(r"(?<=[^⁰¹²³⁴-⁹])[⁰¹²³⁴-⁹]{1,2}$")
_TOTAL_WORD = r"(?:(?:grand |sub-? ?|sous-)?tota(?:ls?|ux|le|al)|summe|gesamt|statewide):?"
_TOTAL = re.compile(rf"{_TOTAL_WORD}(?: .*)?|.* {_TOTAL_WORD}", re.DOTALL)
_TOTAL_NAME = re.compile(rf"{_TOTAL_WORD}|sum|all(?: hospitals| facilities| sites)?")
_OK = dict.fromkeys(("open", "yes", "y", "true", "1", "normal"), "ok")
_OK |= dict.fromkeys(("no", "n", "false", "0", "down"), "not_ok")
_USUAL_WORDS = {"facility_status": _OK, "service_status": _OK, "ed_status": {"open": "normal"}}
_CLOSED = {"facility_status": "not_ok", "service_status": "not_ok", "ed_status": "closed"}


class RowReader:
    def __init__(self, grid: Grid, context: Context) -> None:
        self.mapping, self.context = grid.mapping, context
        self._grid = grid
        self._zone = self.mapping.timezone or context.options.timezone
        self._has_warned_of_zone = self.mapping.timezone is not None
        cells = (self.text(row, name) for row in grid.rows for name in ("updated", *AGES))
        self._times = TimeReader(self.mapping.date_format, self._zone, cells)

    def rows(self) -> Iterator[GridRow]:
        """The rows about a facility, without totals, footnotes and rows that the mapping skips."""
        key = "id" if "id" in self.mapping.fields else "name"
        for row in self._grid.rows:
            if self._is_skipped(row) and not row.fault:
                continue
            text = self.text(row, key)
            if not text and row.unreadable and self._has_error(row, key) and not row.has_one_cell:
                raise ApplicationError(f"row {row.number}, {row.unreadable}")
            if not text:
                self.warn(row, f"row {row.number} has no {key}, and is skipped")
            elif self._is_total(row, text):
                self.warn(row, f"row {row.number} is a total, and is skipped")
            elif row.has_one_cell and (
                row.fault or row.follows_gap or (key == "id" and " " in text)
            ):
                self.warn(row, f"row {row.number} is only a note, and is skipped")
            else:
                yield row

    def _is_total(self, row: GridRow, key: str) -> bool:
        """A facility with the id SUM or the name Total Care is not a total if it has both."""
        name = self.text(row, "name") or key
        return bool(_TOTAL.fullmatch(folded(key)) or _TOTAL_NAME.fullmatch(folded(name)))

    def _is_skipped(self, row: GridRow) -> bool:
        skip, only = self.mapping.skip, self.mapping.only
        if any(folded(row.cells[column]) in words for column, words in skip.items()):
            return True
        cells = ((row.cells[column], words) for column, words in only.items())
        return any(folded(cell) not in words and not is_error(cell) for cell, words in cells)

    def _has_error(self, row: GridRow, name: str) -> bool:
        source = self.mapping.fields.get(name)
        return source is not None and any(map(is_error, self.cells(row, source)))

    def check(self, row: GridRow) -> None:
        """Refuses a row that has a value nobody can see, or that could be taken for another."""
        if row.unreadable:
            self.context.error(f"row {row.number}, {row.unreadable}", row.number)
            return
        # Read as empty, these would give another id, the time of arrival, or a live report.
        sources = [self.mapping.fields.get(name) for name in ("id", "updated", "mode", *AGES)]
        sources += [ColumnSource((column,)) for column in (*self.mapping.skip, *self.mapping.only)]
        for source in filter(None, sources):
            if any(map(is_error, self.cells(row, source))):
                problem = f"{_named(source)} shows an error or is struck out; correct it"
                self.context.error(f"row {row.number}, {problem}", row.number)

    def cells(self, row: GridRow, source: ColumnSource) -> list[str]:
        """The source's cells, without footnote marks or the quoting that protects text in Excel."""
        if source.cell:
            return [without_footnote(self._grid.above[source.cell])]
        if not source.columns:
            return [source.value]
        cells = [_unguarded(row.cells[column]) for column in source.columns]
        if source is self.mapping.fields.get("remarks"):
            return cells  # In remarks, a superscript may be a unit such as m², and not a footnote.
        return list(map(without_footnote, cells))

    def is_missing(self, cell: str) -> bool:
        word = folded(cell)
        if not word or word in self.mapping.missing:
            return True
        return word in _MISSING or is_error(word) or means_unknown(word)

    def text(self, row: GridRow, name: str, between: str = " ") -> str:
        """Empty if the value is unknown, or is not mapped."""
        if name not in self.mapping.fields:
            return ""
        source = self.mapping.fields[name]
        # A word that the mapping lists is a real value, even if it is NA.
        return between.join(
            cell
            for cell in self.cells(row, source)
            if not self.is_missing(cell) or folded(cell) in source.words
        )

    def value(self, row: GridRow, name: str, read: Callable[[str], T]) -> T | None:
        if name not in self.mapping.fields:
            return None
        text = self.text(row, name, "-" if name == "id" else " ")
        if not text:
            return None
        try:
            return read(text)
        except ValueError as expected:
            self.refuse(row, self.mapping.fields[name], text, str(expected))
            return None

    def words(self, row: GridRow, name: str) -> str:
        return self.value(row, name, _within_limit) or ""

    def time(self, row: GridRow, name: str) -> datetime | None:
        time = self.value(row, name, self._time)
        if time is None or time.tzinfo:
            return time
        if not self._has_warned_of_zone:
            self._has_warned_of_zone = True
            self.context.warn(f"times that have no offset are read as {self._zone}")
        return values.in_zone(time, self._zone, self.context.options.arrived)

    def _time(self, text: str) -> datetime:
        # A workbook's date may come with a midnight of its own, before the column of times.
        return self._times.read(re.sub(r"T00:00:00 (?=[0-9])", " ", text))

    def count(
        self, row: GridRow, source: ColumnSource | None, limits: plausible.Range, what: str
    ) -> int | None:
        """The sum of its columns, which is unknown if any of them is."""
        if source is None:
            return None
        counts = []
        for place, cell in enumerate(self.cells(row, source)):
            column = ColumnSource(source.columns[place : place + 1])
            count = self._count(row, column, cell)
            # This comes before any subtraction, in which -999 occupied beds would become free ones.
            if count is not None and not limits.allows(count):
                found = f"{what} is {quoted(cell, 40)}, which cannot be a real count"
                self.warn(row, f"{found}; it is read as unknown ({_named(column)})")
                count = None
            counts.append(count)
        if None in counts:
            return None
        return sum(filter(None, counts))

    def _count(self, row: GridRow, source: ColumnSource, cell: str) -> int | None:
        if self.is_missing(cell):
            return None
        try:
            count = numbers.count(cell, self.mapping.decimal, self._grid.separator)
        except ValueError as expected:
            self.refuse(row, source, cell, str(expected))
            return None
        if str(count) in self.mapping.missing:
            return None
        return count

    def percentage(self, row: GridRow, source: ColumnSource | None) -> Fraction | None:
        if source is None:
            return None
        (cell,) = self.cells(row, source)
        if self.is_missing(cell):
            return None
        try:
            percent = numbers.percentage(cell)
        except ValueError as expected:
            self.refuse(row, source, cell, str(expected))
            return None
        if 0 <= percent < 999:
            return percent
        self.warn(row, f"{_named(source)} cannot be a real percentage; it is read as unknown")
        return None

    def code(self, row: GridRow, name: str, source: ColumnSource | None) -> str:
        """What the sender's word stands for. Empty if it is unknown."""
        if source is None:
            return ""
        (cell,) = self.cells(row, source)
        code = source.words.get(folded(cell))
        # "Not available" may be listed as missing, and must then not pass for a closure.
        if code is None and self.is_missing(cell):
            return ""
        code = code or _usual_code(name, cell, source) or source.otherwise
        if not code:
            known = ", ".join(list(source.words)[:20] or CODES_OF[name])
            self.refuse(row, source, cell, f"one of {known}", Code.TABLE_VALUE_NOT_FOUND)
        if code == "unknown":
            return ""
        return code

    def differing(self, one: int, other: int, names: tuple[str, ...]) -> str:
        """The column of those `names`, or else of a [beds.CODE], in which two rows differ."""
        rows = self._grid.rows
        pair = [rows[bisect_left(rows, n, key=lambda row: row.number)] for n in (one, other)]
        sources = [self.mapping.fields.get(name, ColumnSource()) for name in names]
        sources += [source for beds in self.mapping.beds for source in beds.fields.values()]
        cells = {c: {folded(row.cells[c]) for row in pair} for s in sources for c in s.columns}
        differing = [column for column in cells if len(cells[column]) > 1]
        # An empty cell is the less likely cause, because it may only leave a value to the other.
        column = min(differing, key=lambda column: "" in cells[column], default="")
        return f"column {quoted(column)}" if column else "their values"

    def warn(self, row: GridRow, message: str) -> None:
        self.context.warn(message, row.number)

    def refuse(
        self,
        row: GridRow,
        source: ColumnSource,
        cell: str,
        expected: str,
        code: Code = Code.DATA_TYPE_ERROR,
    ) -> None:
        found = f"is {quoted(cell, 40)}"
        if row.fault:
            # The cell is not quoted, as it may have slid here from a column that is not mapped.
            found = "cannot be read"
        message = f"row {row.number}, {_named(source)} {found}; expected {expected}"
        self.context.error(message, row.number, code)


def is_error(cell: str) -> bool:
    return bool(_SHEET_ERROR.fullmatch(cell))


def _usual_code(name: str, cell: str, source: ColumnSource) -> str:
    word = loosely(folded(cell)).rstrip(".!")
    code = next((code for code in CODES_OF[name] if loosely(code) == word), "")
    if not code and means_closed(word):
        return _CLOSED.get(name, "")
    # Where the sender's words are listed, "yes" may answer "On diversion?".
    if not code and not source.words:
        return _USUAL_WORDS.get(name, {}).get(word, "")
    return code


def _named(source: ColumnSource) -> str:
    if not source.columns:
        return "the value for all rows"
    return f"column {' and '.join(map(quoted, source.columns))}"


def without_footnote(cell: str) -> str:
    return cell if cell.isascii() else _FOOTNOTE_MARK.sub("", cell).rstrip()


def _unguarded(cell: str) -> str:
    if cell.startswith('="') and cell.endswith('"'):
        return cell[2:-1].strip()
    if cell.startswith("'") and not cell[1:2].isalpha():
        return cell[1:].strip()
    return cell


def _within_limit(text: str) -> str:
    if len(text) > MAX_TEXT:
        raise ValueError(f"at most {MAX_TEXT} characters")
    return str(text)
