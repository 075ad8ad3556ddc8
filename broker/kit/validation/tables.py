"""The RDF and RDT segments of an RTB^Z09, checked against the profile's tables and grammar."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from difflib import get_close_matches

from msgspec.structs import replace

from broker.errors import quoted
from broker.formats.common.profile import LABEL_COLUMN, TABLES, Table
from broker.formats.hl7v2.er7 import Message
from broker.formats.hl7v2.header import sender_zone
from broker.formats.hl7v2.z08.tables import Layout, Row, column_key, rows
from broker.kit.validation.cells import check_cells, check_offsets, columns
from broker.kit.validation.findings import Violation

# The profile has two tables where B.2.1.3 has one repeating group, so either may come first.
_SAME_RANK = {"Pediatric": "Adult"}


@dataclass
class _ParentRow:
    """A row whose child rows may still follow."""

    table: Table
    line: int
    facility: str
    seen: list[str] = field(default_factory=list)

    def rank(self, label: str) -> int | None:
        labels = [child.table for child in self.table.children]
        if label not in labels:
            return None
        return labels.index(_SAME_RANK.get(label, label))

    def close(self) -> Iterator[Violation]:
        for child in self.table.children:
            if child.required and child.table not in self.seen:
                problem = f"the {self.table.label} row has no {child.table} row after it"
                fix = "add one, if only with its label"
                yield Violation("error", problem, fix, self.line, "RDT", facility=self.facility)


def check_tables(message: Message) -> Iterator[Violation]:
    rdf_lines = iter(_rdf_of_each_row(message))
    checked: set[tuple[str, tuple[str, ...], tuple[str, ...], str]] = set()
    parents: list[_ParentRow] = []
    facility, in_unknown_table = "", False
    has_zone = sender_zone(message) is not None
    for row in rows(message):
        rdf_line, layout = next(rdf_lines), row.layout
        if row.table is TABLES["Facility"]:
            facility = row.cell("id")
        if (key := (row.label, layout.names, layout.types, layout.fault)) not in checked:
            checked.add(key)
            yield from _check_rdf(row, rdf_line or row.line)
        if row.table is None:
            in_unknown_table = True
            continue
        # An unknown table may bring comments and extensions of its own.
        in_unknown_table &= row.table.label in ("Comment", "Extension", "Parameter", "Value")
        if not in_unknown_table:
            yield from _check_nesting(row, row.table, parents, facility)
        if not layout.fault:
            yield from (replace(f, facility=facility) for f in check_cells(row, row.table))
            if not has_zone:
                yield from (replace(f, facility=facility) for f in check_offsets(row, row.table))
    for parent in parents:
        yield from parent.close()
    for rdf, following in zip(message.segments, [*message.segments[1:], None], strict=True):
        if rdf.name == "RDF" and not (following and following.name == "RDT"):
            fix = "add its row, or leave the table out; is the message cut short?"
            yield Violation("error", "no RDT follows it", fix, rdf.number, "RDF")


def _rdf_of_each_row(message: Message) -> Iterator[int]:
    line = 0
    for segment in message.segments:
        if segment.name == "RDF":
            line = segment.number
        elif segment.name == "RDT":
            yield line


def _check_nesting(
    row: Row, table: Table, parents: list[_ParentRow], facility: str
) -> Iterator[Violation]:
    """Attaches the row to the nearest parent that the grammar allows."""

    def misplaced(problem: str, fix: str) -> Violation:
        return Violation("error", problem, fix, row.line, "RDT-1", LABEL_COLUMN, facility)

    label = table.label
    if not parents:
        parents.append(_ParentRow(TABLES["HAVE"], row.line, ""))
        if label == "HAVE":
            return
        yield misplaced(f"the first row is {label}", "start with the HAVE row")
    if all(parent.rank(label) is None for parent in parents):
        owners = [t.label for t in TABLES.values() if any(c.table == label for c in t.children)]
        fix = "send only one"
        if owners:
            fix = f"put it after its {' or '.join(owners)} row"
        yield misplaced(f"a {label} row cannot stand here", fix)
        return
    while (rank := parents[-1].rank(label)) is None:
        yield from parents.pop().close()
    parent = parents[-1]
    child = next(child for child in parent.table.children if child.table == label)
    if label in parent.seen and not (child.repeats or table.one_rdf):
        yield misplaced(f"it is a second {label} row for one {parent.table.label}", "send only one")
    elif later := next((s for s in parent.seen if (parent.rank(s) or 0) > rank), None):
        yield misplaced(f"{label} comes after {later}", f"put it before the first {later} row")
    if label not in parent.seen:
        parent.seen.append(label)
    parents.append(_ParentRow(table, row.line, facility))


def _check_rdf(row: Row, line: int) -> Iterator[Violation]:
    table, layout = row.table, row.layout
    if layout.fault:
        fix = "name each column once, and give their number in RDF-1"
        if not layout.names:
            fix = "add the RDF"
        yield Violation("error", layout.fault, fix, line, "RDF")
    elif table is None:
        fix = _suggestion(row.label, list(TABLES)) or f"use one of {', '.join(TABLES)}"
        problem = f"the profile has no table {quoted(row.label)}, so its rows are ignored"
        yield Violation("warning", problem, fix, row.line, "RDT-1", LABEL_COLUMN)
    else:
        yield from (replace(f, line=line, place="RDF-2") for f in _check_columns(table, layout))


def _check_columns(table: Table, layout: Layout) -> Iterator[Violation]:
    known = columns(table.label)
    missing = [column for key, column in known.items() if key not in layout.positions]
    for key, position in layout.positions.items():
        name, kind = layout.names[position], layout.types[position]
        if column := known.get(key):
            if (column_key(name), kind) != (key, column.type):
                problem = f"it is declared as {quoted(f'{name}^{kind}')}"
                fix = f"write {column.name}^{column.type}"
                yield Violation("warning", problem, fix, column=column.name)
        elif key != column_key(LABEL_COLUMN):
            fix = _suggestion(name, [column.name for column in missing]) or "leave it out"
            problem = f"{table.label} has no such column, so its values are ignored"
            yield Violation("warning", problem, fix, column=name[:60])
    for column in missing:
        if column.required:
            fix = f"add {column.name}^{column.type}"
            yield Violation("error", f"{table.label} requires it", fix, column=column.name)
    positions = [layout.positions.get(key) for key in (column_key(LABEL_COLUMN), *known)]
    if positions != list(range(len(positions))):
        problem = f"the columns are not where {table.label} has them, and some peers go by position"
        yield Violation("warning", problem, f"declare all {len(positions)}, in the profile's order")


def _suggestion(name: str, names: list[str]) -> str:
    close = get_close_matches(name, names, 1)
    if not close:
        return ""
    return f"did you mean {close[0]}?"
