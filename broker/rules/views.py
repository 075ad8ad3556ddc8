"""The two views of a facility.

The stated view carries what the hospital said, with our marks beside it. In the dispatch view the
values are our conclusions, so that a program needs only the ED's traffic and the available counts.
"""

from typing import Literal

from msgspec.structs import replace

from broker.model import EmergencyDepartment, Facility, Service, Status, Text, Traffic, TraumaCenter
from broker.rules import ages, parts
from broker.rules.ambulances import DECIDING_PARTS, Ambulances, AmbulanceState
from broker.rules.availability import (
    EMERGENCY,
    TRAUMA_CENTER,
    Availability,
    availability,
    is_not_ok,
    lineage,
)
from broker.rules.status import CurrentStatus

View = Literal["stated", "dispatch"]
_TRAFFIC: dict[AmbulanceState, str] = {
    "open": "normal",
    "advisory": "advisory",
    "closed": "closed",
    "unknown": "",
}
# The parts that can close a service, besides its own status and those above it.
_CLOSED_BY = {EMERGENCY: DECIDING_PARTS, TRAUMA_CENTER: {"adult_trauma", "pediatric_trauma"}}


def in_view(status: CurrentStatus, view: View) -> Facility:
    if view == "stated":
        return status.facility
    facility, ambulances = status.facility, status.ambulances
    by_code = {each.code.lower(): each for each in availability(facility)}
    facility = replace(
        facility,
        services=tuple(
            _service(ward, by_code.get(ward.code.lower())) for ward in facility.services
        ),
        future_services=tuple(map(_without_count, facility.future_services)),
        adult_trauma=_trauma(facility.adult_trauma, facility),
        pediatric_trauma=_trauma(facility.pediatric_trauma, facility),
    )
    if status.doubts:
        facility = without_doubted_counts(facility, status.in_doubt())
    if status.overdue:
        facility = ages.without_good_news(facility)
    department = facility.emergency_department
    if department or ambulances.state == "closed":
        department = _department(department or EmergencyDepartment(), ambulances)
    if department and is_not_ok(facility.status):
        department = replace(department, status=_not_ok(department.status))
    return replace(facility, emergency_department=department)


def is_service_in_doubt(code: str, in_doubt: frozenset[str]) -> bool:
    """Whether a statement that we lack may have filled it, or closed it or what is above it."""
    codes = lineage(code.lower())
    above = [parts.of_service(each, "status") for each in codes]
    above += _CLOSED_BY.get(codes[0], ())
    return not in_doubt.isdisjoint(["status", parts.of_service(code, "beds"), *above])


def without_doubted_counts(facility: Facility, in_doubt: frozenset[str]) -> Facility:
    def checked(ward: Service) -> Service:
        if is_service_in_doubt(ward.code, in_doubt):
            return _without_count(ward)
        return ward

    department = facility.emergency_department
    if department and not in_doubt.isdisjoint(
        [*DECIDING_PARTS, *parts.with_siblings(parts.TRIAGE)]
    ):
        triage = tuple(replace(each, count=None) for each in department.triage)
        department = replace(department, triage=triage)
    services = tuple(map(checked, facility.services))
    return replace(facility, services=services, emergency_department=department)


def _service(ward: Service, beds: Availability | None) -> Service:
    if beds and beds.state == "not_ok":
        ward = replace(ward, status=_not_ok(ward.status))
    if beds and beds.state == "counted" and not is_not_ok(ward.status):
        return ward
    return _without_count(ward)


def _without_count(ward: Service) -> Service:
    return replace(ward, beds=ward.beds and replace(ward.beds, available=None))


def _trauma(centre: TraumaCenter | None, facility: Facility) -> TraumaCenter | None:
    if centre and is_not_ok(facility.status):
        return replace(centre, status=_not_ok(centre.status))
    return centre


def _not_ok(status: Status | None) -> Status:
    """A colour or a comment that explained "OK" would contradict it."""
    return status if status and is_not_ok(status) else Status(is_ok=False)


def _department(department: EmergencyDepartment, ambulances: Ambulances) -> EmergencyDepartment:
    traffic = replace(department.traffic or Traffic(), status=_TRAFFIC[ambulances.state])
    if ambulances.state != "open":
        colour = "" if traffic.colour == "green" else traffic.colour
        reason = Text(ambulances.reason) if ambulances.reason else None
        traffic = replace(traffic, colour=colour, reason=reason)
    if ambulances.state == "closed":
        department = replace(department, triage=())  # A closed ED offers to take nobody.
    return replace(department, traffic=traffic)
