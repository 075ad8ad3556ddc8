"""XLSX. openpyxl gives a formula or its result but never both, and is too slow for our limits.

So lxml walks the sheets, and openpyxl is asked only about number formats, dates and references.
"""

import posixpath
from collections.abc import Iterator
from functools import cache, lru_cache
from zipfile import ZipFile

from lxml import etree
from openpyxl.styles.numbers import BUILTIN_FORMATS
from openpyxl.utils.cell import column_index_from_string, range_boundaries
from openpyxl.utils.escape import unescape

from broker.formats.table.workbook import UNKNOWN
from broker.formats.table.workbook.cells import (
    Cell,
    Font,
    IsWanted,
    NumberFormat,
    Range,
    VisibleSheet,
    elements,
    rich_text,
)

_TRUE = ("1", "true")
_PARSER = etree.XMLParser(resolve_entities=False)
_Runs = list[tuple[str, Font | None]]  # A run with no font of its own has that of its cell.
_column = cache(column_index_from_string)


class Workbook:
    def __init__(self, archive: ZipFile) -> None:
        self._archive = archive
        self._members = {name.replace("\\", "/").lower(): name for name in archive.namelist()}
        (self._path,) = self._related("", "officeDocument").values()
        self._root = self._xml(self._path)
        # A program that cannot calculate stores 0 for each formula, and leaves the work to Excel.
        self._is_uncalculated = any(
            each.get("fullCalcOnLoad") in _TRUE or each.get("calcOnSave") in ("0", "false")
            for each in self._root.iter("{*}calcPr")
        )
        self._strings = [
            _runs(item)
            for path in self._related(self._path, "sharedStrings").values()
            for _, item in elements(archive.open(path), "si")
        ]
        self._styles = {str(number): style for number, style in enumerate(self._read_styles())}
        self._plain = (NumberFormat("", is_1904=False), Font())
        self._shown = lru_cache(4096)(self._show)  # Most values recur.

    def sheets(self, is_wanted: IsWanted) -> Iterator[VisibleSheet]:
        paths = self._related(self._path, "worksheet")
        for about in self._root.iterfind("{*}sheets/{*}sheet"):
            id = next(value for name, value in about.items() if name.endswith("}id"))
            is_hidden = about.get("state", "visible") != "visible"
            if id in paths and is_wanted(about.get("name", ""), is_hidden):
                yield self._sheet(paths[id])

    def _xml(self, path: str) -> etree._Element:
        return etree.fromstring(self._archive.read(path), _PARSER)

    def _related(self, path: str, kind: str) -> dict[str, str]:
        """The parts of that kind to which a part refers, by the id of the reference."""
        folder, name = posixpath.split(path.replace("\\", "/"))
        listing = self._members.get(posixpath.join(folder, "_rels", f"{name}.rels").lower())
        found = {}
        for each in self._xml(listing) if listing else ():
            target = posixpath.normpath(posixpath.join("/", folder, each.get("Target", "")))
            member = self._members.get(target.lstrip("/").lower())
            if member and each.get("Type", "").endswith(f"/{kind}"):
                found[each.get("Id", "")] = member
        return found

    def _read_styles(self) -> Iterator[tuple[NumberFormat, Font]]:
        is_1904 = any(each.get("date1904") in _TRUE for each in self._root.iter("{*}workbookPr"))
        for root in map(self._xml, self._related(self._path, "styles").values()):
            codes = dict(BUILTIN_FORMATS)
            for each in root.iterfind("{*}numFmts/{*}numFmt"):
                codes[int(each.get("numFmtId", 0))] = each.get("formatCode", "")
            formats = {id: NumberFormat(code, is_1904=is_1904) for id, code in codes.items()}
            fonts = dict(enumerate(map(_font, root.iterfind("{*}fonts/{*}font"))))
            for style in root.iterfind("{*}cellXfs/{*}xf"):
                form = formats.get(int(style.get("numFmtId", 0)), formats[0])
                yield form, fonts.get(int(style.get("fontId", 0)), Font())

    def _sheet(self, path: str) -> VisibleSheet:
        sheet, row = VisibleSheet(), -1
        hidden, filtered, pending = [], [], list[Range]()
        names = ("row", "col", "mergeCell", "autoFilter")
        for name, element in elements(self._archive.open(path), *names):
            if name == "row":
                row = int(element.get("r", row + 2)) - 1
                if _is_hidden(element, "ht"):
                    hidden.append(row)
                pending += self._read_row(element, sheet, row)
            elif name == "col" and _is_hidden(element, "width"):
                first, last = (int(element.get(end, 0)) - 1 for end in ("min", "max"))
                sheet.hidden_columns.append((first, last))
            elif name == "mergeCell":
                sheet.merged.append(_range(element))
            elif name == "autoFilter":
                filtered += _filtered(element)
        for table in map(self._xml, self._related(path, "table").values()):
            filtered += [rows for each in table.iter("{*}autoFilter") for rows in _filtered(each)]
        sheet.hidden_rows = [row for row in hidden if not any(row in rows for rows in filtered)]
        for top, left, bottom, right in pending:
            for row in range(top, bottom + 1):
                for column in range(left, right + 1):
                    sheet.put(row, column, None)
        return sheet

    def _read_row(self, element: etree._Element, sheet: VisibleSheet, row: int) -> Iterator[Range]:
        """Gives the ranges of array formulas with no result, whose other cells look like values."""
        column = 0
        for cell in element.iterchildren("{*}c"):
            reference = cell.get("r")
            column = _column(reference.rstrip("0123456789")) if reference else column + 1
            value, formula, kind = None, None, cell.get("t")
            for child in cell:
                tag = str(child.tag)
                if tag.endswith("}v"):
                    value = child.text or ""
                elif tag.endswith("}f"):
                    formula = child
                elif tag.endswith("}is"):
                    _, font = self._styles.get(cell.get("s", "0"), self._plain)
                    value, kind = _text(_runs(child), font), "inlineStr"
            if formula is not None and not self._is_result(value, kind):
                sheet.put(row, column - 1, None)
                if formula.get("t") == "array":
                    yield _range(formula)
            elif value:
                sheet.put(row, column - 1, self._shown(value, kind, cell.get("s", "0")))

    def _is_result(self, value: str | None, kind: str | None) -> bool:
        if self._is_uncalculated:
            return value not in (None, "", "0", "0.0")
        return bool(value) or (value == "" and kind == "str")

    def _show(self, value: str, kind: str | None, style: str) -> Cell:
        form, font = self._styles.get(style, self._plain)
        if kind == "s":
            return _text(self._strings[int(value)], font)
        if kind == "e" or (font.is_struck and kind != "inlineStr"):
            return UNKNOWN
        if kind is None or kind == "n":
            return form.show(float(value))
        if kind == "b":
            return str(value in _TRUE).lower()
        return value


def _is_hidden(element: etree._Element, size: str) -> bool:
    return element.get("hidden") in _TRUE or element.get(size) == "0"


def _range(element: etree._Element) -> Range:
    left, top, right, bottom = range_boundaries(element.get("ref", ""))
    return (top or 1) - 1, (left or 1) - 1, (bottom or 2**20) - 1, (right or 2**14) - 1


def _filtered(auto_filter: etree._Element) -> list[range]:
    """The rows that it may hide. Arrows with nothing chosen hide none."""
    if auto_filter.find("{*}filterColumn/*") is None or not auto_filter.get("ref"):
        return []
    top, _, bottom, _ = _range(auto_filter)
    return [range(top, bottom + 1)]


def _font(properties: etree._Element) -> Font:
    return Font(
        any(each.get("val", "1") in _TRUE for each in properties.iter("{*}strike")),
        any(each.get("val") != "baseline" for each in properties.iter("{*}vertAlign")),
    )


def _runs(item: etree._Element) -> _Runs:
    """Of a string's children, those that tell its pronunciation are left out."""
    runs: _Runs = []
    for child in item.iterchildren("{*}t", "{*}r"):
        if str(child.tag).endswith("}t"):
            runs.append((unescape(child.text or ""), None))
        else:
            own = child.find("{*}rPr")
            runs.append((unescape(child.findtext("{*}t", "")), None if own is None else _font(own)))
    return runs


def _text(runs: _Runs, font: Font) -> str:
    return rich_text((text, own or font) for text, own in runs)
