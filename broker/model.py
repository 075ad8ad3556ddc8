"""The HAVE 2.0 data dictionary (section 4) as immutable values.

Unknown is None, "" or (): never 0, False or "open". Codes are strings, because a code from
outside the standard's lists is passed on as it was reported.

These names are also the JSON that the broker serves and stores. Add fields; never rename them.
"""

from datetime import date, datetime, time

from msgspec import Struct

__all__ = [
    "WGS84",
    "Activity",
    "Address",
    "Attribute",
    "Beds",
    "Capacity",
    "Dated",
    "ElectronicAddress",
    "EmergencyDepartment",
    "Extension",
    "Facility",
    "Geometry",
    "ListValue",
    "Location",
    "Offload",
    "Operation",
    "Organization",
    "OrganizationInfo",
    "OrganizationName",
    "Parameter",
    "ParameterValue",
    "Period",
    "Phone",
    "PhonePart",
    "Point",
    "Report",
    "ResourceQuantity",
    "Resources",
    "Restricted",
    "Service",
    "Status",
    "Text",
    "Traffic",
    "Translation",
    "TraumaCenter",
    "TriageCount",
    "Value",
    "join_texts",
]


# gc=False: trees of frozen values have no cycles, and a nation of them would slow the collector.
class Value(Struct, frozen=True, omit_defaults=True, repr_omit_defaults=True, gc=False):
    pass


class Restricted(Value, frozen=True):
    """Says that a value comes from a restriction, and not from the hospital's reports."""

    since: datetime
    until: datetime | None = None
    reason: str = ""
    held_open_until: datetime | None = None  # Until then, a hold makes the closure an advisory.


class Dated(Value, frozen=True, kw_only=True):
    """A value that may be older than its facility's `last_update`. Only a broker sets these."""

    as_of: datetime | None = None  # When it was stated, if that was well before `last_update`.
    was: str = ""  # What it said, in words, before it went stale and became unknown.
    restricted: Restricted | None = None


class Translation(Value, frozen=True):
    text: str = ""
    language: str = ""


class Text(Value, frozen=True):
    text: str = ""
    translations: tuple[Translation, ...] = ()


def join_texts(*texts: Text | None) -> Text | None:
    """Several texts as the lines of one."""
    present = [text for text in texts if text]
    if len(present) < 2:
        return present[0] if present else None
    return Text(
        "\n".join(text.text for text in present if text.text),
        tuple(translation for text in present for translation in text.translations),
    )


class Period(Value, frozen=True):
    start: datetime | None = None
    end: datetime | None = None


class Status(Dated, frozen=True):
    is_ok: bool | None = None
    colour: str = ""
    description: Text | None = None
    stability: str = ""
    comment: Text | None = None


class ListValue(Value, frozen=True):
    """A value from a named list (ValueKeyType)."""

    value: str = ""
    list_uri: str = ""


class ParameterValue(Value, frozen=True):
    value: str = ""
    uom: str = ""


class Parameter(Value, frozen=True):
    name: str = ""
    xpath: str = ""
    values: tuple[ParameterValue, ...] = ()


class Extension(Value, frozen=True):
    community: str = ""
    id: str = ""
    parameters: tuple[Parameter, ...] = ()


class OrganizationName(Value, frozen=True):
    name: str = ""
    id: str = ""
    id_type: str = ""
    subdivisions: tuple[str, ...] = ()


class Address(Value, frozen=True):
    lines: tuple[str, ...] = ()
    street: str = ""
    district: str = ""
    city: str = ""
    county: str = ""
    state: str = ""
    postcode: str = ""
    country: str = ""


class PhonePart(Value, frozen=True):
    text: str = ""
    type: str = ""


class Phone(Value, frozen=True):
    parts: tuple[PhonePart, ...] = ()
    media: str = ""
    usage: str = ""
    hours: str = ""

    @property
    def number(self) -> str:
        """The parts in one line. An extension or PIN is marked, lest it be dialled as digits."""
        marks = {"extension": "ext. ", "pin": "PIN "}
        return " ".join(marks.get(part.type.lower(), "") + part.text for part in self.parts)


class ElectronicAddress(Value, frozen=True):
    address: str = ""
    type: str = ""
    usage: str = ""


class Attribute(Value, frozen=True):
    name: str = ""  # `{namespace}local` when it has a namespace.
    value: str = ""


class OrganizationInfo(Value, frozen=True):
    type: str = ""
    category: str = ""
    status: str = ""
    nature: str = ""
    industry: str = ""
    industry_code: str = ""
    industry_code_type: str = ""
    employees: str = ""
    opens: time | None = None
    closes: time | None = None
    data_quality: str = ""
    valid_from: date | None = None
    valid_to: date | None = None
    other: tuple[Attribute, ...] = ()


class Organization(Value, frozen=True):
    names: tuple[OrganizationName, ...] = ()
    addresses: tuple[Address, ...] = ()
    phones: tuple[Phone, ...] = ()
    electronic_addresses: tuple[ElectronicAddress, ...] = ()
    info: OrganizationInfo | None = None

    @property
    def id(self) -> str:
        return next((name.id for name in self.names if name.id), "")

    @property
    def name(self) -> str:
        return next((name.name for name in self.names if name.name), "")


class Point(Value, frozen=True):
    pos: tuple[float, ...] = ()
    id: str = ""
    srs_name: str = ""
    srs_dimension: int | None = None
    axis_labels: tuple[str, ...] = ()
    uom_labels: tuple[str, ...] = ()
    pos_srs_name: str = ""
    pos_srs_dimension: int | None = None
    pos_axis_labels: tuple[str, ...] = ()
    pos_uom_labels: tuple[str, ...] = ()


class Geometry(Value, frozen=True):
    """GML that the broker keeps but does not interpret."""

    srs_name: str = ""
    gml: str = ""


WGS84 = "http://www.opengis.net/def/crs/EPSG/0/4326"


class Location(Value, frozen=True):
    srs_name: str = ""
    point: Point | None = None
    extended: tuple[Geometry, ...] = ()

    @property
    def is_wgs84(self) -> bool:
        point = self.point or Point()
        name = point.pos_srs_name or point.srs_name or self.srs_name
        return not name or name.upper().endswith(("4326", "4979", "WGS84"))


class Beds(Dated, frozen=True):
    available: int | None = None  # Negative when the service runs beyond its capacity.
    baseline: int | None = None
    remarks: Text | None = None


class Capacity(Value, frozen=True):
    value: str = ""
    uom: str = ""
    uri: str = ""


class Service(Value, frozen=True):
    name: Text | None = None
    code: str = ""
    status: Status | None = None
    external_codes: tuple[ListValue, ...] = ()
    beds: Beds | None = None
    capacity: Capacity | None = None
    period: Period | None = None  # Future services only.
    remarks: Text | None = None
    extensions: tuple[Extension, ...] = ()


class Activity(Dated, frozen=True):
    period: Period | None = None
    admissions: int | None = None
    discharges: int | None = None
    deaths: int | None = None
    remarks: Text | None = None


class Operation(Value, frozen=True):
    kind: str = ""
    name: Text | None = None
    status: Status | None = None
    remarks: Text | None = None
    extensions: tuple[Extension, ...] = ()


class ResourceQuantity(Value, frozen=True):
    kind: ListValue | None = None
    quantity: float | None = None
    size: str = ""
    size_xpath: str = ""
    remarks: Text | None = None


class Resources(Value, frozen=True):
    """Supplies or staff (ResourceInformationType)."""

    status: Status | None = None
    needs: tuple[ResourceQuantity, ...] = ()
    offers: tuple[ResourceQuantity, ...] = ()
    remarks: Text | None = None
    extensions: tuple[Extension, ...] = ()


class Offload(Dated, frozen=True):
    kind: str = ""
    minutes: int | None = None
    state: str = ""
    colour: str = ""
    description: Text | None = None
    stability: str = ""  # Appendix B has the column; the XML has no such element.
    remarks: Text | None = None


class Traffic(Dated, frozen=True):
    status: str = ""
    colour: str = ""
    description: Text | None = None
    reason: Text | None = None
    remarks: Text | None = None


class TriageCount(Dated, frozen=True):
    code: str = ""
    count: int | None = None
    alternate_codes: tuple[ListValue, ...] = ()
    remarks: Text | None = None


class EmergencyDepartment(Value, frozen=True):
    status: Status | None = None
    traffic: Traffic | None = None
    offloads: tuple[Offload, ...] = ()
    offload_extensions: tuple[Extension, ...] = ()
    triage: tuple[TriageCount, ...] = ()


class TraumaCenter(Value, frozen=True):
    level: str = ""
    status: Status | None = None
    remarks: Text | None = None
    extensions: tuple[Extension, ...] = ()


class Facility(Value, frozen=True):
    id: str = ""
    parent_id: str = ""
    name: Text | None = None
    kind: str = ""
    period: Period | None = None
    last_update: datetime | None = None
    organization: Organization | None = None
    location: Location | None = None
    status: Status | None = None
    services: tuple[Service, ...] = ()
    services_remarks: Text | None = None
    future_services: tuple[Service, ...] = ()
    future_services_remarks: Text | None = None
    activity: tuple[Activity, ...] = ()
    operations: tuple[Operation, ...] = ()
    operations_remarks: Text | None = None
    resources: tuple[Resources, ...] = ()
    staffing: tuple[Resources, ...] = ()
    emergency_department: EmergencyDepartment | None = None
    adult_trauma: TraumaCenter | None = None
    pediatric_trauma: TraumaCenter | None = None
    remarks: Text | None = None
    remarks_as_of: datetime | None = None  # As `Dated.as_of`, for the remarks.

    @property
    def position(self) -> tuple[float, float] | None:
        """Latitude and longitude, when the report gives them in WGS 84."""
        location = self.location
        if location and location.point and len(location.point.pos) >= 2 and location.is_wgs84:
            return location.point.pos[0], location.point.pos[1]
        return None

    @property
    def address(self) -> Address | None:
        addresses = self.organization.addresses if self.organization else ()
        return addresses[0] if addresses else None


class Report(Value, frozen=True):
    language: str = ""
    organization: Organization | None = None
    period: Period | None = None
    remarks: Text | None = None
    facilities: tuple[Facility, ...] = ()
