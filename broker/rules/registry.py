"""What a region knows of a facility before it reports."""

from typing import Any, NamedTuple

from msgspec.structs import replace

from broker.model import (
    WGS84,
    Address,
    Facility,
    Location,
    Organization,
    OrganizationName,
    Phone,
    PhonePart,
    Point,
    Text,
    Value,
)

MAX_ALIASES = 50


class Registration(Value, frozen=True):
    """Stored as JSON, and served."""

    id: str
    name: str = ""
    kind: str = ""
    position: tuple[float, float] | None = None  # Latitude and longitude.
    address: Address | None = None
    phone: str = ""
    regions: tuple[str, ...] = ()
    aliases: tuple[str, ...] = ()  # Other senders' ids for it.
    overdue_after: float | None = None  # Seconds.
    retired: bool = False
    name_wins: bool = False  # Its name is shown in the place of any that a report gives.
    merged: bool = False  # It is retired, and whoever has its id as an alias is its successor.


class Amendment(NamedTuple):
    """A change to a registration, which leaves alone each field that it does not name."""

    id: str
    fields: dict[str, Any]  # Those of Registration, but for the id and the address.
    address: dict[str, Any]  # Those of Address.
    is_closed: bool = False  # A directory says so. That may be older than what the broker knows.

    def applied_to(self, before: Registration) -> Registration:
        address = replace(before.address or Address(), **self.address)
        after = replace(before, **self.fields)
        if address == Address():
            return replace(after, address=None)
        return replace(after, address=address)


def filled_in(facility: Facility, registration: Registration) -> Facility:
    """The registry gives what reports leave out. It overrides only a name that is set to win."""
    who = facility.organization or Organization()
    if registration.name and not who.names:
        who = replace(who, names=(OrganizationName(registration.name),))
    if registration.address and not who.addresses:
        who = replace(who, addresses=(registration.address,))
    if registration.phone and not who.phones:
        who = replace(who, phones=(Phone((PhonePart(registration.phone),)),))
    if who != Organization():
        facility = replace(facility, organization=who)
    has_name = bool(facility.name and facility.name.text)
    if registration.name and (registration.name_wins or not has_name):
        facility = replace(facility, name=Text(registration.name))
    has_point = facility.location and facility.location.point and facility.location.point.pos
    if registration.position and not has_point:
        location = facility.location or Location()
        point = Point(registration.position, "position")
        facility = replace(facility, location=replace(location, srs_name=WGS84, point=point))
    return replace(facility, kind=facility.kind or registration.kind)
