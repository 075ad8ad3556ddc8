"""What the searches of Groups and MeasureReports share: combining parameters, and dates."""

import re
from collections.abc import Callable, Iterable, Mapping
from datetime import UTC, datetime, timedelta, tzinfo
from typing import Any, TypeVar

from broker.errors import ApplicationError, quoted
from broker.formats.common import values

_DATE = re.compile(r"([0-9]{4})(?:-([0-9]{2})(?:-([0-9]{2}))?)?")
_SECONDS = re.compile(r"[T ][0-9]{1,2}:?[0-9]{2}:?[0-9]{2}(?:[.,]([0-9]+))?", re.IGNORECASE)
_TICK = timedelta(microseconds=1)


T = TypeVar("T")


def all_of(
    resource: str,
    makers: Mapping[str, Callable[[str], Callable[[T], bool]]],
    parameters: Iterable[tuple[str, str]],
) -> Callable[[T], bool]:
    """Commas mean "or", repeats "and". An unknown name is refused: ignoring it would mislead."""
    demands: list[list[Callable[[T], bool]]] = []
    for name, text in parameters:
        if name not in makers:
            problem = f"{resource} has no search parameter {quoted(name)}"
            raise ApplicationError(f"{problem}; it has {', '.join(makers)}")
        try:
            if choices := [makers[name](each) for each in text.split(",") if each]:
                demands.append(choices)
        except ValueError as expected:
            raise ApplicationError(f"{name}: expected {expected}") from None
    if not demands:
        return lambda _: True
    return lambda group: all(any(test(group) for test in choices) for choices in demands)


def date_test(attribute: str, zone: tzinfo = UTC) -> Callable[[str], Callable[[Any], bool]]:
    """What makes the test of a date parameter, which looks at that attribute of a listing."""

    def make(text: str) -> Callable[[Any], bool]:
        matches = date_matcher(text, zone)
        return lambda listing: matches(getattr(listing, attribute))

    return make


def date_matcher(text: str, zone: tzinfo) -> Callable[[datetime], bool]:
    """A time with no offset is in `zone`. A ValueError says what was expected."""
    prefix = "eq"
    if text[:2].isalpha():
        prefix, text = text[:2], text[2:]
    text = text.replace(" ", "+")  # A bare + in a query arrives as a space.
    try:
        start, end = _period(text, zone)
    except (ValueError, OverflowError):
        raise ValueError("a date or time, such as 2018-03-11 or ge2018-03-11T08:40:00Z") from None
    # A client that polls with gt must not miss the rest of the second that it last saw.
    last = start
    if _DATE.fullmatch(text):
        last = end - _TICK
    tests: dict[str, Callable[[datetime], bool]] = {
        "eq": lambda at: start <= at < end,
        "ne": lambda at: not start <= at < end,
        "gt": lambda at: at > last,
        "ge": lambda at: at >= start,
        "lt": lambda at: at < start,
        "le": lambda at: at <= last,
        "sa": lambda at: at >= end,
        "eb": lambda at: at < start,
    }
    if prefix not in tests:
        raise ValueError(f"no prefix, or one of {', '.join(tests)}")
    return tests[prefix]


def _period(text: str, zone: tzinfo) -> tuple[datetime, datetime]:
    """The start of the year, month, day, minute or second that is named, and of the next one."""
    if match := _DATE.fullmatch(text):
        year, month, day = (int(part or 1) for part in match.groups())
        start = datetime(year, month, day, tzinfo=UTC)
        if match[3]:
            return start, start + timedelta(days=1)
        if match[2]:
            return start, (start + timedelta(days=31)).replace(day=1)
        return start, start.replace(year=year + 1)
    start = values.in_zone(values.moment(text), zone)
    if seconds := _SECONDS.search(text):
        decimals = min(len(seconds[1] or ""), 6)
        return start, start + _TICK * 10 ** (6 - decimals)
    return start, start + timedelta(minutes=1)
