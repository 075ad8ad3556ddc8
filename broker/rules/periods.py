"""The period of a summary. Days and months begin at midnight in the region's time zone."""

import re
from datetime import UTC, date, datetime, time, timedelta, tzinfo
from typing import NamedTuple

from broker.errors import ApplicationError, quoted

_YEARS = range(2000, 2200)


class Period(NamedTuple):
    """Both are in UTC, because Python subtracts two times of one zone by the clock's face."""

    since: datetime
    until: datetime

    @property
    def seconds(self) -> float:
        return (self.until - self.since).total_seconds()


def read_period(month: str, since: str, until: str, now: datetime, zone: tzinfo) -> Period:
    """With none of the three, it is last month. Raises ApplicationError."""
    if not (since or until):
        return of_month(month or "last", now, zone)
    if month or not (since and until):
        raise ApplicationError("give either month, or both since and until")
    period = Period(_time("since", since, zone), _time("until", until, zone))
    if period.seconds <= 0:
        raise ApplicationError("until: it must be later than since")
    return period


def of_month(month: str, now: datetime, zone: tzinfo) -> Period:
    first = now.astimezone(zone).date().replace(day=1)
    if month == "last":
        first = (first - timedelta(days=1)).replace(day=1)
    elif month != "this":
        match = re.fullmatch(r"([0-9]{4})-(0[1-9]|1[0-2])", month)
        if not match or int(match[1]) not in _YEARS:
            expected = "last, this, or a month of 2000 to 2199, such as 2026-09"
            raise ApplicationError(f"month: {quoted(month)} is not {expected}")
        first = date(int(match[1]), int(match[2]), 1)
    following = (first + timedelta(days=31)).replace(day=1)
    midnights = (datetime.combine(day, time(), zone) for day in (first, following))
    return Period(*(each.astimezone(UTC) for each in midnights))


def local_time(moment: datetime, zone: tzinfo) -> str:
    """For a person, such as 2026-09-01 07:00 PDT."""
    return f"{moment.astimezone(zone):%Y-%m-%d %H:%M %Z}"


def _time(name: str, text: str, zone: tzinfo) -> datetime:
    expected = "a date or time of 2000 to 2199, such as 2026-09-01 or 2026-09-01T07:00"
    problem = ApplicationError(f"{name}: {quoted(text)} is not {expected}")
    try:
        given = datetime.fromisoformat(text)
    except ValueError:
        raise problem from None
    if given.year not in _YEARS:
        raise problem
    return given.replace(tzinfo=given.tzinfo or zone).astimezone(UTC)
