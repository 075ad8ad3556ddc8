"""The JSON of facilities, totals and history. Add fields; never rename them."""

from datetime import datetime

from msgspec.structs import replace

from broker.core.facilities.status_json import FacilityStatus
from broker.core.facilities.totals import AreaTotal, Total
from broker.core.facilities.trends import PastTotal
from broker.model import Report, Value
from broker.rules import parts
from broker.rules.ambulances import Ambulances
from broker.rules.availability import Availability
from broker.rules.status import CurrentStatus, HistoryEntry


class Part(Value, frozen=True):
    part: str
    as_of: datetime  # When it was stated, or last confirmed.
    source: str  # The client or feed that stated it; empty for anyone on an open broker.
    stale: bool
    in_doubt: bool = False


def parts_of(status: CurrentStatus) -> list[Part]:
    """Related parts share one entry, except any that has a different time, source or doubt."""
    ages, in_doubt = status.part_ages(), status.in_doubt()
    found: dict[str, Part] = {}
    # The entry is that of a count, not its baseline, or of the newest item of a list.
    for age in sorted(ages, key=lambda age: (parts.can_age(age.name), age.as_of), reverse=True):
        whole = parts.whole_of(age.name)
        name = parts.as_spelt(whole, status.known.facility)
        entry = Part(name, age.as_of, age.sender, age.is_stale, age.name in in_doubt)
        first = found.setdefault(whole, entry)
        has_own_doubt = parts.can_age(age.name) and entry.in_doubt != first.in_doubt
        has_own_stamp = (first.as_of, first.source) != (age.as_of, age.sender)
        if (has_own_stamp or has_own_doubt) and age.name != whole:
            found[age.name] = replace(entry, part=parts.as_spelt(age.name, status.known.facility))
    return [found[name] for name in sorted(found)]


class FacilityDetail(FacilityStatus, frozen=True, kw_only=True):
    report: Report  # The one that it came in, without its facilities.
    parts: list[Part]
    drill: bool = False
    store_failing: bool = False


class Named(Value, frozen=True):
    id: str
    name: str


class ClosedFacility(Named, frozen=True):
    ambulances: Ambulances


class FacilityPage(Value, frozen=True):
    facilities: list[FacilityStatus]
    total: int
    next: str | None = None
    unplaced: tuple[Named, ...] = ()  # They match in all but `near`, as they have no position.
    unplaced_total: int = 0
    drill: bool = False
    store_failing: bool = False


class Totals(Value, frozen=True):
    total: Total
    areas: tuple[AreaTotal, ...]
    closed: tuple[ClosedFacility, ...] = ()
    drill: bool = False
    store_failing: bool = False


class PastTotals(Value, frozen=True):
    points: list[PastTotal]  # Oldest first.
    drill: bool = False
    store_failing: bool = False


class PastStatus(HistoryEntry, frozen=True, kw_only=True):
    availability: tuple[Availability, ...]


class History(Value, frozen=True):
    reports: list[PastStatus]
    more: bool
    drill: bool = False
