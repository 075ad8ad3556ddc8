"""A facility's status as the broker holds it: what was reported, by whom, and how it stands."""

from collections.abc import Iterable
from datetime import datetime

from msgspec import Struct, field
from msgspec.structs import replace

from broker.model import Facility, Report, Value
from broker.model.marks import NO_MARKS, Marks
from broker.model.scope import FilterValues


class ReceivedReport(Struct, eq=False, gc=False):
    """One report that was received, without its facilities."""

    header: Report
    received: datetime
    sender: str  # A client's or feed's name; "" for anyone on an open broker.
    id: int = 0


class FormerFilterValues(Value, frozen=True):
    """What filters saw of a facility until a revision. None stands for anything. Stored as JSON."""

    until: int
    filter_values: FilterValues | None = field(name="traits", default=None)


class CurrentStatus(Struct, gc=False):
    """A facility's latest status. Never changed once it is committed."""

    reported: Facility
    source: ReceivedReport
    as_of: datetime  # Its lastUpdate; or arrival, when that is missing or in the future.
    filter_values: FilterValues
    overdue: bool = False
    owner: str = ""
    former: tuple[FormerFilterValues, ...] = ()
    marks: Marks = NO_MARKS
    # By feed: a digest of the undated status that it last fetched, to know it when it comes again.
    fetched: dict[str, str] | None = None
    revision: int = 0

    @property
    def id(self) -> str:
        return self.reported.id

    @property
    def facility(self) -> Facility:
        """The facility as we pass it on: with the time that it counts from, and its period."""
        period = self.reported.period or self.source.header.period
        return replace(self.reported, last_update=self.as_of, period=period)

    def is_overdue(self, before: datetime) -> bool:
        """One that has left the scope of our subscription upstream will get no more updates."""
        return self.as_of < before or self.marks.left_scope


class HistoryEntry(Value, frozen=True):
    """One report of one facility, from its history."""

    as_of: datetime
    received: datetime
    facility: Facility


def by_source(statuses: Iterable[CurrentStatus]) -> list[tuple[Report, list[str]]]:
    """Each report that these came in, with the ids that came in it."""
    groups: dict[int, tuple[Report, list[str]]] = {}
    for status in statuses:
        groups.setdefault(status.source.id, (status.source.header, []))[1].append(status.id)
    return list(groups.values())
