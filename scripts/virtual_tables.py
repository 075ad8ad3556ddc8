"""Writes docs/reference/virtual-tables.md: python scripts/virtual_tables.py

The columns and their meanings come from the profile, their places in HAVE from the XML reader's
own description, and the examples from the rows that the tests expect of a full report.
"""

from collections.abc import Iterator, Sequence
from itertools import takewhile
from pathlib import Path
from typing import Any

from broker.formats.common.profile import (
    CODES,
    EACH,
    FIRST,
    TABLES,
    Child,
    Column,
    Table,
)
from broker.formats.have import v2
from broker.formats.have.shapes import Field, Shape

ROOT = Path(__file__).parent.parent
PAGE = ROOT / "docs/reference/virtual-tables.md"
_EXAMPLES = ROOT / "tests/data/full-report.rows"
_REPORT = Shape(None, *v2.HEADER, Field("facility", "facilities", v2.FACILITY))
_FACILITY = TABLES["Facility"]
# Many tables have this same run of columns, so the page explains it once.
_STATUS = [column for column in _FACILITY.columns if column.path[0] == "status"]
_OPENING = """# Virtual tables

An RTB^Z09 carries a HAVE report as rows of these tables. An RDF segment names a table's columns,
and an RDT holds one row. `scripts/virtual_tables.py` writes this page from `profiles/z08.toml`.

- Each row is followed by the rows that belong to it. Of those, `?` marks one that is optional,
  and `*` one that may come any number of times. Facilities come in order of id.
- Position 1 is always `tableLabel`, the table's name.
- A **text** takes three positions: the text, its translation and that translation's language.
  The last two have the same name with `-alttxt` (ST) and `-altlang` (ID) after it.
- An empty field is unknown, even in a required column. Those at the end of a row are left off.
- "In HAVE" is the path in HAVE 2.0 XML, from the element that the row stands for. The examples
  are from `tests/data/full-report.xml`. Odd spellings are the standard's own.
"""
_HEADINGS = ("| Position | Name | Type | Meaning | In HAVE | Example |", "| --- " * 6 + "|")
# The XML reader keeps these in a way of its own, so its description does not name them.
_OTHER_PLACES = {("info", "other"): "OrganisationInfo/@*"}

Place = tuple[list[str], Any]  # The steps of an XML path, and the kind of what is there.


def _find(shape: Any, attribute: str) -> Place | None:
    """Where a shape keeps one attribute of the model. It may be inside a wrapper."""
    if not isinstance(shape, Shape):
        return None
    for field in shape.fields:
        if field.read_only:
            continue
        step = field.name.rpartition(":")[2]
        if field.names.startswith("@"):
            step = f"@{step}"
        if field.attr == attribute:
            return [step], field.kind
        if field.attr is None and (inner := _find(field.kind, attribute)):
            return [step, *inner[0]], inner[1]
    if shape.text and shape.text.attr == attribute:
        return [], None
    return None


def _in_have(shape: Shape, column: Column) -> str:
    if column.path in _OTHER_PLACES:
        return f"`{_OTHER_PLACES[column.path]}`"
    steps: list[str] = []
    for attribute in column.path:
        if attribute in (EACH, FIRST):
            continue
        place = _find(shape, attribute)
        if place is None:
            return "None"
        steps += place[0]
        shape = place[1]
    if not steps:
        return "Its text"
    return f"`{'/'.join(steps)}`"


def _elements(label: str, name: str, shape: Shape) -> Iterator[tuple[str, str, Shape]]:
    """Each table's label, with the name and shape of the element that a row stands for."""
    yield label, name, shape
    for child in TABLES[label].children:
        place = _find(shape, child.attribute)
        assert place, f"HAVE has no element for {child.table} in {label}"
        yield from _elements(child.table, "/".join(place[0]), place[1])


def _example(label: str, position: int) -> str:
    """The value in the first row that has one. A facility's rows are fuller than the opening's."""
    rows = _EXAMPLES.read_text("utf-8").splitlines()
    start = next(n for n, row in enumerate(rows) if row.startswith("RDT|Facility|"))
    for row in rows[start:] + rows[:start]:
        fields = row.split("|")
        if fields[:2] == ["RDT", label] and position < len(fields) and fields[position]:
            return f"`{fields[position]}`"
    return ""


def _is_translation(column: Column) -> bool:
    return column.name.endswith(("-alttxt", "-altlang"))


def _type(column: Column, width: int) -> str:
    words = [column.type]
    if width == 3:
        words = ["text"]
    if column.repeats:
        words.append("repeats")
    if column.required:
        words.append("required")
    return ", ".join(words)


def _meaning(column: Column) -> str:
    if column.codes:
        return f"{column.meaning} ([{column.codes}](#codes))"
    return column.meaning


def _child(child: Child) -> str:
    link = f"[{child.table}](#{child.table.lower()})"
    if child.required:
        return link
    if child.repeats:
        return f"{link}`*`"
    return f"{link}`?`"


def _explained(columns: Sequence[Column]) -> list[tuple[str, str]]:
    return [(column.name, column.meaning) for column in columns]


def _row(table: Table, shape: Shape, index: int, position: int) -> str:
    """The row of one column, which for a text stands for its translation's columns too."""
    column = table.columns[index]
    width = 1 + len(list(takewhile(_is_translation, table.columns[index + 1 :])))
    path = _in_have(shape, column).replace("/defaultText", "")
    about = f"{_type(column, width)} | {_meaning(column)} | {path}"
    return f"| {position} | `{column.name}` | {about} | {_example(table.label, index + 2)} |"


def _rows(table: Table, shape: Shape) -> Iterator[str]:
    index = 0
    while index < len(table.columns):
        position, size = index + 2, len(_STATUS)
        if _explained(table.columns[index : index + size]) == _explained(_STATUS):
            yield f"| {position}-{position + size - 1} | [Status](#the-status-columns) |"
            index += size
            continue
        if not _is_translation(table.columns[index]):
            yield _row(table, shape, index, position)
        index += 1


def _differences(table: Table, other: Table) -> list[int]:
    pairs = zip(_explained(table.columns), _explained(other.columns), strict=True)
    return [index for index, (ours, theirs) in enumerate(pairs) if ours != theirs]


def _earlier_twin(table: Table) -> Table | None:
    """An earlier table that has mostly the same columns, in the same places."""
    size = len(table.columns)
    for other in takewhile(lambda each: each is not table, TABLES.values()):
        if len(other.columns) == size and len(_differences(table, other)) < size / 2:
            return other
    return None


def _section(table: Table, element: str, shape: Shape) -> Iterator[str]:
    yield from (f"## {table.label}", "", f"{table.meaning} A row stands for `{element}`.")
    if table.one_rdf:
        yield "Its rows share one RDF."
    if table.children:
        yield f"Followed by: {', '.join(map(_child, table.children))}."
    rows = list(_rows(table, shape))
    if twin := _earlier_twin(table):
        own = [i for i in _differences(table, twin) if not _is_translation(table.columns[i])]
        rows = [_row(table, shape, index, index + 2) for index in own]
        ending = "."
        if rows:
            ending = ", but for these:"
        yield f"It has the columns of [{twin.label}](#{twin.label.lower()}){ending}"
    if rows:
        yield from ("", *_HEADINGS, *rows)
    yield ""


def _status_section(shape: Shape) -> Iterator[str]:
    yield from ("## The status columns", "", "Positions here count from the first of them.", "")
    yield from _HEADINGS
    for offset, column in enumerate(_STATUS):
        if not _is_translation(column):
            yield _row(_FACILITY, shape, _FACILITY.columns.index(column), offset + 1)
    yield ""


def page() -> str:
    elements = {label: (name, shape) for label, name, shape in _elements("HAVE", "HAVE", _REPORT)}
    lines = [_OPENING, *_status_section(v2.FACILITY)]
    for table in TABLES.values():
        lines += _section(table, *elements[table.label])
    lines += ["## Codes", "", "| List | Codes |", "| --- | --- |"]
    for name, codes in CODES.items():
        lines.append(f"| {name} | {', '.join(f'`{code}`' for code in codes)} |")
    return "\n".join(lines) + "\n"


if __name__ == "__main__":
    PAGE.write_text(page(), encoding="utf-8")
