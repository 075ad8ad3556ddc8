"""What a cell shows, by the rules that the three formats share."""

import operator
import re
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field
from datetime import datetime, time, timedelta
from typing import IO, NamedTuple

from lxml import etree
from openpyxl.styles.numbers import is_date_format, is_timedelta_format
from openpyxl.utils.datetime import MAC_EPOCH, WINDOWS_EPOCH, from_excel

from broker.formats.table.workbook import MAX_CELLS, UNKNOWN

Cell = str | float | None  # None is a formula that was never worked out.
IsWanted = Callable[[str, bool], bool]  # By a sheet's name, and whether it is hidden.
Range = tuple[int, int, int, int]  # Top, left, bottom and right.

_RAISED = str.maketrans("0123456789", "⁰¹²³⁴⁵⁶⁷⁸⁹")
_SECTION = re.compile(r'((?:"[^"]*"|\\.|[^;])*);')
_CONDITION = re.compile(r"\[([<>=]{1,2})(-?[0-9]+(?:\.[0-9]+)?)\]")
_LITERAL = re.compile(r'"([^"]*)"|\\(.)|\[[^\]]*\]|[_*].')
_COMPARE = {"<": operator.lt, "<=": operator.le, "=": operator.eq}
_COMPARE |= {">": operator.gt, ">=": operator.ge, "<>": operator.ne}


class Locked(Exception):
    """The workbook has a password."""


@dataclass
class VisibleSheet:
    """Rows and columns count from 0."""

    rows: list[list[Cell]] = field(default_factory=list)
    width: int = 0
    merged: list[Range] = field(default_factory=list)
    hidden_rows: list[int] = field(default_factory=list)  # By hand, and not by a filter.
    hidden_columns: list[tuple[int, int]] = field(default_factory=list)  # First and last.

    def put(self, row: int, column: int, cell: Cell) -> None:
        if cell == "":
            return
        if column >= self.width or row >= len(self.rows):
            self.width = max(self.width, column + 1)
            if self.width * max(len(self.rows), row + 1) > MAX_CELLS:
                raise MemoryError
            self.rows += [[] for _ in range(row + 1 - len(self.rows))]
        cells = self.rows[row]
        if column == len(cells):
            cells.append(cell)
        else:
            cells += [""] * (column + 1 - len(cells))
            cells[column] = cell


class Font(NamedTuple):
    is_struck: bool = False
    is_raised: bool = False  # Or lowered.


def rich_text(runs: Iterable[tuple[str, Font]]) -> str:
    """A raised digit stays apart from the number before it, and what is struck out is gone."""
    kept, has_struck = "", False
    for text, font in runs:
        if font.is_struck:
            has_struck = has_struck or bool(text.strip())
        else:
            kept += text.translate(_RAISED) if font.is_raised else text
    return UNKNOWN if has_struck and not kept.strip() else kept


def as_words(number: float, words: str) -> Cell:
    """For a format that shows no digit, such as "Closed" for 1. A dash or blank for 0 is 0."""
    if number == 0 and not any(map(str.isalpha, words)):
        return number
    return words


def as_percentage(number: float) -> str:
    return f"{number:.12g}%"


def as_time(moment: datetime | time | timedelta) -> str:
    if isinstance(moment, datetime):
        # Days are stored as fractions, so 08:40 may come back as 08:39:59.999.
        text = (moment + timedelta(milliseconds=500)).isoformat(timespec="seconds")
        return text.removesuffix("T00:00:00")
    return str(moment)


class NumberFormat:
    """Excel's, as far as it changes what a number means. Its rounding and padding do not."""

    def __init__(self, code: str, *, is_1904: bool) -> None:
        self._is_plain = code.lower() in ("", "general", "@")
        self._is_date, self._is_span = is_date_format(code), is_timedelta_format(code)
        self._epoch = MAC_EPOCH if is_1904 else WINDOWS_EPOCH
        # Unless they have conditions, the sections are for positive, negative and zero.
        sections = _SECTION.findall(f"{code[:255]};")[:3]
        usual = [(">" if len(sections) == 3 else ">=", "0"), ("<", "0")]
        self._sections = []
        for place, section in enumerate(sections):
            condition = _CONDITION.findall(section) or usual[place : len(sections) - 1]
            codes = _LITERAL.sub("", section)
            words = _LITERAL.sub(lambda literal: literal[1] or literal[2] or "", section)
            has_digits = bool(re.search("[0#?@]|general", codes, re.IGNORECASE))
            self._sections.append((condition[:1], codes, words, has_digits))

    def show(self, number: float) -> Cell:
        if self._is_plain:
            return number
        if self._is_date:
            try:
                return as_time(from_excel(number, self._epoch, self._is_span))
            except (OverflowError, ValueError):
                return UNKNOWN
        for condition, codes, words, has_digits in self._sections:
            if not all(_COMPARE[sign](number, float(bound)) for sign, bound in condition):
                continue
            if not has_digits:
                return as_words(number, words)
            if "%" in words:
                return as_percentage(number * 100 if "%" in codes else number)
            break
        return number


def elements(file: IO[bytes], *names: str) -> Iterator[tuple[str, etree._Element]]:
    """Each element of those names once it is whole. Each is then emptied, to save memory."""
    tags = [f"{{*}}{name}" for name in names]
    for _, element in etree.iterparse(file, tag=tags, resolve_entities=False, remove_comments=True):
        yield etree.QName(element).localname, element
        element.clear()
