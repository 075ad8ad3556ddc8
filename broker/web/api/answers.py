"""The JSON of facilities, totals and history. Add fields; never rename them."""

from datetime import datetime

from broker.core.facilities.shown import FacilityStatus
from broker.core.facilities.totals import AreaTotal, Total
from broker.core.facilities.trends import PastTotal
from broker.model import Report, Value
from broker.model.availability import Availability
from broker.model.status import HistoryEntry


class Part(Value, frozen=True):
    part: str
    as_of: datetime
    source: str  # The client or feed that stated it; empty for anyone on an open broker.
    stale: bool


class FacilityDetail(FacilityStatus, frozen=True, kw_only=True):
    report: Report  # The one that it came in, without its facilities.
    parts: list[Part]
    drill: bool = False
    store_failing: bool = False


class FacilityPage(Value, frozen=True):
    facilities: list[FacilityStatus]
    total: int
    next: str | None = None
    drill: bool = False
    store_failing: bool = False


class Totals(Value, frozen=True):
    total: Total
    areas: tuple[AreaTotal, ...]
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
