"""Names, addresses and contacts (OASIS CIQ), which every HAVE dialect shares."""

import re
from datetime import date, time
from typing import Any

from broker import model
from broker.formats.common import values
from broker.formats.common.context import Context
from broker.formats.have.document import Element, local_name
from broker.formats.have.leaves import PLAIN_TEXT, Leaf
from broker.formats.have.shapes import Field, Shape, Values, own_text, wrapper


def _spaced(*parts: str) -> str:
    return " ".join(parts)


def _named(names: str, attr: str, *more: Field) -> Field:
    """CIQ gives each name as a run of NameElements."""
    element = Field("xal:NameElement|Name", attr, merge=_spaced, always=True)
    return wrapper(names, element, *more, text=own_text(attr))


class _Info(Shape):
    """OrganisationInfo, which may carry attributes of any other name."""

    _WRITABLE = re.compile(r"(\{[\w:/.#%?=&+~-]+\})?[A-Za-z_][\w.-]*", re.ASCII)

    def fill(self, found: Values, element: Element, context: Context) -> None:
        super().fill(found, element, context)
        for name, value in element.items():
            if local_name(name) not in self._attributes:
                found.setdefault("other", []).append(model.Attribute(name, value.strip()))

    def write(self, element: Element, value: Any) -> None:
        super().write(element, value)
        for number, other in enumerate(value.other, 1):
            usable = self._WRITABLE.fullmatch(other.name) and not other.name.startswith("xml")
            name = other.name if usable else f"{{urn:have-broker}}other{number}"
            element.set(name, PLAIN_TEXT.text_of(other.value))


_TIME = Leaf(values.time_of_day, time.isoformat)
_DAY = Leaf(values.day, lambda day: f"{date.isoformat(day)}T00:00:00")

NAME = Shape(
    model.OrganizationName,
    Field("@xnl:OrganisationID|@OrganizationID", "id"),
    Field("@xnl:OrganisationIDType|@OrganizationIDType", "id_type"),
    Field("xnl:NameElement", "name", merge=_spaced),
    Field("xnl:SubDivisionName", "subdivisions", many=True),
    text=own_text("name"),
)

ADDRESS = Shape(
    model.Address,
    wrapper("xal:FreeTextAddress", Field("xal:AddressLine", "lines", many=True)),
    _named("xal:Country", "country"),
    _named("xal:AdministrativeArea", "state", _named("xal:SubAdministrativeArea", "county")),
    _named("xal:Locality", "city", _named("xal:SubLocality", "district")),
    _named("xal:Thoroughfare", "street", Field("Number", "street", merge=_spaced, read_only=True)),
    wrapper(
        "xal:PostCode",
        Field("xal:Identifier", "postcode", merge=_spaced),
        text=own_text("postcode"),
    ),
)

_PHONE_PART = Shape(model.PhonePart, Field("@xpil:Type", "type"), text=own_text("text"))

PHONE = Shape(
    model.Phone,
    Field("@xpil:CommunicationMediaType|@MediaType", "media"),
    Field("@xpil:Usage", "usage"),
    Field("@xpil:ContactHours", "hours"),
    Field("xpil:ContactNumberElement", "parts", _PHONE_PART, many=True),
)

ELECTRONIC_ADDRESS = Shape(
    model.ElectronicAddress,
    Field("@xpil:Type", "type"),
    Field("@xpil:Usage", "usage"),
    text=own_text("address"),
)

INFO = _Info(
    model.OrganizationInfo,
    Field("@xpil:Type", "type"),
    Field("@xpil:CategoryType", "category"),
    Field("@xpil:Status", "status"),
    Field("@xpil:Nature", "nature"),
    Field("@xpil:IndustryType", "industry"),
    Field("@xpil:IndustryCode", "industry_code"),
    Field("@xpil:IndustryCodeType", "industry_code_type"),
    Field("@xpil:NumberOfEmployees", "employees"),
    Field("@xpil:OperatingHourStartTime", "opens", _TIME),
    Field("@xpil:OperatingHourEndTime", "closes", _TIME),
    Field("@ciq:DataQualityType", "data_quality"),
    Field("@ciq:ValidFrom", "valid_from", _DAY),
    Field("@ciq:ValidTo", "valid_to", _DAY),
)

ORGANIZATION = Shape(
    model.Organization,
    Field("xnl:OrganisationName|OrganizationName", "names", NAME, many=True, always=True),
    wrapper("xpil:Addresses", Field("xpil:Address", "addresses", ADDRESS, many=True)),
    wrapper("xpil:ContactNumbers", Field("xpil:ContactNumber", "phones", PHONE, many=True)),
    wrapper(
        "xpil:ElectronicAddressIdentifiers",
        Field(
            "xpil:ElectronicAddressIdentifier",
            "electronic_addresses",
            ELECTRONIC_ADDRESS,
            many=True,
        ),
    ),
    Field("xpil:OrganisationInfo|OrganizationInfo", "info", INFO),
)
