"""Writes docs/reference/virtual-tables.md: python scripts/virtual_tables.py

The columns and their meanings come from the profile, their places in HAVE from the XML reader's
own description, and the examples from the rows that the tests expect of a full report.
"""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

from broker.formats.common.profile import (
    CODES,
    EACH,
    FIRST,
    LABEL_COLUMN,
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
_OPENING = """# Virtual tables

An RTB^Z09 carries a HAVE report as rows of these tables. An RDF segment names a table's columns,
and an RDT holds one row. `scripts/virtual_tables.py` writes this page from `profiles/z08.toml`.

- A message opens with a HAVE row. Each row is followed by the rows that belong to it, as listed
  above its table. Facilities come in order of id.
- Each row has an RDF of its own, unless its table says otherwise.
- An empty field is unknown, and empty fields at the end of a row are left off. A column that the
  standard requires is empty too, if the hospital did not report it.
- "In HAVE" is the path in HAVE 2.0 XML, from the element that the row stands for.
  [HAVE dialects](dialects.md) says how older reports map to it.
- The examples are from `tests/data/full-report.xml`, where it has the value. Odd spellings are
  the standard's own.
"""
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


def _type(column: Column) -> str:
    words = [column.type]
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
        return f"{link} (any number)"
    return f"{link} (optional)"


def _section(table: Table, element: str, shape: Shape) -> Iterator[str]:
    yield from (f"## {table.label}", "", f"{table.meaning} A row stands for `{element}`.")
    if table.one_rdf:
        yield "Its rows share one RDF."
    if table.children:
        yield from ("", f"Followed by: {', '.join(map(_child, table.children))}.")
    yield from ("", "| Position | Name | Type | Meaning | In HAVE | Example |", "| --- " * 6 + "|")
    yield f"| 1 | `{LABEL_COLUMN}` | ST | The table's name | None | `{table.label}` |"
    for position, column in enumerate(table.columns, 2):
        about = f"{_type(column)} | {_meaning(column)} | {_in_have(shape, column)}"
        yield f"| {position} | `{column.name}` | {about} | {_example(table.label, position)} |"
    yield ""


def page() -> str:
    elements = {label: (name, shape) for label, name, shape in _elements("HAVE", "HAVE", _REPORT)}
    lines = [_OPENING]
    for table in TABLES.values():
        lines += _section(table, *elements[table.label])
    lines += ["## Codes", "", "| List | Codes |", "| --- | --- |"]
    for name, codes in CODES.items():
        lines.append(f"| {name} | {', '.join(f'`{code}`' for code in codes)} |")
    return "\n".join(lines) + "\n"


if __name__ == "__main__":
    PAGE.write_text(page(), encoding="utf-8")
