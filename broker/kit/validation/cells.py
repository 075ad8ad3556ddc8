"""The cells of one RDT: types, code lists, and values that stand in the wrong column."""

from collections.abc import Iterator
from functools import cache

from broker.errors import quoted
from broker.formats.common import values
from broker.formats.common.profile import CODES, EACH, TABLES, Column, Table
from broker.formats.hl7v2.escapes import unescape
from broker.formats.hl7v2.z08.cells import FORMS
from broker.formats.hl7v2.z08.tables import Row, column_key
from broker.kit.validation.findings import Violation
from broker.kit.validation.segments import FieldFault, check_composite, check_text, components

_spelling = cache(values.spelling)
# Our own reader checks a DR as a whole, because hl7apy refuses some of its offsets.
_is_composite = cache(lambda datatype: datatype != "DR" and bool(components(datatype)))


@cache
def columns(label: str) -> dict[str, Column]:
    return {column_key(column.name): column for column in TABLES[label].columns}


def repeats(column: Column) -> bool:
    return column.repeats or EACH in column.path or column.form == "position"


def check_cells(row: Row, table: Table) -> Iterator[Violation]:
    if fault := row.fault:
        place = f"RDT-{len(row.layout.names) + 1}"
        yield Violation(
            "error", fault, "is a | too many, or not written as \\F\\?", row.line, place
        )
        return
    declared = {k: c for k, c in columns(table.label).items() if k in row.layout.positions}
    empty = {key: column for key, column in declared.items() if not row.cell(key)}
    for key, column in declared.items():
        for path, severity, problem, fix in _check_cell(row, key, column, empty):
            place = f"RDT-{row.layout.positions[key] + 1}{path}"
            yield Violation(severity, problem, fix, row.line, place, f"{table.label} {column.name}")


def check_offsets(row: Row, table: Table) -> Iterator[Violation]:
    """For a message whose MSH-7 has no offset, which would stand for any that a cell lacks."""
    for key, column in columns(table.label).items():
        if column.type in ("DTM", "DR") and _lacks_offset(row.cell(key), column):
            place, name = f"RDT-{row.layout.positions[key] + 1}", f"{table.label} {column.name}"
            problem = "it has no offset, so a receiver must guess its zone"
            yield Violation("warning", problem, "add one, here or in MSH-7", row.line, place, name)


def _lacks_offset(raw: str, column: Column) -> bool:
    try:
        value = FORMS[column.form].read(raw)
    except ValueError:
        return False  # It is empty, or `check_cells` says what is wrong with it.
    if column.type == "DR":
        return any(end.tzinfo is None for end in value.values())
    return value.tzinfo is None


def _check_cell(
    row: Row, key: str, column: Column, empty: dict[str, Column]
) -> Iterator[FieldFault]:
    if not (raw := row.cell(key)):
        # Not an error: an unknown value has to stay empty.
        if column.required:
            yield FieldFault(
                "", "warning", "it is required, and empty", "fill it in, if it is known"
            )
        return
    if key.endswith("-alttxt") and {key[:-7], f"{key[:-7]}-altlang"} <= empty.keys():
        problem = f"{quoted(raw)} is a translation with neither text nor language"
        yield FieldFault(
            "", "error", problem, _suggest_move(row, key, empty) or "fill those in, or move it"
        )
    elif column.type == "ST" and (
        move := _suggest_move(row, key, _skipped_columns(row, column, empty))
    ):
        yield FieldFault("", "error", f"{quoted(raw)} is in the wrong column", move)
    elif "~" in raw and not repeats(column) and column.type != "ST":
        yield FieldFault("", "error", f"{quoted(raw)} repeats", "send one value")
    else:
        repetitions = [raw]
        if repeats(column) and column.form != "position":
            repetitions = raw.split("~")
        for value in repetitions:
            try:
                FORMS[column.form].read(value)
            except ValueError as expected:
                fix = f"expected {expected}"
                if move := _suggest_move(row, key, empty):
                    fix += f", or {move}"
                yield FieldFault("", "error", f"it has {quoted(value)}", fix)
            else:
                if value:
                    yield from _check_value(value, column)


def _check_value(raw: str, column: Column) -> Iterator[FieldFault]:
    if _is_composite(column.type):
        yield from check_composite(raw, column.type)
    elif column.form == "position" and "~" not in raw:
        yield FieldFault(
            "", "warning", f"{quoted(raw)} is not of type NM", "part the numbers with ~"
        )
    elif column.type == "ST":
        yield from check_text(raw)
    if column.codes and (text := unescape(raw)) not in CODES[column.codes]:
        if code := _spelling(column.codes)(text):
            yield FieldFault("", "warning", f"{quoted(text)} is spelt otherwise", f"write {code}")
        else:
            listed = CODES[column.codes]
            fix = "agree it with each peer"
            if len(listed) < 9:
                fix = f"use one of {', '.join(listed)}"
            yield FieldFault(
                "", "warning", f"{quoted(text)} is not a listed {column.codes} code", fix
            )


def _skipped_columns(row: Row, column: Column, empty: dict[str, Column]) -> dict[str, Column]:
    """Required columns after the row's last value, of kinds that are easy to recognise."""
    if column.required or column.codes or column.path[-1] == "text":
        return {}  # A name or a remark may say anything.
    return {
        key: other
        for key, other in empty.items()
        if other.required
        and (other.codes or other.form == "position")
        and not any(row.cells[row.layout.positions[key] :])
    }


def _suggest_move(row: Row, key: str, candidates: dict[str, Column]) -> str:
    """Names the empty columns that the cell's value would fit, nearest first."""
    raw, positions = row.cell(key), row.layout.positions
    fitting = [other for other, column in candidates.items() if _fits(raw, column)]
    fitting.sort(key=lambda other: abs(positions[other] - positions[key]))
    places = [f"RDT-{positions[other] + 1} ({candidates[other].name})" for other in fitting[:2]]
    if not places:
        return ""
    return f"move it to {' or '.join(places)}"


def _fits(raw: str, column: Column) -> bool:
    if column.codes:
        return bool(_spelling(column.codes)(raw))
    if column.type not in ("NM", "DTM") and column.form != "flag":
        return False  # Anything fits text.
    try:
        FORMS[column.form].read(raw)
    except ValueError:
        return False
    return True
