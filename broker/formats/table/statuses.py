"""Reads one row as a facility: its status, and its id, name, position and contacts."""

import math
import re
from collections.abc import Iterable
from functools import partial

from msgspec.structs import replace

from broker import model
from broker.errors import quoted
from broker.formats.common import plausible, values
from broker.formats.table import numbers
from broker.formats.table.grid import GridRow
from broker.formats.table.mapping import ADDRESS, COUNTS, TRIAGE, BedColumns, TableMapping, folded
from broker.formats.table.rows import RowReader
from broker.model import Beds, Facility, Service, Status, Text
from broker.rules import parts
from broker.rules.reading import stable_id

_IS_OK = {"ok": True, "not_ok": False, "": None}


def stated(reader: RowReader, row: GridRow) -> Facility:
    """An empty cell in a status column states that the status is unknown."""
    fields = reader.mapping.fields
    facility = profile(reader, row)
    if row.fault:
        return facility
    services = [_service(reader, row, beds) for beds in reader.mapping.beds]
    if named := _named_service(reader, row):
        services.append(_service(reader, row, named))
    status = None
    if "facility_status" in fields:
        is_ok = _IS_OK[reader.code(row, "facility_status", fields["facility_status"])]
        status = Status(is_ok, as_of=reader.time(row, "status_as_of"))
    return replace(
        facility,
        last_update=reader.time(row, "updated"),
        status=status,
        services=tuple(services),
        emergency_department=_department(reader, row),
        remarks=_text(reader, row, "remarks"),
    )


def unstated(mapping: TableMapping, facilities: Iterable[Facility]) -> frozenset[str]:
    """The parts that the table has no column for, though it may have one for a sibling."""
    names = {parts.TRIAGE, parts.OFFLOADS}
    names.update(
        f"{parts.TRIAGE}.{name.removeprefix('triage_')}"
        for name in TRIAGE
        if name not in mapping.fields
    )
    own_columns = {columns.code: columns.fields for columns in mapping.beds}
    for code in {service.code for facility in facilities for service in facility.services}:
        columns = own_columns.get(code, mapping.fields).keys() & COUNTS
        if columns == {"available"}:
            names.add(parts.of_service(code, "baseline"))
        elif columns == {"baseline"}:
            names.add(parts.of_service(code, "beds"))
    return frozenset(names)


def _text(reader: RowReader, row: GridRow, name: str) -> Text | None:
    if name not in reader.mapping.fields:
        return None
    return Text(reader.words(row, name))


def _named_service(reader: RowReader, row: GridRow) -> BedColumns | None:
    """For a table with a row for each facility and bed type."""
    fields = reader.mapping.fields
    if "service" not in fields:
        return None
    source, word = fields["service"], reader.words(row, "service")
    if not word:
        of_service = (fields[name] for name in (*COUNTS, "service_status") if name in fields)
        if any(any(reader.cells(row, each)) for each in of_service if each.columns):
            reader.refuse(row, source, "", "the service that the row's counts are of")
        return None
    if source.words:
        if code := source.words.get(folded(word), source.otherwise):
            return BedColumns(code, word, fields)
        reader.warn(row, f"the mapping has no service for {quoted(word)}; it is passed over")
        return None
    if not values.is_service_code(word):
        reader.refuse(row, source, word, "a code of up to 200 visible characters")
    return BedColumns(values.spelling("service")(word) or word, "", fields)


def _service(reader: RowReader, row: GridRow, columns: BedColumns) -> Service:
    fields, as_of = columns.fields, reader.time(row, "service_as_of")
    service = Service(values.unless_empty(Text(columns.name)), columns.code)
    if "service_status" in fields:
        is_ok = _IS_OK[reader.code(row, "service_status", fields["service_status"])]
        service = replace(service, status=Status(is_ok, as_of=as_of))
    if fields.keys() & COUNTS:
        service = replace(service, beds=replace(_beds(reader, row, columns), as_of=as_of))
    return service


def _beds(reader: RowReader, row: GridRow, columns: BedColumns) -> Beds:
    fields = columns.fields

    def count(name: str, limits: plausible.Range) -> int | None:
        what = f"the {name} count of {quoted(columns.code)}"
        return reader.count(row, fields.get(name), limits, what)

    available = count("available", plausible.FREE_PLACES)
    baseline, occupied = count("baseline", plausible.PLACES), count("occupied", plausible.PLACES)
    percent = reader.percentage(row, fields.get("occupied_percent"))
    if available is not None and occupied is not None and "baseline" not in fields:
        return Beds(available, available + occupied)
    if occupied is None and percent is not None and baseline is not None:
        # A percentage has been rounded. If it is all we have, we assume the fewest free beds.
        # Beside a count of free beds, we assume the most, so that rounding is not taken for a
        # contradiction.
        rounded = math.ceil if available is None else math.floor
        occupied = rounded(baseline * percent / 100)
    if baseline is None or occupied is None:
        return Beds(available, baseline)
    left = baseline - occupied
    # If the sender wrote "unknown" for the free beds, we do not work them out from the others.
    if "available" not in fields or not any(reader.cells(row, fields["available"])):
        return Beds(left, baseline)
    if available is not None and available > max(left, 0):
        found = f"{quoted(columns.code)} has {available} beds available"
        reader.warn(row, f"{found}, but {occupied} of {baseline} occupied; it is read as {left}")
        return Beds(left, baseline)
    return Beds(available, baseline)


def _department(reader: RowReader, row: GridRow) -> model.EmergencyDepartment | None:
    fields = reader.mapping.fields
    department = model.EmergencyDepartment()
    if "ed_status" in fields:
        traffic = model.Traffic(
            reader.code(row, "ed_status", fields["ed_status"]),
            reason=values.unless_empty(Text(reader.words(row, "ed_reason"))),
            as_of=reader.time(row, "ed_as_of"),
        )
        department = replace(department, traffic=traffic)
    if "offload_minutes" in fields:
        minutes = reader.count(
            row, fields["offload_minutes"], plausible.MINUTES, "the offload time"
        )
        department = replace(department, offloads=(model.Offload("land", minutes),))
    triage = tuple(
        model.TriageCount(
            name.removeprefix("triage_"),
            reader.count(row, fields[name], plausible.FREE_PLACES, name),
        )
        for name in TRIAGE
        if name in fields
    )
    return values.unless_empty(replace(department, triage=triage))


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
