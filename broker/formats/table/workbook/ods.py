"""ODS, which stores the text that each cell shows beside its value.

odfpy holds a whole document as objects, which our limit on memory does not allow, so lxml walks it.
"""

import re
from collections.abc import Iterator
from datetime import datetime, timedelta
from functools import lru_cache
from zipfile import ZipFile

from lxml import etree

from broker.formats.table.workbook import UNKNOWN
from broker.formats.table.workbook.cells import (
    Cell,
    Font,
    IsWanted,
    Locked,
    VisibleSheet,
    as_percentage,
    as_time,
    as_words,
    elements,
    rich_text,
)

_STYLE, _TABLE, _TEXT = (
    f"{{urn:oasis:names:tc:opendocument:xmlns:{name}:1.0}}" for name in ("style", "table", "text")
)
_PARAGRAPH = f"{_TEXT}p"
_SPACES = {f"{_TEXT}s": " ", f"{_TEXT}tab": "\t", f"{_TEXT}line-break": "\n"}
_LINE_THROUGH = (f"{_STYLE}text-line-through-style", f"{_STYLE}text-line-through-type")
_DURATION = re.compile(r"PT([0-9]+)H([0-9]+)M([0-9.]+)S")
_DIGIT = re.compile(r"\d")


def sheets(archive: ZipFile, is_wanted: IsWanted) -> Iterator[VisibleSheet]:
    if b"encryption-data" in archive.read("META-INF/manifest.xml"):
        raise Locked
    return _Workbook().sheets(archive, is_wanted)


@lru_cache
def _local(name: str) -> str:
    return name.rpartition("}")[2]


class _Workbook:
    def __init__(self) -> None:
        self._fonts: dict[str | None, Font] = {}  # By the name of the style, if it is not plain.
        self._hiding: set[str | None] = set()  # The styles of hidden sheets.
        self._start_sheet()

    def _start_sheet(self) -> None:
        self._sheet, self._row, self._column = VisibleSheet(), 0, 0
        self._struck_columns: list[range] = []

    def sheets(self, archive: ZipFile, is_wanted: IsWanted) -> Iterator[VisibleSheet]:
        names = ("style", "table-column", "table-row", "table")
        for name, element in elements(archive.open("content.xml"), *names):
            if name == "style":
                self._read_style(element)
                continue
            table = element if name == "table" else next(element.iterancestors(f"{_TABLE}table"))
            is_hidden = table.get(f"{_TABLE}style-name") in self._hiding
            title = table.get(f"{_TABLE}name", "")
            if not is_wanted(title, is_hidden):
                continue
            if name == "table-column":
                self._read_column(element)
            elif name == "table-row":
                self._read_row(element)
            else:
                yield self._sheet
                self._start_sheet()

    def _read_style(self, style: etree._Element) -> None:
        name = style.get(f"{_STYLE}name")
        for each in style:
            if each.get(f"{_TABLE}display") == "false":
                self._hiding.add(name)
            position = each.get(f"{_STYLE}text-position", "0%").split()[0]
            is_struck = any(each.get(name, "none") != "none" for name in _LINE_THROUGH)
            if any(font := Font(is_struck, position not in ("0%", "0"))):
                self._fonts[name] = font

    def _font(self, style: str | None) -> Font:
        return self._fonts.get(style, Font())

    def _read_column(self, element: etree._Element) -> None:
        first = self._column
        self._column += int(element.get(f"{_TABLE}number-columns-repeated", 1))
        if element.get(f"{_TABLE}visibility") == "collapse":
            self._sheet.hidden_columns.append((first, self._column - 1))
        if self._font(element.get(f"{_TABLE}default-cell-style-name")).is_struck:
            self._struck_columns.append(range(first, self._column))

    def _read_row(self, element: etree._Element) -> None:
        sheet, top, left = self._sheet, self._row, 0
        self._row += int(element.get(f"{_TABLE}number-rows-repeated", 1))
        for cell in element.iterchildren(f"{_TABLE}table-cell", f"{_TABLE}covered-table-cell"):
            # Looking up a name that a cell lacks is slow, so they are all fetched at once.
            given = {_local(name): value for name, value in cell.items()}
            columns = range(left, left + int(given.get("number-columns-repeated", 1)))
            if "number-rows-spanned" in given or "number-columns-spanned" in given:
                down, across = (
                    int(given.get(f"number-{n}-spanned", 1)) for n in ("rows", "columns")
                )
                sheet.merged.append((top, left, top + down - 1, left + across - 1))
            left = columns.stop
            if (shown := self._shown(cell, given)) == "":
                continue
            for column in columns:
                is_struck = self._fonts and self._is_struck(given.get("style-name"), column)
                for row in range(top, self._row):
                    sheet.put(row, column, UNKNOWN if is_struck else shown)
        if element.get(f"{_TABLE}visibility") == "collapse":
            sheet.hidden_rows += range(top, min(self._row, len(sheet.rows)))

    def _is_struck(self, style: str | None, column: int) -> bool:
        if style is None:
            return any(column in columns for columns in self._struck_columns)
        return self._font(style).is_struck

    def _shown(self, cell: etree._Element, given: dict[str, str]) -> Cell:
        lines = [self._line(paragraph) for paragraph in cell if paragraph.tag == _PARAGRAPH]
        text, value = "\n".join(lines), given.get("value")
        kind = given.get("value-type")  # LibreOffice's own comes last, and can say "error".
        if kind == "error" or ("formula" in given and text.startswith(("#", "Err:"))):
            return UNKNOWN
        if "formula" in given and not lines and value in (None, "", "0", "0.0"):
            return given.get("string-value") or given.get("date-value")
        if kind == "date":
            return as_time(datetime.fromisoformat(given["date-value"]))
        if kind == "time" and (span := _DURATION.fullmatch(given["time-value"])):
            hours, minutes, seconds = map(float, span.groups())
            return as_time(timedelta(hours=hours, minutes=minutes, seconds=round(seconds)))
        if kind == "boolean":
            return given["boolean-value"].lower()
        if not value or kind == "string":
            return text if lines else given.get("string-value", "")
        if lines and not _DIGIT.search(text):
            return as_words(float(value), text)
        if kind == "percentage":
            return as_percentage(float(value) * 100)
        return text if "%" in text else float(value)

    def _line(self, paragraph: etree._Element) -> str:
        if len(paragraph) == 0:
            return paragraph.text or ""
        return rich_text(self._runs(paragraph, Font()))

    def _runs(self, element: etree._Element, font: Font) -> Iterator[tuple[str, Font]]:
        font = self._fonts.get(element.get(f"{_TEXT}style-name"), font)
        spaces = _SPACES.get(str(element.tag), "") * min(int(element.get(f"{_TEXT}c", 1)), 100)
        yield spaces + (element.text or ""), font
        for child in element:
            yield from self._runs(child, font)
            yield child.tail or "", font
