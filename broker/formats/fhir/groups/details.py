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
from broker.model.availability import is_trauma_down

_UNWRITABLE = re.compile("[\0-\x08\x0b\x0c\x0e-\x1f\ufffe\uffff]")


def clean(text: str) -> str:
    """Text that both XML and FHIR can hold. JSON can hold any, and FHIR no blank string."""
    return _UNWRITABLE.sub("\ufffd", text) if text.strip() else ""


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
    # Only when no centre works: one that is down, alone, would pass for all of them.
    adult_trauma_ok: bool | None = None
    pediatric_trauma_ok: bool | None = None

    @classmethod
    def of(cls, facility: model.Facility, reporter: model.Organization | None) -> "Site":
        status, address = facility.status or model.Status(), facility.address or model.Address()
        department = facility.emergency_department or model.EmergencyDepartment()
        latitude, longitude = facility.position or (None, None)
        no_trauma = is_trauma_down(facility)
        return cls(
            ok=status.is_ok,
            colour=status.colour,
            ed_ok=department.status.is_ok if department.status else None,
            ed_traffic=department.traffic.status if department.traffic else "",
            latitude=latitude,
            longitude=longitude,
            county=address.county,
            state=address.state,
            reporter_id=reporter.id if reporter else "",
            reporter_name=reporter.name if reporter else "",
            adult_trauma_ok=False if no_trauma and facility.adult_trauma else None,
            pediatric_trauma_ok=False if no_trauma and facility.pediatric_trauma else None,
        )

    @property
    def reporter(self) -> model.Organization | None:
        name = model.OrganizationName(self.reporter_name, self.reporter_id)
        return model.Organization((name,)) if name.name or name.id else None

    def facility(self, names: tuple[model.OrganizationName, ...]) -> model.Facility:
        address = model.Address(county=self.county, state=self.state)
        addresses = (address,) if self.county or self.state else ()
        traffic = model.Traffic(self.ed_traffic) if self.ed_traffic else None
        department = model.EmergencyDepartment(_status(self.ed_ok), traffic)
        location = None
        if self.latitude is not None and self.longitude is not None:
            location = model.Location(model.WGS84, model.Point((self.latitude, self.longitude)))
        return model.Facility(
            organization=model.Organization(names, addresses) if names or addresses else None,
            location=location,
            status=_status(self.ok, self.colour),
            emergency_department=department if department.status or traffic else None,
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
        name = service.name.text if service.name else ""
        return cls(service.code, name, status.is_ok, status.colour, beds.available, beds.baseline)

    def service(self) -> model.Service:
        beds = model.Beds(self.available, self.baseline)
        return model.Service(
            name=model.Text(self.name) if self.name else None,
            code=self.code,
            status=_status(self.ok, self.colour),
            beds=None if beds == model.Beds() else beds,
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
    return model.Status(ok, colour) if colour or ok is not None else None


def _centre(ok: bool | None) -> model.TraumaCenter | None:
    return None if ok is None else model.TraumaCenter(status=model.Status(ok))


def _part(name: str, value: str | bool | float | None) -> FhirExtension | None:
    if isinstance(value, bool):
        return FhirExtension(name, value_boolean=value)
    if isinstance(value, str):
        return FhirExtension(name, value_string=text) if (text := clean(value)) else None
    return None if value is None else FhirExtension(name, value_decimal=value)


def _value(part: FhirExtension) -> tuple[str, object]:
    if part.value_string is not None:
        return part.url, clean(part.value_string)
    if (number := part.value_decimal) is None:
        return part.url, part.value_boolean
    if abs(number) >= 1e15:
        raise ApplicationError(f"extension {clean(part.url)[:40]}: the number is too large")
    return part.url, int(number) if number == int(number) else number
