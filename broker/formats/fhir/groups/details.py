"""Our extensions: what a second broker needs, and a SANER Group has no element for.

The field names are on the wire. Add fields; never rename them.
"""

import re
from collections.abc import Iterable
from typing import ClassVar, Self

import msgspec
from msgspec.structs import asdict

from broker import model
from broker.errors import ApplicationError
from broker.formats.fhir.groups.codes import OURS
from broker.formats.fhir.resources import Element, FhirExtension
from broker.formats.values import unless_empty
from broker.model.availability import is_trauma_down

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
            return [msgspec.convert(parts, cls) for parts in found]
        except msgspec.ValidationError as error:
            raise ApplicationError(f"extension {cls.URL}: {error}") from None


class Snapshot(Detail, frozen=True):
    """On every Group. A server that stores one overwrites meta.lastUpdated, but not this."""

    URL = f"{OURS}/snapshot"
    as_of: str = ""
    groups: int = 0  # How many the facility has, so that a part is told from the whole.
    quantity: int | None = None  # As written. If it has been changed, the details no longer hold.


class Site(Detail, frozen=True):
    """The facility. Free beds must never arrive without the word that it is closed."""

    URL = f"{OURS}/facility"
    ok: bool | None = None
    colour: str = ""
    ed_ok: bool | None = None
    ed_traffic: str = ""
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

    @classmethod
    def of(cls, facility: model.Facility, reporter: model.Organization | None) -> "Site":
        status, address = facility.status or model.Status(), facility.address or model.Address()
        department = facility.emergency_department or model.EmergencyDepartment()
        latitude, longitude = facility.position or (None, None)
        reporter = reporter or model.Organization()
        adult_trauma_ok = pediatric_trauma_ok = None
        if is_trauma_down(facility):
            if facility.adult_trauma:
                adult_trauma_ok = False
            if facility.pediatric_trauma:
                pediatric_trauma_ok = False
        return cls(
            ok=status.is_ok,
            colour=status.colour,
            ed_ok=(department.status or model.Status()).is_ok,
            ed_traffic=(department.traffic or model.Traffic()).status,
            latitude=latitude,
            longitude=longitude,
            county=address.county,
            state=address.state,
            reporter_id=reporter.id,
            reporter_name=reporter.name,
            adult_trauma_ok=adult_trauma_ok,
            pediatric_trauma_ok=pediatric_trauma_ok,
        )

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
        traffic = unless_empty(model.Traffic(self.ed_traffic))
        department = model.EmergencyDepartment(_status(self.ed_ok), traffic)
        location = None
        if self.latitude is not None and self.longitude is not None:
            location = model.Location(model.WGS84, model.Point((self.latitude, self.longitude)))
        return model.Facility(
            organization=unless_empty(model.Organization(names, addresses)),
            location=location,
            status=_status(self.ok, self.colour),
            emergency_department=unless_empty(department),
            adult_trauma=_centre(self.adult_trauma_ok),
            pediatric_trauma=_centre(self.pediatric_trauma_ok),
        )


class Closure(Detail, frozen=True):
    """A service that is not OK and has no Group. It goes wherever `Site` does."""

    URL = f"{OURS}/closed-service"
    code: str = ""

    def service(self) -> model.Service:
        return model.Service(code=self.code, status=model.Status(False))


class WardDetail(Detail, frozen=True):
    """A service behind a Bed Group, with its counts as the hospital gave them."""

    URL = f"{OURS}/service"
    code: str = ""
    name: str = ""
    ok: bool | None = None
    colour: str = ""
    available: int | None = None
    baseline: int | None = None

    @classmethod
    def of(cls, service: model.Service) -> "WardDetail":
        status, beds = service.status or model.Status(), service.beds or model.Beds()
        name = (service.name or model.Text()).text
        return cls(service.code, name, status.is_ok, status.colour, beds.available, beds.baseline)

    def service(self) -> model.Service:
        beds = model.Beds(self.available, self.baseline)
        return model.Service(
            name=unless_empty(model.Text(self.name)),
            code=self.code,
            status=_status(self.ok, self.colour),
            beds=unless_empty(beds),
        )


class Offer(Detail, frozen=True):
    """A resource behind a Device Group."""

    URL = f"{OURS}/offer"
    kind: str = ""
    list_uri: str = ""
    size: str = ""
    quantity: float | None = None

    def resource(self) -> model.ResourceQuantity:
        kind = model.ListValue(self.kind, self.list_uri)
        return model.ResourceQuantity(kind, self.quantity, self.size)


def _status(ok: bool | None, colour: str = "") -> model.Status | None:
    return unless_empty(model.Status(ok, colour))


def _centre(ok: bool | None) -> model.TraumaCenter | None:
    if ok is None:
        return None
    return model.TraumaCenter(status=model.Status(ok))


def _part(name: str, value: str | bool | float | None) -> FhirExtension | None:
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
