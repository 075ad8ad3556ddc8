"""How long facilities were restricted, as regions report it."""

from collections.abc import Iterable
from datetime import datetime, timedelta
from typing import NamedTuple

from broker.model import Value
from broker.rules.restrictions import Restriction, RestrictionLevel


class Window(NamedTuple):
    """The time that a report covers. It ends no later than now."""

    start: datetime
    end: datetime

    def span(self, restriction: Restriction) -> tuple[datetime, datetime]:
        """The part of a restriction that lies inside. It ends before it starts if none does."""
        return max(restriction.since, self.start), min(
            restriction.end(self.end) or self.end, self.end
        )


class RestrictedHours(Value, frozen=True):
    facility: str
    what: str
    level: RestrictionLevel
    reason: str
    episodes: int  # How many restrictions. The JSON and the CSV were released with this name.
    hours: float


def hours_of(restrictions: Iterable[Restriction], window: Window) -> float:
    """Time that several restrictions cover counts once."""
    total, counted_to = timedelta(), window.start
    for start, end in sorted(map(window.span, restrictions)):
        if end > max(start, counted_to):
            total += end - max(start, counted_to)
            counted_to = end
    return round(total / timedelta(hours=1), 3)


def by_facility_and_reason(
    restrictions: list[Restriction], window: Window
) -> list[RestrictedHours]:
    groups: dict[tuple[str, str, RestrictionLevel, str], list[Restriction]] = {}
    for each in restrictions:
        key = (each.facility, each.what.lower(), each.level, each.reason.casefold())
        groups.setdefault(key, []).append(each)
    found = []
    for key in sorted(groups):
        first, count, hours = groups[key][0], len(groups[key]), hours_of(groups[key], window)
        found.append(
            RestrictedHours(first.facility, first.what, first.level, first.reason, count, hours)
        )
    return found
