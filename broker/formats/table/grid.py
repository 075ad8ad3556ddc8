"""Finds the header in any table file, and gives the rows below it with only the mapped cells.

A file sent by mistake may list patients, so no other cell leaves this module, even in an error.
"""

from bisect import bisect_left, bisect_right
from collections import Counter
from dataclasses import dataclass, field, replace
from difflib import get_close_matches
from itertools import product

from broker.errors import ApplicationError, Code, Malformed, quoted
from broker.formats.common.context import Context
from broker.formats.common.recognition import Format, format_of
from broker.formats.table import sheets
from broker.formats.table.mapping import (
    COUNTS,
    OF_FACILITY,
    OF_SERVICE,
    OWN,
    STATUSES,
    TRIAGE,
    ColumnSource,
    TableMapping,
    header_key,
)
from broker.formats.table.sheets import Sheet, Unreadable
from broker.formats.table.workbook import MAX_CELLS, UNKNOWN

HEADER_WITHIN = 100  # Rows.
MAX_COLUMNS = 2000
# Columns that our export has and the reader ignores.
_EXPORTED_ONLY = (header_key("overdue"), header_key("beds_state"))
_HIDDEN = Unreadable("hidden, so nobody sees what it says; show it or delete it")


class NoHeader(ApplicationError):
    """Nothing shows that the input is a table for us at all."""


class MissingColumn(ApplicationError):
    default_code = Code.REQUIRED_FIELD_MISSING


@dataclass(slots=True)
class GridRow:
    number: int  # As a spreadsheet shows it.
    cells: dict[str, str]  # By the mapping's name for the column.
    fault: str = ""  # Why its cells may not be under their headers.
    has_one_cell: bool = False  # It has text in one cell only, as a footnote does.
    follows_gap: bool = False
    unreadable: str = ""  # Which of its cells has a value that nobody can see, and why.


@dataclass
class Grid:
    mapping: TableMapping  # Of our own columns, only those that the file has.
    rows: list[GridRow]
    separator: str = ""
    above: dict[tuple[int, int], str] = field(default_factory=dict)  # Cells above the header.


@dataclass
class _HeaderRow:
    sheet: Sheet
    index: int  # Of its last row.
    cells: list[str]
    found: int  # How many of the mapping's columns it has.


def read_grid(data: bytes, mapping: TableMapping | None, context: Context) -> Grid:
    """Without a mapping, it looks for our own columns. Raises Refusal."""
    mapping = mapping or OWN
    if format_of(data) is Format.WORKBOOK:
        header = _in_workbook(data, mapping, context)
    else:
        header = _in_text(data, mapping, context)
    if mapping.is_own:
        mapping = _own_columns(header, context)
    mapping = _without_absent(header, mapping)
    places = _places(header, mapping)
    _unmerge(header, mapping, places)
    _hide_columns(header, mapping, places)
    rows = _rows(header, places, context)
    return Grid(mapping, rows, header.sheet.separator, _above(header, mapping))


def _in_workbook(data: bytes, mapping: TableMapping, context: Context) -> _HeaderRow:
    found = sheets.of_workbook(data, context.options.max_size, mapping.sheet)
    if not found and mapping.sheet:
        raise ApplicationError(f"the workbook has no sheet {quoted(mapping.sheet)}, or it is empty")
    headers = [_header(sheet, mapping) for sheet in found or [Sheet([])]]
    best = max(headers, key=lambda header: header.found)
    _check_header(best, mapping)
    candidates = [header for header in headers if header.found == best.found]
    if mapping.is_own:
        candidates = [header for header in headers if _is_own(header)]
    filled = [h for h in candidates if any(map(any, h.sheet.rows[h.index + 1 :]))]
    if len(filled) > 1:
        problem = f"{len(filled)} sheets have the columns"
        raise ApplicationError(f"{problem}; keep one, or name it with `sheet` in a mapping")
    return next(iter(filled), best)


def _in_text(data: bytes, mapping: TableMapping, context: Context) -> _HeaderRow:
    text, warning = sheets.decoded(data, context.options.charset, mapping.encoding)
    starts = (
        sheets.start_of_text(text, separator, HEADER_WITHIN)
        for separator in mapping.separator or sheets.SEPARATORS
    )
    best = max((_header(start, mapping) for start in starts), key=lambda header: header.found)
    _check_header(best, mapping)
    if warning:
        context.warn(warning)
    return replace(best, sheet=sheets.of_text(text, best.sheet.separator))


def _header(sheet: Sheet, mapping: TableMapping) -> _HeaderRow:
    """The first row with the most of the mapping's columns."""
    wanted = set(map(header_key, mapping.columns()))
    best = _HeaderRow(sheet, 0, [], -1)
    for index in range(mapping.header_rows - 1, min(len(sheet.rows), HEADER_WITHIN)):
        cells = _stacked(sheet.rows[index + 1 - mapping.header_rows : index + 1])
        found = len(wanted.intersection(map(header_key, cells)))
        if found > best.found:
            best = _HeaderRow(sheet, index, cells, found)
    return best


def _stacked(rows: list[list[str]]) -> list[str]:
    """A header of several rows as one. An upper heading spans the empty cells to its right."""
    if len(rows) == 1:
        return rows[0][:MAX_COLUMNS]
    cells = []
    spanning = [""] * len(rows)
    for column in range(min(max(map(len, rows)), MAX_COLUMNS)):
        own = ["".join(row[column : column + 1]) for row in rows]
        first = next((level for level, text in enumerate(own) if text), 0)
        spanning[first:] = own[first:]
        cells.append(" ".join(filter(None, spanning)))
    return cells


def _is_own(header: _HeaderRow) -> bool:
    return header.found >= 2 and bool({"id", "name"} & set(map(header_key, header.cells)))


def _check_header(header: _HeaderRow, mapping: TableMapping) -> None:
    if mapping.is_own:
        if _is_own(header):
            return
        raise NoHeader(
            "no row has our column headers; start from `have-broker template`, or give a mapping"
        )
    present = {header_key(cell): cell for cell in header.cells}
    wanted = {header_key(column): column for column in _without_absent(header, mapping).columns()}
    absent = [name for name in wanted if name not in present]
    if not absent:
        return
    # A row with none of the columns may be data, so we quote only a very close match from it.
    cutoff = 0.6 if header.found > 0 else 0.9
    others = [name for name in present if name not in wanted and len(name) <= 200]
    problems = []
    for name in absent[:5]:
        problem = f"there is no column {quoted(wanted[name], 120)}"
        if close := get_close_matches(name, others, 1, cutoff):
            problem += f" (the nearest is {quoted(present[close[0]], 120)})"
        problems.append(problem)
    raise MissingColumn("; ".join(problems))


def _without_absent(header: _HeaderRow, mapping: TableMapping) -> TableMapping:
    """The mapping without the values and services whose optional column is missing."""
    absent = mapping.optional.difference(map(header_key, header.cells))

    def is_there(source: ColumnSource) -> bool:
        return absent.isdisjoint(map(header_key, source.columns))

    fields = {name: source for name, source in mapping.fields.items() if is_there(source)}
    beds = tuple(each for each in mapping.beds if all(map(is_there, each.fields.values())))
    return replace(mapping, fields=fields, beds=beds)


def _own_columns(header: _HeaderRow, context: Context) -> TableMapping:
    names = {header_key(name): name for name in OWN.fields}
    present = list(map(header_key, header.cells))
    # Many tables have an occupancy of their own beside the counts, and it is no misspelling.
    absent = [key for key in names if key not in present and names[key] != "occupied_percent"]
    others = []
    for number, cell in enumerate(present, 1):
        if not cell or cell in names or cell in _EXPORTED_ONLY:
            continue
        # If a misspelt ed_status were ignored, it would hide a closure.
        if close := get_close_matches(cell[:200], absent, 1, 0.8):
            problem = f"the header of column {number} is not one of ours"
            raise ApplicationError(f"{problem}; did you mean {names[close[0]]}?")
        others.append(str(number))
    if others:
        message = f"columns that are not ours are passed over: number {', '.join(others[:20])}"
        context.warn(message, header.index + 1)
    fields = {name: ColumnSource((name,)) for key, name in names.items() if key in present}
    return replace(OWN, fields=fields)


def _places(header: _HeaderRow, mapping: TableMapping) -> dict[str, int]:
    present = list(map(header_key, header.cells))
    for column in mapping.columns():
        if present.count(header_key(column)) > 1:
            raise ApplicationError(f"row {header.index + 1}: two columns are {quoted(column)}")
    return {column: present.index(header_key(column)) for column in mapping.columns()}


def _unmerge(header: _HeaderRow, mapping: TableMapping, places: dict[str, int]) -> None:
    """A merged cell holds for each row that it spans, and for each status. Counts do not repeat."""

    def places_of(*names: str) -> set[int]:
        return {places[column] for column in mapping.columns_of(*names)}

    rows, mapped = header.sheet.rows, sorted(set(places.values()))
    keys, statuses = places_of("id", "name"), places_of(*STATUSES)
    counts, baselines = places_of(*COUNTS, *TRIAGE), places_of("baseline")
    room = 2 * MAX_CELLS
    for top, left, bottom, right in header.sheet.merged:
        if not header.index < top < len(rows):
            continue
        value = rows[top][left] if left < len(rows[top]) else ""
        columns = mapped[bisect_left(mapped, left) : bisect_right(mapped, right)]
        room -= (min(bottom + 1, len(rows)) - top) * (len(columns) + 1)
        if room < 0:
            raise Malformed("the workbook's merged cells overlap")
        # A row with no text of its own only makes the one above it taller.
        spanned = [row for row in rows[top : bottom + 1] if any(row)]
        for row, column in product(spanned, columns):
            row += [""] * (column + 1 - len(row))
            if row is rows[top] and column == left:
                # A baseline shared by two wards, minus one ward's patients, gives too many free
                # beds.
                if value and column in baselines and len(spanned) * len(columns) > 1:
                    row[column] = UNKNOWN
            elif left in keys and column != left:
                row[column] = ""  # It is a heading or a note across the table.
            elif column in counts:
                row[column] = value and UNKNOWN
            else:
                row[column] = value if column == left or column in statuses else ""


def _hide_columns(header: _HeaderRow, mapping: TableMapping, places: dict[str, int]) -> None:
    """An id is often hidden on purpose. A hidden count or status may be long out of date."""
    for place in {places[column] for column in mapping.columns_of(*OF_FACILITY, *OF_SERVICE)}:
        if any(first <= place <= last for first, last in header.sheet.hidden_columns):
            for row in header.sheet.rows[header.index + 1 :]:
                if row[place : place + 1] not in ([], [""], header.cells[place : place + 1]):
                    row[place] = _HIDDEN


def _rows(header: _HeaderRow, places: dict[str, int], context: Context) -> list[GridRow]:
    below = header.sheet.rows[header.index + 1 :]
    width = max((n for n, cell in enumerate(header.cells, 1) if cell), default=0)
    lengths = Counter(len(cells) for cells in below if sum(map(bool, cells)) > 1)
    usual = max(lengths, key=lambda length: (lengths[length], -length), default=0)
    rows: list[GridRow] = []
    follows_gap = False
    for number, cells in enumerate(below, header.index + 2):
        if not any(cells):
            follows_gap = bool(rows)
            continue
        if cells[:width] == header.sheet.rows[header.index][:width]:
            continue  # The header again, as on each page of a printout.
        if number - 1 in header.sheet.hidden_rows:
            context.warn(f"row {number} is hidden, and is skipped", number)
            continue
        mapped = {
            name: cells[place] if place < len(cells) else "" for name, place in places.items()
        }
        row = GridRow(number, mapped, "", sum(map(bool, cells)) == 1, follows_gap)
        for name, cell in mapped.items():
            if isinstance(cell, Unreadable):
                mapped[name] = UNKNOWN
                row.unreadable = row.unreadable or f"column {quoted(name)} is {cell}"
        is_long = len(cells) > len(header.cells) and (
            len(cells) != usual or any(cells[len(header.cells) :])
        )
        if header.sheet.separator and (len(cells) < width or is_long):
            row.fault = f"it has {len(cells)} cells, and the header has {width}"
        rows.append(row)
        follows_gap = follows_gap and row.has_one_cell
    return rows


def _above(header: _HeaderRow, mapping: TableMapping) -> dict[tuple[int, int], str]:
    found = {}
    for fields in (mapping.fields, *(beds.fields for beds in mapping.beds)):
        for name, source in fields.items():
            if source.cell is None:
                continue
            row, column = source.cell
            if row >= header.index:
                raise ApplicationError(f"the cell that gives {name} is not above the header")
            found[source.cell] = "".join(header.sheet.rows[row][column : column + 1])
            if found[source.cell] == sheets.UNCALCULATED:
                raise ApplicationError(f"the cell that gives {name} is {sheets.UNCALCULATED}")
    return found
