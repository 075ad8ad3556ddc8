"""Reads an RTB^Z09 back into the model, by the message's own RDFs and the profile's grammar.

A row that contradicts its RDF refuses its facility: shifted cells would be misread as other
values, which is worse than having none.
"""

import re
from bisect import bisect
from collections.abc import Iterable
from dataclasses import replace
from datetime import datetime
from functools import cache, partial
from typing import Any

import msgspec

from broker.errors import ApplicationError, Code, quoted
from broker.formats.common import values
from broker.formats.common.budget import Counted
from broker.formats.common.context import Context
from broker.formats.common.profile import EACH, FIRST, LABEL_COLUMN, TABLES, Child, Column, Table
from broker.formats.have import unread
from broker.formats.hl7v2.acks import read_ack
from broker.formats.hl7v2.er7 import Message
from broker.formats.hl7v2.header import sender_zone
from broker.formats.hl7v2.z08 import dispatch, folding
from broker.formats.hl7v2.z08.cells import FORMS
from broker.formats.hl7v2.z08.tables import COLUMN_ALIASES, Row, column_key, gaps, rows
from broker.model import Facility, Report
from broker.rules.marks import NO_MARKS

Node = dict[str, Any]
_COORDINATES = re.compile(r"-?[0-9.]+[ ~,]+-?[0-9.]+")
_SERVICE_TABLES = ("Service", "FutureService")
_MAX_WARNING = 2048  # The length of ERR-7.
_UNPLACED = "so it is unclear which rows are this facility's"


def read_rtb(message: Message, context: Context) -> set[str]:
    """Adds the message's report to the context. Returns the ids that it calls not current."""
    if message.first("MSA"):
        ack = read_ack(message)
        if not ack.accepted:
            raise ApplicationError(f"the RTB is a refusal, not a report: {ack.reason}")
        for warning in ack.warnings:
            context.warn(f"the publisher warns: {warning[:_MAX_WARNING]}")
    if dispatch.kind_of(message) == "FAILING":
        # Read as a report with no rows, it would pass for "nothing has changed".
        raise ApplicationError(f"the RTB says FAILING: {dispatch.FAILING}, so all is unknown")
    context.reading.relayed = True
    context.reading.relayed_by.add(message.msh.text(3))
    (opening, *facilities), services = _by_facility(message, context)
    qak = message.first("QAK")
    is_meant_empty = (qak and qak.text(2) == "NF") or message.first("ZSB")
    if is_meant_empty and not opening and not facilities:
        return set()
    reader = _Reader(message, context, services)
    starts = [group[0].line for group in facilities]
    for line, why in gaps(message):
        if before := bisect(starts, line):
            reader.structure_faults.setdefault(starts[before - 1], (line, f"{why}, {_UNPLACED}"))
        else:
            context.error(why, line, Code.SEGMENT_SEQUENCE_ERROR)
    if qak and (count := qak.text(5)) not in ("", str(len(facilities))):
        differs = f"QAK-5 is {quoted(count)}, with {len(facilities)} facilities"
        context.warn(differs, qak.number)
        if facilities and _is_cut_short(count, opening, facilities):
            why = f"{differs}: the message seems cut short, so its last facility may be incomplete"
            reader.structure_faults.setdefault(starts[-1], (qak.number, why))
    header = msgspec.convert(reader.tree("HAVE", opening), Report)
    read = [context.facility(partial(reader.facility, f), f[0].line) for f in facilities]
    context.add_report(header, read)
    return reader.overdue


def _by_facility(message: Message, context: Context) -> tuple[list[list[Row]], dict[int, int]]:
    """The opening rows and each facility's; and how many services some facilities have.

    Those are the facilities that have too many, by their first line. Only that row is kept.
    """
    groups: list[list[Row]] = [[]]
    services: dict[int, int] = {}
    count, most = 0, context.options.max_services
    for row in rows(message):
        if row.table is TABLES["Facility"]:
            groups.append([])
            count = 0
        elif row.table and row.table.label in _SERVICE_TABLES and len(groups) > 1:
            count += 1
        if count <= most:
            groups[-1].append(row)
        else:
            del groups[-1][1:]
            services[groups[-1][0].line] = count
    return groups, services


def _is_cut_short(count: str, opening: list[Row], facilities: list[list[Row]]) -> bool:
    if not re.fullmatch(r"\+?[0-9]+(\.0*)?", count):
        return False
    # Other publishers may count rows, with or without the opening ones.
    held = sum(map(len, facilities))
    return float(count) > len(facilities) and float(count) not in (held, held + len(opening))


class _Reader:
    def __init__(self, message: Message, context: Context, excess_services: dict[int, int]) -> None:
        self.context, self._excess_services = context, excess_services
        self.zone = sender_zone(message)
        self.overdue: set[str] = set()
        self.structure_faults: dict[int, tuple[int, str]] = {}  # By the line of the Facility row.
        self._unknown: dict[tuple[str, tuple[str, ...]], list[str]] = {}  # Columns, by layout.

    def facility(self, group: list[Row]) -> Facility:
        if fault := self.structure_faults.get(group[0].line):
            line, why = fault
            self.context.error(why, line, Code.SEGMENT_SEQUENCE_ERROR)
        self.context.allows_services(self._excess_services.get(group[0].line, 0), group[0].line)
        facility = msgspec.convert(self.tree("Facility", group), Facility)
        facility, marks, is_overdue = folding.unfold(facility)
        if is_overdue or marks.left_scope:
            self.overdue.add(facility.id)
        if marks != NO_MARKS:
            self.context.reading.marks[facility.id] = marks
        else:
            # In a batch, an earlier message may have marked it.
            self.context.reading.marks.pop(facility.id, None)
        return facility

    def tree(self, label: str, group: list[Row]) -> Node:
        """Attaches each row to the nearest earlier row that the profile allows as its parent."""
        root: Node = {}
        if group and group[0].table is TABLES[label]:
            root, group = self._values(group[0], TABLES[label]), group[1:]
        parents = [(TABLES[label], root)]
        unknown: Row | None = None
        for row in group:
            if row.table is None:
                self._skip(unknown := row)
                # Its comments and extensions go with it, not to the row before.
                parents[1:] = [(TABLES["Operation"], {})]
                continue
            while parents and not (child := _child(parents[-1][0], row.table)):
                parents.pop()
            if not parents or child is None:
                message = f"a {row.table.label} row cannot stand here"
                self.context.error(message, row.line, Code.SEGMENT_SEQUENCE_ERROR)
                break
            if unknown and len(parents) == 1 and label == "Facility":
                # The unknown table may have opened another facility.
                message = f"a {row.table.label} row follows the unknown table"
                message = f"{message} {quoted(unknown.label)}, {_UNPLACED}"
                self.context.error(message, row.line, Code.SEGMENT_SEQUENCE_ERROR)
                break
            node = self._values(row, row.table)
            self._attach(parents[-1][1], child, node, row)
            parents.append((row.table, node))
        return root

    def _skip(self, row: Row) -> None:
        if row.layout.fault:
            self.context.error(row.layout.fault, row.line)
        elif row.layout.has_facility_columns:
            message = f"the unknown table {quoted(row.label)} has a facility's columns, {_UNPLACED}"
            self.context.error(message, row.line, Code.SEGMENT_SEQUENCE_ERROR)
        elif name := next((n for n in row.layout.names if _is_status_cell(n, row)), None):
            message = f"the unknown table {quoted(row.label)} has {quoted(name)}"
            self.context.error(f"{message}, which cannot be read there", row.line)
        else:
            self.context.warn(f"unknown table {quoted(row.label)} is ignored", row.line)

    def _attach(self, parent: Node, child: Child, node: Node, row: Row) -> None:
        held = parent.get(child.attribute)
        if child.repeats:
            parent.setdefault(child.attribute, []).append(node)
        elif held is None:
            parent[child.attribute] = None if child.required and not node else node
        elif child.table == "Comment":
            held["text"] = "\n".join(filter(None, (held.get("text"), node.get("text"))))
            held.setdefault("translations", []).extend(node.get("translations", ()))
        else:
            message = f"there is a second {child.table} row"
            self.context.error(message, row.line, Code.SEGMENT_SEQUENCE_ERROR)

    def _values(self, row: Row, table: Table) -> Node:
        for name in self._check_layout(row, table):
            row = self._unknown_column(name, row, table)
        node: Node = {}
        for key, column in _columns(table.label).items():
            if not (raw := row.cell(key)):
                continue
            try:
                _check_place(row, key, column, raw)
                _put(node, column.path, self._value(column, raw, row))
            except ValueError as expected:
                message = f"{table.label} column {column.name} has {quoted(raw)}"
                self.context.error(f"{message}; expected {expected}", row.line)
        return node

    def _check_layout(self, row: Row, table: Table) -> list[str]:
        """Returns the names of the columns that the table does not have."""
        if fault := row.fault:
            self.context.error(f"{table.label}: {fault}", row.line)
            return []
        if (unknown := self._unknown.get((table.label, row.layout.names))) is None:
            known = {column_key(LABEL_COLUMN), *_columns(table.label)}
            unknown = [name for name in row.layout.names if column_key(name) not in known]
            self._unknown[table.label, row.layout.names] = unknown
            for name in unknown:
                alias_of = _aliased_column(name, row, table)
                outcome = (
                    f"read as {_columns(table.label)[alias_of].name}" if alias_of else "ignored"
                )
                self.context.warn(f"{table.label} column {quoted(name)} is {outcome}", row.line)
        return unknown

    def _unknown_column(self, name: str, row: Row, table: Table) -> Row:
        """Corrects a misnamed column of the row. An unknown status column refuses the facility."""
        key, positions = column_key(name), row.layout.positions
        if not row.cell(key):
            return row
        if alias_of := _aliased_column(name, row, table):
            layout = replace(row.layout, positions=positions | {alias_of: positions[key]})
            return replace(row, layout=layout)
        if key == "id" and positions.keys() <= {column_key(LABEL_COLUMN), *_columns("Facility")}:
            message = f"a {table.label} row has a facility's columns, {_UNPLACED}"
            self.context.error(message, row.line, Code.SEGMENT_SEQUENCE_ERROR)
        elif key in ("status", "traffic", "count") or _is_status_cell(name, row):
            message = f"{table.label} column {quoted(name)} has {quoted(row.cell(key))}"
            self.context.error(f"{message}, which cannot be read there", row.line)
        return row

    def _value(self, column: Column, raw: str, row: Row) -> Any:
        read = FORMS[column.form].read
        if column.repeats or EACH in column.path:
            self.context.budget.count(Counted.REPETITIONS, raw.count("~"))
            return [read(repetition) for repetition in raw.split("~")]
        value = read(raw)
        if column.codes:
            return self._code(column, value, row)
        if column.type == "DR":
            return {end: self._instant(moment, column, row) for end, moment in value.items()}
        return self._instant(value, column, row) if column.type == "DTM" else value

    def _code(self, column: Column, text: str, row: Row) -> str:
        code = values.spelling(column.codes)(text)
        if not code and column.codes != "service":
            message = f"column {column.name} has the unknown code {quoted(text)}; kept as it is"
            self.context.warn(message, row.line, Code.TABLE_VALUE_NOT_FOUND)
        return code or text

    def _instant(self, moment: datetime, column: Column, row: Row) -> datetime:
        if moment.tzinfo:
            return moment
        zone = self.zone or self.context.options.timezone
        if not self.zone:
            self.context.warn(f"column {column.name} has no offset; read as {zone}", row.line)
        return values.in_zone(moment, zone, self.context.options.arrived)


@cache
def _columns(label: str) -> dict[str, Column]:
    return {column_key(column.name): column for column in TABLES[label].columns}


def _aliased_column(name: str, row: Row, table: Table) -> str | None:
    key = COLUMN_ALIASES.get(column_key(name))
    return key if key in _columns(table.label) and key not in row.layout.positions else None


def _is_status_cell(name: str, row: Row) -> bool:
    """Whether the cell holds a status, count or time that we know by its column's name."""
    key = column_key(name)
    text = row.cell(key)
    if key == "traffic-status":
        return bool(text)
    return any(unread.is_status_value(part, text) for part in (key, re.split("[-_.]", key)[-1]))


def _child(parent: Table, table: Table) -> Child | None:
    return next((child for child in parent.children if child.table == table.label), None)


def _check_place(row: Row, key: str, column: Column, raw: str) -> None:
    """Catches values that fit their column's type but belong to another column."""
    if key.endswith("-alttxt"):
        base = key.removesuffix("-alttxt")
        if not row.cell(base) and not row.cell(f"{base}-altlang"):
            raise ValueError("a translation, beside its text and its language")
    elif row.table is TABLES["GeoLocation"] and column.type == "ST":
        is_unplaced = not row.cell("point-pos")
        if is_unplaced and _COORDINATES.fullmatch(raw):
            raise ValueError("a name; coordinates belong in Point-pos")


def _put(node: Node, path: Iterable[str], value: Any) -> None:
    attr, *rest = path
    if not rest:
        node[attr] = value
    elif rest[0] in (FIRST, EACH):
        items = node.setdefault(attr, [])
        for position, each in enumerate(value if rest[0] == EACH else [value]):
            if position == len(items):
                items.append({})
            _put(items[position], rest[1:], each)
    else:
        _put(node.setdefault(attr, {}), rest, value)
