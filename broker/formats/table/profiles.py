"""What a row says that a facility is: its id, name, kind, position, address and phone."""

import re
from functools import partial

from msgspec.structs import replace

from broker import model
from broker.formats.common import values
from broker.formats.table import numbers
from broker.formats.table.grid import GridRow
from broker.formats.table.mapping import ADDRESS
from broker.formats.table.rows import RowReader
from broker.model import Facility
from broker.rules.reading import stable_id


def profile(reader: RowReader, row: GridRow) -> Facility:
    """An empty cell states nothing here, so that it erases no name or position."""
    mapping = reader.mapping
    reader.check(row)
    name = reader.words(row, "name")
    facility = Facility(
        name=values.unless_empty(model.Text(name)),
        kind=reader.code(row, "kind", mapping.fields.get("kind")),
        organization=_organization(reader, row),
        location=_location(reader, row),
    )
    if row.fault:
        advice = "put quotes around a cell that holds the separator, and leave no cell out"
        reader.context.error(f"row {row.number}: {row.fault}; {advice}", row.number)
    if "id" not in mapping.fields:
        return replace(facility, id=mapping.id_prefix + stable_id(name, facility))
    id = reader.value(row, "id", partial(numbers.identifier, digits=mapping.id_digits))
    return replace(facility, id=mapping.id_prefix + (id or reader.text(row, "id")))


def _organization(reader: RowReader, row: GridRow) -> model.Organization | None:
    street, *others = (reader.words(row, name) for name in ADDRESS)
    city, county, state, postcode, country = others
    postcode = postcode.removesuffix(".0")  # As a program writes it that took it for a number.
    lines = tuple(filter(None, street.splitlines()))
    address = model.Address(lines, "", "", city, county, state, postcode, country)
    who = model.Organization()
    if address != model.Address():
        who = replace(who, addresses=(address,))
    if phone := reader.words(row, "phone"):
        who = replace(who, phones=(model.Phone((model.PhonePart(phone),)),))
    return values.unless_empty(who)


def _location(reader: RowReader, row: GridRow) -> model.Location | None:
    position = reader.value(row, "position", _position)
    latitude = reader.value(row, "latitude", partial(numbers.degrees, hemispheres="NS"))
    longitude = reader.value(row, "longitude", partial(numbers.degrees, hemispheres="EW"))
    if latitude is not None and longitude is not None:
        position = (latitude, longitude)
    elif latitude is not None or longitude is not None:
        reader.warn(row, "half a position is passed over")
    if not position or not any(position):  # Geocoders write 0, 0 for a place that they missed.
        return None
    return model.Location(model.WGS84, model.Point(position))


def _position(text: str) -> tuple[float, ...]:
    if point := re.fullmatch(r"POINT ?\((\S+) (\S+)\)", text, re.IGNORECASE):
        return values.number(point[2]), values.number(point[1])  # WKT has the longitude first.
    return values.position(re.sub(r",\s+", " ", text.strip("()")))[:2]
