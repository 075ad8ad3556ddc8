"""Dates and times as people and spreadsheets write them. What is ambiguous is a ValueError."""

import re
from collections.abc import Iterable
from contextlib import suppress
from datetime import UTC, date, datetime, timedelta, tzinfo

from broker.formats.common import values
from broker.formats.table.mapping import folded

_EXPECTED = "a date and time, such as 2026-03-11 08:40"
_MONTHS = "january february march april may june july august september october november december"
_WEEKDAY = re.compile(r"^(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,? ")
_YEAR = r"(?P<year>[0-9]{4}|[0-9]{2})"
_DAY = r"(?P<day>[0-9]{1,2})(?:st|nd|rd|th|\.)?"
_NAME = r"(?P<month>[a-z]{3,9})\.?"
_REST = r"(?:(?:,? (?:at |- )?|t)(?P<rest>.+))?"
_NUMERIC = re.compile(rf"(?P<a>[0-9]{{1,2}})(?P<mark>[-/.]) ?(?P<b>[0-9]{{1,2}})\2 ?{_YEAR}{_REST}")
_UNMISTAKABLE = [
    re.compile(pattern + _REST)
    for pattern in (
        r"(?P<year>[0-9]{4})[-/.](?P<month>[0-9]{1,2})[-/.](?P<day>[0-9]{1,2})",
        r"(?P<year>[0-9]{4})(?P<month>[0-9]{2})(?P<day>[0-9]{2})",
        rf"{_DAY}[- /]?{_NAME},?[- /]?{_YEAR}",
        rf"{_NAME} {_DAY},? {_YEAR}",
    )
]
_CLOCK = re.compile(
    r"(?P<hour>[0-9]{1,2})(?:(?:[:.]| ?h ?)?(?P<minute>[0-9]{2})(?::(?P<second>[0-9]{2}))?)?"
    r"(?:[.,][0-9]+)? ?(?:(?P<half>[ap])\.? ?m\.?)? ?"
    r"(?P<zone>(?:utc|gmt)?[+-][0-9]{2}(?::?[0-9]{2})?|[a-z]{1,5})?"
)
_LABEL = re.compile(r"^[^0-9]*?(?:as of|updated?(?: on| at)?|:):? ")
_SERIAL_START = datetime.fromisoformat("1899-12-30")


class TimeReader:
    """Reads one table's times. A date such as 25/03 shows the order of day and month for all."""

    def __init__(self, form: str, zone: tzinfo, cells: Iterable[str]) -> None:
        self._form, self._zone = form, zone
        self._orders = _orders_in(cells)
        if "%d" in form and "%m" in form and not form.lower().startswith("%y"):
            self._orders = {"day" if form.index("%d") < form.index("%m") else "month"}

    def read(self, cell: str) -> datetime:
        """The time is naive if the cell has no offset. A date alone means that day's midnight."""
        if len(cell) > 100:
            raise ValueError(_EXPECTED)
        if self._form:
            with suppress(ValueError):
                time = datetime.strptime(cell, self._form)  # noqa: DTZ007 (the caller adds a zone)
                if 1900 <= time.year < 9999:
                    return time
        if re.fullmatch(r"1[0-9]{9}(?:[0-9]{3})?", cell):  # Unix time, in seconds or thousandths.
            return datetime.fromtimestamp(int(cell[:10]), UTC)
        with suppress(ValueError):
            return values.moment(cell)
        if re.fullmatch(r"[3-6][0-9]{4}(?:[.,][0-9]+)?", cell):  # A date that lost its format.
            seconds = round(float(cell.replace(",", ".")) * 86400)
            return _SERIAL_START + timedelta(seconds=seconds)
        day, rest = self._date(_bare(cell))
        return self._with_clock(day, rest or "0:00")

    def _date(self, text: str) -> tuple[date, str]:
        for pattern in _UNMISTAKABLE:
            if match := pattern.fullmatch(text):
                return _day(match["year"], _month(match["month"]), int(match["day"])), match["rest"]
        match = _NUMERIC.fullmatch(text)
        if not match:
            raise ValueError(_EXPECTED)
        first, second = int(match["a"]), int(match["b"])
        orders = self._orders
        if not orders and match["mark"] == ".":
            orders = {"day"}
        if len(orders) != 1 and first != second:
            raise ValueError(
                "a date whose day and month cannot be swapped; write it as 2026-03-11, "
                "or give `date_format` in a mapping"
            )
        if "day" in orders:
            return _day(match["year"], second, first), match["rest"]
        return _day(match["year"], first, second), match["rest"]

    def _with_clock(self, day: date, text: str) -> datetime:
        match = _CLOCK.fullmatch(text)
        if not match or not (match["minute"] or match["half"]):
            raise ValueError(_EXPECTED)
        hour = int(match["hour"])
        if match["half"] and hour <= 12:
            hour = hour % 12 + {"a": 0, "p": 12}[match["half"]]
        elif match["half"] == "a":
            raise ValueError(_EXPECTED)
        written = f"{day}T{hour:02}:{match['minute'] or '00'}:{match['second'] or '00'}"
        zone = re.sub("^(?:utc|gmt)(?=[+-])", "", match["zone"] or "")
        if not zone.isalpha() or zone in ("z", "utc", "gmt"):
            return values.moment(written + zone)
        # CST is in Chicago and in Shanghai, so an abbreviation must be that of the table's zone.
        for fold in (0, 1):
            local = values.moment(written).replace(tzinfo=self._zone, fold=fold)
            if (local.tzname() or "").lower() == zone:
                return datetime.fromisoformat(local.isoformat())
        raise ValueError(f"an offset such as -05:00, or the abbreviation of {self._zone} that day")


def _bare(cell: str) -> str:
    return _WEEKDAY.sub("", _LABEL.sub("", folded(cell)))


def _orders_in(cells: Iterable[str]) -> set[str]:
    orders = set()
    for cell in set(cells):
        if match := _NUMERIC.fullmatch(_bare(cell[:100])):
            if int(match["a"]) > 12:
                orders.add("day")
            if int(match["b"]) > 12:
                orders.add("month")
    return orders


def _month(text: str) -> int:
    if text.isdigit():
        return int(text)
    for number, name in enumerate(_MONTHS.split(), 1):
        if name.startswith(text):
            return number
    raise ValueError(_EXPECTED)


def _day(year: str, month: int, day: int) -> date:
    if len(year) == 2:
        year = f"19{year}" if year >= "69" else f"20{year}"
    try:
        return values.day(f"{year}-{month}-{day}")
    except ValueError:
        raise ValueError(f"{_EXPECTED}, with day and month in the table's order") from None
