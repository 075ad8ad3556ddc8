"""Counts, flags, times and codes from text. Anything ambiguous is a ValueError, never a guess."""

import math
import re
from collections.abc import Callable
from contextlib import suppress
from datetime import UTC, date, datetime, time, timedelta, timezone, tzinfo
from functools import cache, lru_cache
from typing import TypeVar

from broker.formats.common.profile import CODES

_COUNT = re.compile(r"([+-]?[0-9]{1,20})(?:\.0{1,2})?")  # Not 1.000, which may be a thousand.
_NUMBER = re.compile(r"[+-]?(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][+-]?[0-9]{1,3})?")
_FLAGS = dict.fromkeys(("true", "1", "yes", "y"), True)
_FLAGS |= dict.fromkeys(("false", "0", "no", "n"), False)
_DATE = r"([0-9]{4})(?:[-/]([0-9]{1,2})[-/]([0-9]{1,2})|([0-9]{2})([0-9]{2}))"
_CLOCK = r"([0-9]{2}|[0-9](?=:)):?([0-9]{2})(?::?([0-9]{2})(?:[.,]([0-9]+))?)?"
_ZONE = r" ?(Z|UTC|GMT|[+-][0-9]{2}(?::?[0-5][0-9])?)?"
_MOMENT = re.compile(f"{_DATE}[T ]?{_CLOCK}{_ZONE}", re.IGNORECASE)
_TIME = re.compile(_CLOCK + _ZONE, re.IGNORECASE)
_DAY = re.compile(f"{_DATE}(?:[T ]?{_CLOCK})?{_ZONE}", re.IGNORECASE)
_YEARS = range(1900, 9999)  # Outside these it is a placeholder such as 0001-01-01.
_FAST_CLOCK = timedelta(minutes=10)  # How far ahead of ours we expect a sender's clock to be.
_LATE = timedelta(hours=1)  # A report that took longer than this could be from either hour.

Part = TypeVar("Part")


def count(text: str) -> int:
    if text.isascii() and text.isdigit() and len(text) <= 20:
        return int(text)
    if match := _COUNT.fullmatch(text):
        return int(match[1])
    raise ValueError("a whole number without separators, such as 12")


def number(text: str) -> float:
    if _NUMBER.fullmatch(text) and math.isfinite(value := float(text)) and abs(value) < 1e14:
        return value
    raise ValueError("a number with a decimal point and no separators, such as 2.5")


def flag(text: str) -> bool:
    if (value := _FLAGS.get(text.lower())) is None:
        raise ValueError("true or false")
    return value


def position(text: str) -> tuple[float, ...]:
    # Where a space separates the coordinates, any comma is a decimal comma.
    parts = text.split()
    if not re.search(r"[0-9]\s+[-+0-9]", text):
        parts = re.split(r"\s*,\s*", text)
    if len(parts) not in (2, 3) or not all(_NUMBER.fullmatch(part) for part in parts):
        raise ValueError("latitude and longitude, such as 36.58 -121.91")
    return tuple(map(number, parts))


def moment(text: str) -> datetime:
    """A date and time; naive when the text has no offset."""
    with suppress(ValueError):
        if match := _MOMENT.fullmatch(text):
            clock, days = _clock(*match.groups()[5:])
            return datetime.combine(_date(match) + timedelta(days), clock)
    raise ValueError("a date and time, such as 2018-03-11T08:40:00-08:00")


def time_of_day(text: str) -> time:
    with suppress(ValueError):
        if match := _TIME.fullmatch(text):
            return _clock(*match.groups())[0]
    raise ValueError("a time of day, such as 06:00:00-08:00")


def day(text: str) -> date:
    with suppress(ValueError):
        if match := _DAY.fullmatch(text):
            return _date(match)
    raise ValueError("a date, such as 2018-03-11")


def in_zone(given: datetime, zone: tzinfo, arrived: datetime | None = None) -> datetime:
    """The time in `zone`, with a fixed offset so that it compares and stores as an instant.

    When the clocks change, an hour is repeated or skipped, and a time in it can mean two instants.
    The time of arrival, which is now unless it is given, tells which.
    A time that has an offset is returned as it is.
    """
    if given.tzinfo:
        return given
    before_change = _with_offset(given.replace(fold=0), zone)
    after_change = _with_offset(given.replace(fold=1), zone)
    if before_change == after_change:
        return before_change
    earlier, later = sorted((before_change, after_change))
    delay = (arrived or datetime.now(UTC)) - later
    if delay < -_FAST_CLOCK:
        return earlier
    if delay <= _LATE:
        return later
    return before_change


def _with_offset(naive: datetime, zone: tzinfo) -> datetime:
    minutes = (zone.utcoffset(naive) or timedelta()) // timedelta(minutes=1)
    return naive.replace(tzinfo=timezone(timedelta(minutes=minutes)), fold=0)


@cache
def spelling(code_list: str) -> Callable[[str], str | None]:
    """Finds the data dictionary's spelling of a code, whatever its case and spacing."""
    exact = frozenset(CODES[code_list])
    loose = {code.lower().replace(" ", ""): code for code in exact}

    def spelt(text: str) -> str | None:
        if text in exact:
            return text
        return loose.get(text.lower().replace(" ", ""))

    return spelt


def unless_empty(value: Part) -> Part | None:
    """None in place of a part of the model in which nothing is set."""
    if value == type(value)():
        return None
    return value


def _date(match: re.Match[str]) -> date:
    if int(match[1]) not in _YEARS:
        raise ValueError
    return date(int(match[1]), int(match[2] or match[4]), int(match[3] or match[5]))


def _clock(
    hour: str, minute: str, second: str | None, fraction: str | None, zone: str | None
) -> tuple[time, int]:
    """The time of day, and the day that 24:00 carries over."""
    micro = int((fraction or "")[:6].ljust(6, "0"))
    fields = (int(hour), int(minute), int(second or 0), micro)
    if fields == (24, 0, 0, 0):
        return time(0, tzinfo=_zone(zone)), 1
    return time(*fields, tzinfo=_zone(zone)), 0


@lru_cache(maxsize=64)
def _zone(text: str | None) -> timezone | None:
    if not text:
        return None
    if text[0] not in "+-":
        return UTC
    digits = text[1:].replace(":", "")
    offset = timedelta(hours=int(digits[:2]), minutes=int(digits[2:] or 0))
    if offset > timedelta(hours=14):
        raise ValueError
    if text[0] == "-":
        return timezone(-offset)
    return timezone(offset)


def is_service_code(text: str) -> bool:
    """The list of services is open, so any short, visible text will do."""
    return bool(text.strip()) and text.isprintable() and len(text) <= 200
