"""What a row says of how a facility is doing. An empty cell states "unknown"."""

import math
from collections.abc import Iterable

from msgspec.structs import replace

from broker import model
from broker.errors import quoted
from broker.formats.common import plausible, values
from broker.formats.table.grid import GridRow
from broker.formats.table.mapping import COUNTS, TRIAGE, BedColumns, TableMapping, folded
from broker.formats.table.profiles import profile
from broker.formats.table.rows import RowReader
from broker.model import Beds, Facility, Service, Status, Text
from broker.rules import parts

_IS_OK = {"ok": True, "not_ok": False, "": None}


def stated(reader: RowReader, row: GridRow) -> Facility:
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
    if not word.isprintable() or len(word) > 200:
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
        # A percentage is rounded. Alone it gives the fewest free beds that it can mean, and
        # beside a count of free beds it contradicts only what it cannot mean.
        rounded = math.ceil if available is None else math.floor
        occupied = rounded(baseline * percent / 100)
    if baseline is None or occupied is None:
        return Beds(available, baseline)
    left = baseline - occupied
    # A sender who wrote "unknown" for the free beds means it, whatever the other two come to.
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
