"""The JSON of a facility, which the API and webhooks share. Add fields; never rename them."""

from datetime import datetime
from typing import Any

from msgspec.structs import asdict

from broker.core.facilities.search import Listing
from broker.model import Facility
from broker.rules.alarms import Alarm, alarms
from broker.rules.ambulances import Ambulances
from broker.rules.availability import Availability, EdState
from broker.rules.marks import NO_MARKS, Marks


class FacilityStatus(Facility, frozen=True, kw_only=True):
    """A facility as it was reported, and what the broker makes of that."""

    overdue: bool
    received: datetime
    ambulances: Ambulances
    ed: EdState
    availability: tuple[Availability, ...]
    distance_km: float | None = None
    marks: Marks | None = None
    regions: tuple[str, ...] = ()
    warnings: tuple[Alarm, ...] = ()


def status_fields(listing: Listing) -> dict[str, Any]:
    marks = listing.status.marks
    return asdict(listing.facility) | {
        "overdue": listing.overdue,
        "received": listing.status.received,
        "marks": None if marks == NO_MARKS else marks,
        "regions": tuple(sorted(listing.status.filter_values.regions)),
        "warnings": alarms(listing.facility, marks, overdue=listing.overdue),
        "ambulances": listing.status.ambulances,
        "ed": listing.ed,
        "availability": tuple(listing.beds.values()),
    }
