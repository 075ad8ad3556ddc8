"""HAVE 1.0, both the standard and its 2006 draft. docs/reference/dialects.md has the mapping.

Almost everything in 1.0 is optional, and so are its wrappers in the field.
"""

from datetime import datetime, timedelta
from typing import Any

from msgspec.structs import replace

from broker import model
from broker.formats.common import values
from broker.formats.common.context import Context
from broker.formats.have.dialect import Dialect, optional, take
from broker.formats.have.document import Element
from broker.formats.have.leaves import ID, MOMENT
from broker.formats.have.location import GEOMETRIES, POINT, POSITION, located
from broker.formats.have.organization import NAME, ORGANIZATION
from broker.formats.have.shapes import Field, Shape, Values, own_text, wrapper
from broker.formats.have.v1 import beds, coverage, operations
from broker.formats.have.v1.emergency import EMERGENCY_DEPARTMENT
from broker.formats.have.v2 import HEADER, LAST_UPDATE, remarks
from broker.rules.reading import stable_id

_facility_kind = values.spelling("facility-kind")

# geo-oasis has a `point` of its own, which holds the coordinates or a GML Point.
_ANY_POINT = Shape(
    model.Point, *POINT.fields, wrapper("Point", *POINT.fields), text=own_text("pos", POSITION)
)
_PLACES = (*GEOMETRIES, Field("Point", "point", _ANY_POINT))
_GEO_LOCATION = wrapper("OrganizationGeoLocation", *_PLACES, wrapper("where", *_PLACES))

# CIQ lets a name have an `ID` too, which some senders give in place of `OrganisationID`.
_NAME = Shape(None, *NAME.fields, Field("@xnl:ID", "name_id"), text=NAME.text)

_INFORMATION = wrapper(
    "OrganizationInformation|OrganisationInformation",
    *(field for field in ORGANIZATION.fields if field.attr != "names"),
    Field("OrganisationName|OrganizationName", "names", _NAME, many=True),
    # The 2006 draft has these in place of CIQ.
    Field("OrganizationID", "id"),
    Field("OrganizationIDProviderName", "id_type"),
    Field("OrganizationTypeText", "type"),
    wrapper(
        "OrganizationLocation",
        Field("StreetFullText", "lines", many=True),
        Field("LocationCityName", "city"),
        Field("LocationCountyName", "county"),
        Field("LocationStateName", "state"),
        Field("LocationPostalCodeID", "postcode"),
        Field("LocationCountryName", "country"),
        _GEO_LOCATION,
    ),
    _GEO_LOCATION,
    remarks(),
)


class _Hospital(Shape):
    def finish(self, found: Values, element: Element, context: Context) -> Any:
        found = super().finish(found, element, context) or {}
        since, flags = found.get("last_update"), found.get("coverage", {})
        wards = (ward for run in found.get("wards", ()) for ward in run)
        with_beds, surge = beds.services(wards, since, context)
        name_id = _take_name_id(found)
        organization = _organization(found)
        info = organization.info or model.OrganizationInfo()
        status = operations.overall(found)
        activity: tuple[model.Activity, ...] = ()
        if "activity" in found:
            activity = (_last_day(found["activity"], since),)
        staffing: tuple[model.Resources, ...] = ()
        if "staff" in found:
            staffing = (model.Resources(found["staff"]),)
        facility = model.Facility(
            id=found.get("id") or organization.id or name_id,
            name=_name(organization),
            kind=_facility_kind(info.type) or "",
            last_update=since,
            organization=values.unless_empty(organization),
            location=located(found),
            status=status,
            services=coverage.covered(with_beds, flags, element.sourceline, context),
            services_remarks=model.join_texts(found.get("beds_remarks"), flags.get("remarks")),
            future_services=tuple(surge),
            activity=activity,
            operations=operations.operations(found),
            operations_remarks=found.get("operations_remarks"),
            resources=operations.supplies(found),
            staffing=staffing,
            emergency_department=found.get("emergency_department"),
            adult_trauma=coverage.trauma_center(flags),
            remarks=found.get("remarks"),
        )
        if name_id and facility.name and not (found.get("id") or organization.id):
            context.reading.made_ids[name_id] = stable_id(facility.name.text, facility)
        return facility


def _take_name_id(found: Values) -> str:
    """Removes the `ID` of each name, and returns the first."""
    ids = [name.pop("name_id", "") for name in found.get("names", ())]
    return next(filter(None, ids), "")


def _organization(found: Values) -> model.Organization:
    names = tuple(model.OrganizationName(**name) for name in found.get("names", ()) if name)
    addresses = found.get("addresses", ())
    if identifier := {attr: found[attr] for attr in ("id", "id_type") if attr in found}:
        if names and not names[0].id:
            names = (replace(names[0], **identifier), *names[1:])
        else:
            names = (*names, model.OrganizationName(**identifier))
    if address := take(found, "lines", "city", "county", "state", "postcode", "country"):
        addresses = (*addresses, model.Address(**address))
    info = found.get("info")
    if "type" in found:
        info = replace(info or model.OrganizationInfo(), type=found["type"])
    contacts = take(found, "phones", "electronic_addresses")
    return model.Organization(names, addresses, info=info, **contacts)


def _name(organization: model.Organization) -> model.Text | None:
    """With its subdivisions, which may be all that tells two hospitals on one site apart."""
    for each in organization.names:
        if parts := [part for part in (each.name, *each.subdivisions) if part]:
            return model.Text(", ".join(parts))
    return None


def _last_day(counts: Values, until: datetime | None) -> model.Activity:
    if until:
        return model.Activity(model.Period(until - timedelta(hours=24), until), **counts)
    note = model.join_texts(model.Text("In the last 24 hours"), counts.pop("remarks", None))
    return model.Activity(remarks=note, **counts)


_STATUSES = (
    Field("ClinicalStatus", "clinical", operations.CLINICAL),
    Field("FacilityStatus", "facility", operations.FACILITY),
    Field("SecurityStatus", "security", operations.SECURITY),
)

_SECTIONS = (
    EMERGENCY_DEPARTMENT,
    wrapper("HospitalBedCapacityStatus", beds.BED_CAPACITY, remarks("beds_remarks")),
    Field("ServiceCoverageStatus", "coverage", coverage.COVERAGE),
    wrapper(
        "HospitalFacilityStatus",
        *operations.EMERGENCY_OPERATIONS,
        *operations.CAPACITIES,
        *_STATUSES,
        Field("Activity24Hr", "activity", Shape(None, *operations.ACTIVITY)),
        remarks("operations_remarks"),
    ),
    operations.RESOURCES,
)

HOSPITAL = _Hospital(
    None,
    Field("@ID", "id", ID),
    wrapper("Organization|Organisation", _INFORMATION, _GEO_LOCATION, remarks()),
    _INFORMATION,
    _GEO_LOCATION,
    *_SECTIONS,
    *operations.ENTITIES,
    Field("LastUpdateTime|lastUpdate", "last_update", MOMENT, required=True),
    remarks(),
    tolerated=(LAST_UPDATE, *_STATUSES),
)

HAVE_1 = Dialect(
    name="HAVE 1.0",
    root="hospitalstatus",
    header=optional(HEADER),
    element="hospital",
    facility=HOSPITAL,
    sections=frozenset(key for section in _SECTIONS for key in section.keys),
)
