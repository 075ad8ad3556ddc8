"""The invented reports that `check subscriber` sends."""

from datetime import UTC, datetime

from broker import model
from broker.formats.hl7v2.z08.rows import facility_rows, opening_rows
from broker.model import Text

ESCAPED = "Test A&E | Ward 2^3 ~ East\\West"
NON_ASCII = "Test Hôpital Łódź 東京"

_OK = model.Status(is_ok=True)


def hospital(id: str, beds: int, name: str = "") -> model.Facility:
    name = name or f"Test Hospital {id}"
    point = model.Point(pos=(0.0, 0.0), id="point")
    return model.Facility(
        id=id,
        name=Text(name),
        kind="Hospital",
        last_update=datetime.now(UTC).replace(microsecond=0),
        organization=_organization(name, id),
        location=model.Location("http://www.opengis.net/def/crs/EPSG/0/4326", point),
        status=_OK,
        services=(model.Service(Text("Burn unit"), "burnUnit", _OK, beds=model.Beds(beds, 20)),),
    )


def body(facilities: list[model.Facility]) -> str:
    report = model.Report("en", _organization("Conformance check", "TEST"))
    rows = "".join(facility_rows(facility, report) for facility in facilities)
    if not rows:
        return ""
    return opening_rows(report) + rows


def _organization(name: str, id: str) -> model.Organization:
    return model.Organization((model.OrganizationName(name, id),))
