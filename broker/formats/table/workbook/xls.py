"""XLS, through xlrd."""

import io
import struct
from collections.abc import Iterator
from itertools import pairwise

import xlrd

from broker.formats.table.workbook import UNKNOWN
from broker.formats.table.workbook.cells import (
    Cell,
    Font,
    IsWanted,
    Locked,
    NumberFormat,
    VisibleSheet,
    rich_text,
)

_FORMULA, _END, _FILTER_MODE, _CALCULATED_BY = 0x06, 0x0A, 0x9B, 0x1C1  # Kinds of record.
_NO_RESULT = (bytes(8), b"\x03\0\0\0\0\0\xff\xff")  # Zero, and empty text.


def sheets(data: bytes, is_wanted: IsWanted) -> Iterator[VisibleSheet]:
    if "EncryptedPackage".encode("utf-16-le") in data:  # An XLSX with a password looks like XLS.
        raise Locked
    options = {"formatting_info": True, "on_demand": True, "ragged_rows": True}
    try:
        book = xlrd.open_workbook(file_contents=data, logfile=io.StringIO(), **options)
    except xlrd.XLRDError as error:
        if "encrypted" in str(error):
            raise Locked from None
        raise
    return _Workbook(book).sheets(is_wanted)


class _Workbook:
    def __init__(self, book: xlrd.Book) -> None:
        self._book = book
        self._fonts = [Font(bool(f.struck_out), bool(f.escapement)) for f in book.font_list]
        self._formats = {
            key: NumberFormat(each.format_str or "", is_1904=bool(book.datemode))
            for key, each in book.format_map.items()
        }
        # A program that cannot calculate names no engine, and stores nothing or 0 for a formula.
        kinds = {kind for kind, _ in self._records(book.base)}
        self._is_uncalculated = _CALCULATED_BY not in kinds

    def sheets(self, is_wanted: IsWanted) -> Iterator[VisibleSheet]:
        for index in range(self._book.nsheets):
            source = self._book.sheet_by_index(index)
            if is_wanted(source.name, bool(source.visibility)):
                yield self._sheet(source, self._book._sh_abs_posn[index])
            self._book.unload_sheet(index)

    def _records(self, start: int) -> Iterator[tuple[int, int]]:
        """The kind and place of each, because xlrd does not tell of formulas and filters."""
        kind = None
        while kind != _END:
            kind, length = struct.unpack_from("<HH", self._book.mem, start)
            yield kind, start + 4
            start += 4 + length

    def _sheet(self, source: xlrd.sheet.Sheet, start: int) -> VisibleSheet:
        sheet, is_filtered = VisibleSheet(), False
        for row in range(source.nrows):
            for column in range(source.row_len(row)):
                sheet.put(row, column, self._shown(source, row, column))
        for kind, place in self._records(start):
            is_filtered = is_filtered or kind == _FILTER_MODE
            if kind == _FORMULA and self._is_uncalculated:
                row, column, result = struct.unpack_from("<HH2x8s", self._book.mem, place)
                if result in _NO_RESULT:
                    sheet.put(row, column, None)
        filtered = self._filter_range(source) if is_filtered else range(0)
        rows, columns = source.rowinfo_map.items(), source.colinfo_map.items()
        sheet.hidden_rows = [n for n, row in rows if row.hidden and n not in filtered]
        sheet.hidden_columns = [(n, n) for n, column in columns if column.hidden]
        sheet.merged = [
            (top, left, below - 1, beyond - 1) for top, below, left, beyond in source.merged_cells
        ]
        return sheet

    def _filter_range(self, source: xlrd.sheet.Sheet) -> range:
        if name := self._book.name_and_scope_map.get(("_filterdatabase", source.number)):
            return range(*name.area2d()[1:3])
        return range(source.nrows)

    def _shown(self, source: xlrd.sheet.Sheet, row: int, column: int) -> Cell:
        kind, value = source.cell_type(row, column), source.cell_value(row, column)
        if value == "":
            return ""
        style = self._book.xf_list[source.cell_xf_index(row, column)]
        if changes := source.rich_text_runlist_map.get((row, column)):
            starts = pairwise([(0, style.font_index), *changes, (len(value), 0)])
            return rich_text((value[a:b], self._fonts[font]) for (a, font), (b, _) in starts)
        if kind == xlrd.XL_CELL_ERROR or self._fonts[style.font_index].is_struck:
            return UNKNOWN
        if kind == xlrd.XL_CELL_BOOLEAN:
            return str(bool(value)).lower()
        if kind == xlrd.XL_CELL_TEXT:
            return str(value)
        return self._formats.get(style.format_key, self._formats[0]).show(value)
