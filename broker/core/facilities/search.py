"""Finds facilities by what they can offer now, in an order that can be paged."""

import re
from bisect import bisect_right
from collections.abc import Callable, Iterable
from datetime import datetime
from operator import attrgetter
from typing import NamedTuple

from msgspec.structs import replace

from broker.model import Address, Facility, Value
from broker.rules.alarms import alarms
from broker.rules.ambulances import Ambulances, AmbulanceState
from broker.rules.availability import (
    EMERGENCY,
    TRAUMA_CENTER,
    Availability,
    EdState,
    availability,
    ed_state,
    is_working,
)
from broker.rules.scope import Scope, distance_km
from broker.rules.status import CurrentStatus
from broker.rules.views import View, in_view, is_service_in_doubt

Rank = tuple[float, str, str]  # Distance or another value, name and id: a place in the order.
_SORTED_BY = 100  # Characters of a name, as a rank has to fit in a URL.
_SORT = re.compile(
    r"(-?)(?:(name|warnings|ambulances|ed|offload|updated)|(beds|triage)\.(.+))", re.DOTALL
)
_UNKNOWN = 1e300  # A cursor is JSON, which has no infinity.
_ED: dict[EdState, int] = {"normal": 0, "advisory": 1, "other": 2, "not_ok": 3, "closed": 3}
_AMBULANCES: dict[AmbulanceState, int] = {"closed": 0, "advisory": 1, "unknown": 2, "open": 3}
_WEIGHTS = {"critical": 1_000_000, "warning": 1000, "note": 1}
_NOT_OK = -1e12  # A closed service has less to offer than any that is over capacity.


class Listing(Value, frozen=True):
    """All that searches and totals need of a facility, worked out once for each change."""

    status: CurrentStatus  # Aged to the present time.
    facility: Facility  # As it is shown.
    ed: EdState
    beds: dict[str, Availability]  # By code, in lower case.
    name: str
    address: Address
    folded_name: str
    area: tuple[str, str]  # State and county, folded.
    words: str

    @classmethod
    def of(cls, status: CurrentStatus, view: View = "stated") -> "Listing":
        facility, overdue = in_view(status, view), status.overdue
        name = (facility.name.text if facility.name else "") or facility.id
        address = facility.address or Address()
        return cls(
            status,
            facility,
            ed_state(facility, overdue=overdue),
            {each.code.lower(): each for each in availability(facility, overdue=overdue)},
            name,
            address,
            folded(name)[:_SORTED_BY],
            (folded(address.state), folded(address.county)),
            folded(f"{name} {facility.id} {address.city}"),
        )

    @property
    def overdue(self) -> bool:
        return self.status.overdue

    @property
    def ambulances(self) -> Ambulances:
        return self.status.ambulances

    @property
    def counts_for_triage(self) -> bool:
        return not self.overdue and self.ambulances.state != "closed"

    @property
    def is_partly_stale(self) -> bool:
        """A broker upstream may have found a count stale before we would."""
        if self.overdue:
            return False
        return bool(self.status.stale) or any(beds.stale for beds in self.beds.values())

    def has_working(self, code: str) -> bool:
        if code == EMERGENCY:
            return self.ambulances.state == "open"
        return not self.overdue and is_working(self.facility, code)

    def can_take_patient(self, code: str) -> bool:
        """An ED and a trauma centre need no free bed, as they take patients without one."""
        if self.ambulances.state not in ("open", "advisory"):
            return False
        if code == EMERGENCY:
            return True
        if self.status.doubts and is_service_in_doubt(code, self.status.in_doubt()):
            return False
        if code == TRAUMA_CENTER and self.has_working(code):
            return True
        return bool(code in self.beds and self.beds[code].free)


class Listings:
    """Remembers each facility's listing until the facility changes."""

    def __init__(self, overdue_after: float) -> None:
        self._overdue_after = overdue_after
        # By id: the status that a listing was made from, and when time alone will outdate it.
        self._known: dict[str, tuple[CurrentStatus, datetime | None, Listing]] = {}

    def of(self, statuses: Iterable[CurrentStatus], now: datetime) -> list[Listing]:
        """They are aged by the clock too, as nothing stored can change while the store fails."""
        listings = []
        for status in statuses:
            known = self._known.get(status.id)
            if known is None or known[0] is not status or (known[1] and known[1] < now):
                aged = status.aged(now, self._overdue_after)
                until = aged.next_ageing(self._overdue_after)
                known = self._known[status.id] = (status, until, Listing.of(aged))
            listings.append(known[2])
        return listings


class Search(Value, frozen=True):
    """Every part that is set must hold. Texts are folded."""

    scope: Scope
    free: int | None = None
    ed: frozenset[EdState] = frozenset()
    state: str | None = None  # "" finds the facilities that report none.
    county: str | None = None
    overdue: bool | None = None
    words: tuple[str, ...] = ()
    working: frozenset[str] = frozenset()  # Service codes.
    kinds: frozenset[str] = frozenset()
    ambulances: frozenset[AmbulanceState] = frozenset()
    care: str = ""  # The code of the service that a patient needs.
    no_region: bool = False

    def matches(self, listing: Listing) -> bool:
        state, county = listing.area
        return (
            self.state in (None, state)
            and self.county in (None, county)
            and not (self.no_region and listing.status.filter_values.regions)
            and self.overdue in (None, listing.overdue)
            and (not self.ed or listing.ed in self.ed)
            and (not self.ambulances or listing.ambulances.state in self.ambulances)
            and (not self.words or all(word in listing.words for word in self.words))
            and (self.free is None or self._most_free(listing) >= self.free)
            and self.scope.matches(listing.status.id, listing.status.filter_values)
            and (not self.kinds or folded(listing.facility.kind) in self.kinds)
            and (not self.working or any(map(listing.has_working, self.working)))
            and (not self.care or listing.can_take_patient(self.care))
        )

    def _most_free(self, listing: Listing) -> int:
        # Only the exact code counts, as a neonatal cot is no bed for an adult in intensive care.
        codes = self.scope.services or listing.beds
        return max(
            (beds.free or 0 for code in codes if (beds := listing.beds.get(code))), default=0
        )


class Hit(NamedTuple):
    rank: Rank
    listing: Listing
    km: float = 0.0


def ranked(
    listings: Iterable[Listing], search: Search, place: Callable[[Listing], float] | None = None
) -> list[Hit]:
    """Those that match: by `place`, or else nearest first if the search has a circle; then name."""
    near = search.scope.near
    hits = []
    for listing in filter(search.matches, listings):
        at = listing.status.filter_values.position
        km = distance_km((near.latitude, near.longitude), at) if near and at else 0.0
        first = place(listing) if place else km
        hits.append(Hit((first, listing.folded_name, listing.status.id), listing, km))
    return sorted(hits, key=attrgetter("rank"))


def unplaced(listings: Iterable[Listing], search: Search) -> list[Listing]:
    """Those that a search by distance leaves out only because their position is not known."""
    if not search.scope.near:
        return []
    anywhere = replace(search, scope=replace(search.scope, near=None))
    without = (each for each in listings if not each.status.filter_values.position)
    return [hit.listing for hit in ranked(without, anywhere)]


def following(hits: list[Hit], after: Rank | None) -> list[Hit]:
    """By rank, not by position, so that a change between two pages hides no other facility."""
    return hits[bisect_right(hits, after, key=attrgetter("rank")) :] if after else hits


def preceding(hits: list[Hit], before: Rank | None) -> list[Hit]:
    """As `following`, but from the end backwards."""
    return [hit for hit in reversed(hits) if before is None or hit.rank < before]


def folded(text: str) -> str:
    return " ".join(text.casefold().split())


class SortOrder(Value, frozen=True):
    """A column to list facilities by. What is unknown comes last, in either direction."""

    column: str
    code: str = ""  # Of a service or a triage colour, in lower case.
    is_descending: bool = False

    @classmethod
    def read(cls, text: str) -> "SortOrder":
        if not (match := _SORT.fullmatch(text)):
            raise ValueError(
                "name, warnings, ambulances, ed, offload, updated, beds.CODE or triage.CODE, "
                "with a - in front for the highest first"
            )
        return cls(match[2] or match[3], (match[4] or "").lower(), bool(match[1]))

    @property
    def is_names_reversed(self) -> bool:
        return self.column == "name" and self.is_descending

    def place(self, listing: Listing) -> float:
        """Lower comes first."""
        value = self._value(listing)
        if value is None:
            return _UNKNOWN
        if self.is_descending:
            return -float(value)
        return float(value)

    def _value(self, listing: Listing) -> float | None:
        match self.column:
            case "warnings":
                found = alarms(listing.facility, listing.status.marks, overdue=listing.overdue)
                return sum(_WEIGHTS[alarm.level] for alarm in found)
            case "ambulances":
                return _AMBULANCES[listing.ambulances.state]
            case "ed":
                return _ED.get(listing.ed)
            case "offload":
                return _longest_offload(listing)
            case "updated":
                return listing.status.as_of.timestamp()
            case "beds":
                return _free_beds(listing, self.code)
            case "triage":
                return _triage_count(listing, self.code)
        return 0


def _longest_offload(listing: Listing) -> int | None:
    department = listing.facility.emergency_department
    if department is None or listing.overdue:
        return None
    return max((x.minutes for x in department.offloads if x.minutes is not None), default=None)


def _free_beds(listing: Listing, code: str) -> float | None:
    beds = listing.beds.get(code)
    if beds is None:
        return None
    if beds.state == "not_ok":
        return _NOT_OK
    if beds.free == 0:
        return -beds.over_capacity
    return beds.free


def _triage_count(listing: Listing, code: str) -> int | None:
    department = listing.facility.emergency_department
    if department is None or not listing.counts_for_triage:
        return None
    counts = (each.count for each in department.triage if each.code.lower() == code)
    return max((count for count in counts if count is not None), default=None)
