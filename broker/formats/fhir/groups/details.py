"""Our extensions: what a second broker needs, and a SANER Group has no element for.

The field names are on the wire. Add fields; never rename them.
"""

import re
from collections.abc import Iterable
from datetime import datetime
from typing import Annotated, ClassVar, Self

import msgspec
from msgspec.structs import asdict

from broker import model
from broker.errors import ApplicationError
from broker.formats.common.values import unless_empty
from broker.formats.fhir.groups.codes import OURS
from broker.formats.fhir.resources import Element, FhirExtension
from broker.rules.availability import is_trauma_down
from broker.rules.marks import NO_MARKS, Marks

Instant = Annotated[datetime, msgspec.Meta(tz=True)]
_UNWRITABLE = re.compile("[\0-\x08\x0b\x0c\x0e-\x1f\ufffe\uffff]")


def clean(text: str) -> str:
    """The text without the control characters that XML forbids. FHIR forbids blank text too."""
    if not text.strip():
        return ""
    return _UNWRITABLE.sub("\ufffd", text)


class Detail(Element, frozen=True):
    URL: ClassVar[str]

    def packed(self) -> FhirExtension:
        values = zip(self.__struct_encode_fields__, asdict(self).values(), strict=True)
        return FhirExtension(self.URL, tuple(filter(None, (_part(*value) for value in values))))

    @classmethod
    def among(cls, extensions: Iterable[FhirExtension]) -> list[Self]:
        found = [dict(map(_value, each.extension)) for each in extensions if each.url == cls.URL]
        try:
            details = [msgspec.convert(parts, cls) for parts in found]
        except msgspec.ValidationError as error:
            raise ApplicationError(f"extension {cls.URL}: {error}") from None
        for detail in details:
            for value in asdict(detail).values():
                if isinstance(value, datetime) and not 1900 <= value.year < 9999:
                    raise ApplicationError(f"extension {cls.URL}: the year is {value.year}")
        return details


class Snapshot(Detail, frozen=True):
    """On every Group. A server that stores one overwrites meta.lastUpdated, but not this."""

    URL = f"{OURS}/snapshot"
    as_of: str = ""  # The time of this Group's count.
    groups: int = 0  # The facility's number of Groups, to detect a partial set.
    quantity: int | None = None  # As written. If it has been changed, the details no longer hold.
    last_update: str = ""  # The facility's time, if that is later than `as_of`.


class FacilityDetail(Detail, frozen=True):
    """The facility's own status, so that its free beds never travel without its closure."""

    URL = f"{OURS}/facility"
    ok: bool | None = None
    colour: str = ""
    ed_ok: bool | None = None
    ed_traffic: str = ""
    ed_colour: str = ""  # Only one that is not green, as that makes the ED an advisory.
    ed_traffic_colour: str = ""
    latitude: float | None = None
    longitude: float | None = None
    county: str = ""
    state: str = ""
    reporter_id: str = ""
    reporter_name: str = ""
    # These are set only when no centre works. If we named just the one that is down, a reader
    # would take the hospital for having no working centre.
    adult_trauma_ok: bool | None = None
    pediatric_trauma_ok: bool | None = None
    # The times of the parts that are older than the facility, and what stale ones had said.
    status_as_of: Instant | None = None
    status_was: str = ""
    ed_as_of: Instant | None = None
    ed_was: str = ""
    ed_traffic_as_of: Instant | None = None
    ed_traffic_was: str = ""
    adult_trauma_as_of: Instant | None = None
    pediatric_trauma_as_of: Instant | None = None
    # The broker's marks.
    refused: Instant | None = None
    restored: Instant | None = None
    left_scope: bool | None = None
    retired: bool | None = None

    @classmethod
    def of(
        cls, facility: model.Facility, reporter: model.Organization | None, marks: Marks = NO_MARKS
    ) -> "FacilityDetail":
        status, address = facility.status or model.Status(), facility.address or model.Address()
        department = facility.emergency_department or model.EmergencyDepartment()
        latitude, longitude = facility.position or (None, None)
        reporter = reporter or model.Organization()
        ed_status = department.status or model.Status()
        traffic = department.traffic or model.Traffic()
        adult = pediatric = model.Status()
        if is_trauma_down(facility):
            adult = (facility.adult_trauma or model.TraumaCenter()).status or adult
            pediatric = (facility.pediatric_trauma or model.TraumaCenter()).status or pediatric
        return cls(
            ok=status.is_ok,
            colour=status.colour,
            ed_ok=ed_status.is_ok,
            ed_traffic=traffic.status,
            ed_colour=_unless_green(ed_status.colour),
            ed_traffic_colour=_unless_green(traffic.colour),
            latitude=latitude,
            longitude=longitude,
            county=address.county,
            state=address.state,
            reporter_id=reporter.id,
            reporter_name=reporter.name,
            adult_trauma_ok=adult.is_ok,
            pediatric_trauma_ok=pediatric.is_ok,
            status_as_of=status.as_of,
            status_was=status.was,
            ed_as_of=ed_status.as_of,
            ed_was=ed_status.was,
            ed_traffic_as_of=traffic.as_of,
            ed_traffic_was=traffic.was,
            adult_trauma_as_of=adult.as_of,
            pediatric_trauma_as_of=pediatric.as_of,
            refused=marks.refused,
            restored=marks.restored,
            left_scope=marks.left_scope or None,
            retired=marks.retired or None,
        )

    @property
    def marks(self) -> Marks:
        is_retired = bool(self.retired) and self.ok is False
        return Marks(self.refused, self.restored, bool(self.left_scope), is_retired)

    @property
    def reporter(self) -> model.Organization | None:
        name = model.OrganizationName(self.reporter_name, self.reporter_id)
        if name.name or name.id:
            return model.Organization((name,))
        return None

    def facility(self, names: tuple[model.OrganizationName, ...]) -> model.Facility:
        addresses: tuple[model.Address, ...] = ()
        if self.county or self.state:
            addresses = (model.Address(county=self.county, state=self.state),)
        traffic = model.Traffic(
            self.ed_traffic,
            self.ed_traffic_colour,
            as_of=self.ed_traffic_as_of,
            was=self.ed_traffic_was,
        )
        ed_status = _status(self.ed_ok, self.ed_colour, self.ed_as_of, self.ed_was)
        department = model.EmergencyDepartment(ed_status, unless_empty(traffic))
        location = None
        if self.latitude is not None and self.longitude is not None:
            location = model.Location(model.WGS84, model.Point((self.latitude, self.longitude)))
        return model.Facility(
            organization=unless_empty(model.Organization(names, addresses)),
            location=location,
            status=_status(self.ok, self.colour, self.status_as_of, self.status_was),
            emergency_department=unless_empty(department),
            adult_trauma=_centre(self.adult_trauma_ok, self.adult_trauma_as_of),
            pediatric_trauma=_centre(self.pediatric_trauma_ok, self.pediatric_trauma_as_of),
        )


def _unless_green(colour: str) -> str:
    return "" if colour == "green" else colour


class AmbulancesDetail(Detail, frozen=True):
    """The broker's answer for ambulances. It is never read, as each broker decides its own."""

    URL = f"{OURS}/ambulances"
    state: str = ""
    cause: str = ""
    reason: str = ""
    until: Instant | None = None


class Closure(Detail, frozen=True):
    """A service that is not OK and has no Group. It is sent with `FacilityDetail`."""

    URL = f"{OURS}/closed-service"
    code: str = ""
    as_of: Instant | None = None

    def service(self) -> model.Service:
        return model.Service(code=self.code, status=model.Status(False, as_of=self.as_of))


class WardDetail(Detail, frozen=True):
    """A service behind a Bed Group, with its counts as the hospital gave them."""

    URL = f"{OURS}/service"
    code: str = ""
    name: str = ""
    ok: bool | None = None
    colour: str = ""
    available: int | None = None
    baseline: int | None = None
    as_of: Instant | None = None  # Of the count, if that is older than the facility.
    was: str = ""
    status_as_of: Instant | None = None
    status_was: str = ""

    @classmethod
    def of(cls, service: model.Service) -> Self:
        status, beds = service.status or model.Status(), service.beds or model.Beds()
        name = (service.name or model.Text()).text
        return cls(
            code=service.code,
            name=name,
            ok=status.is_ok,
            colour=status.colour,
            available=beds.available,
            baseline=beds.baseline,
            as_of=beds.as_of,
            was=beds.was,
            status_as_of=status.as_of,
            status_was=status.was,
        )

    def service(self) -> model.Service:
        beds = model.Beds(self.available, self.baseline, as_of=self.as_of, was=self.was)
        return model.Service(
            name=unless_empty(model.Text(self.name)),
            code=self.code,
            status=_status(self.ok, self.colour, self.status_as_of, self.status_was),
            beds=unless_empty(beds),
        )


class StaleWard(WardDetail, frozen=True):
    """A service whose count is stale, and so has no Group. It is sent with `FacilityDetail`."""

    URL = f"{OURS}/stale-service"


class OfferDetail(Detail, frozen=True):
    """A resource behind a Device Group."""

    URL = f"{OURS}/offer"
    kind: str = ""
    list_uri: str = ""
    size: str = ""
    quantity: float | None = None

    def resource(self) -> model.ResourceQuantity:
        kind = model.ListValue(self.kind, self.list_uri)
        return model.ResourceQuantity(kind, self.quantity, self.size)


def _status(ok: bool | None, colour: str, as_of: datetime | None, was: str) -> model.Status | None:
    return unless_empty(model.Status(ok, colour, as_of=as_of, was=was))


def _centre(ok: bool | None, as_of: datetime | None) -> model.TraumaCenter | None:
    if ok is None:
        return None
    return model.TraumaCenter(status=model.Status(ok, as_of=as_of))


def _part(name: str, value: str | bool | float | datetime | None) -> FhirExtension | None:
    if isinstance(value, datetime):
        return FhirExtension(name, value_string=value.isoformat())
    if isinstance(value, bool):
        return FhirExtension(name, value_boolean=value)
    if isinstance(value, str):
        if text := clean(value):
            return FhirExtension(name, value_string=text)
        return None
    if value is None:
        return None
    return FhirExtension(name, value_decimal=value)


def _value(part: FhirExtension) -> tuple[str, object]:
    if part.value_string is not None:
        return part.url, clean(part.value_string)
    if (number := part.value_decimal) is None:
        return part.url, part.value_boolean
    if abs(number) >= 1e15:
        raise ApplicationError(f"extension {clean(part.url)[:40]}: the number is too large")
    if number == int(number):
        return part.url, int(number)
    return part.url, number
