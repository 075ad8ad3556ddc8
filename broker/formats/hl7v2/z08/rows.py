"""Renders the model as RDF and RDT segments, by the tables in the profile."""

from collections.abc import Callable, Sequence
from functools import cache
from itertools import groupby
from typing import Any

from msgspec.structs import replace

from broker.formats.common.profile import EACH, FIRST, TABLES, Column
from broker.formats.hl7v2.escapes import escape
from broker.formats.hl7v2.z08.cells import FORMS, iso_639
from broker.formats.hl7v2.z08.folding import fold
from broker.model import Facility, Report, Text
from broker.rules.marks import NO_MARKS, Marks

Writer = Callable[[Any], str]


def facility_rows(
    facility: Facility, report: Report, marks: Marks = NO_MARKS, *, overdue: bool = False
) -> str:
    """A facility and all its tables. Each segment ends with CR."""
    folded = fold(
        replace(facility, period=facility.period or report.period), marks, overdue=overdue
    )
    segments: list[str] = []
    _table("Facility").write((folded,), segments)
    return "\r".join(segments) + "\r"


def opening_rows(report: Report) -> str:
    """The HAVE, Comment and OrganisationInformation tables that come before the facilities."""
    segments: list[str] = []
    _table("HAVE").write((replace(report, facilities=()),), segments)
    return "\r".join(segments) + "\r"


class _Table:
    def __init__(self, label: str) -> None:
        self.spec = spec = TABLES[label]
        self.rdf = spec.rdf
        self.start = f"RDT|{label}|"
        self.cells = _cells(spec.columns, 0)
        self.children = [(child, _table(child.table)) for child in spec.children]

    def write(self, rows: Sequence[Any], segments: list[str]) -> None:
        for number, row in enumerate(rows):
            if number == 0 or not self.spec.one_rdf:
                segments.append(self.rdf)
            segments.append((self.start + (self.cells(row) if row else "")).rstrip("|"))
            for child, table in self.children:
                held = getattr(row, child.attribute)
                if held or child.required:
                    table.write(held if child.repeats else _rows_of(held), segments)


_table = cache(_Table)


def _rows_of(value: Any) -> Sequence[Any]:
    if type(value) is Text:
        return (value, *(Text("", (translation,)) for translation in value.translations[1:]))
    return (value,)


def _cells(columns: Sequence[Column], depth: int) -> Writer:
    """Writes neighbouring columns from the value that their paths share up to `depth`.

    Most of a row is usually empty, so an absent value skips all the columns below it at once.
    """
    if len(columns[0].path) == depth:
        return _cell(columns[0])
    if columns[0].path[depth] in (FIRST, EACH):
        inner = _cells(columns, depth + 1)
        if columns[0].path[depth] == FIRST:
            return lambda items: inner(items[0])
        return lambda items: "~".join(map(inner, items)).rstrip("~")

    steps = []
    for (attr, *_), run in groupby(columns, lambda c: (c.path[depth], len(c.path) == depth + 1)):
        group = list(run)
        cells = _cells(group, depth + 1)
        if group[0].path[depth + 1 :] == ("text",):
            cells = _inline_text(cells)
        steps.append((attr, cells, "|" * (len(group) - 1)))

    def write(value: Any) -> str:
        cells = []
        for attr, inner, blank in steps:
            held = getattr(value, attr)
            cells.append(blank if held is None or not (held or held == 0) else inner(held))
        return "|".join(cells)

    return write


def _inline_text(write: Writer) -> Writer:
    """The three columns of a text and its first translation."""

    def cells(text: Text) -> str:
        if not text.translations:
            return escape(text.text) + "||"
        first = text.translations[0]
        # With neither text nor language beside it, a translation would look like a shifted cell.
        return write(text if text.text or iso_639(first.language) else Text(first.text))

    return cells


def _cell(column: Column) -> Writer:
    write = FORMS[column.form].write
    return (lambda items: "~".join(map(write, items)).rstrip("~")) if column.repeats else write
