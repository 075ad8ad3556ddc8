"""What each hospital sends. Most send HAVE XML; three count their beds in other ways."""

from collections.abc import Iterator, Mapping, Sequence
from datetime import UTC, datetime, timedelta

from msgspec.structs import replace

from broker.core.access import Principal
from broker.formats.fhir.measures.writer import collection
from broker.formats.have import v2
from broker.formats.hl7v2.sender import Sender
from broker.formats.table.csv_writer import write_csv
from broker.kit.demo.places import HOME, SILENT
from broker.model import Facility, Organization, OrganizationName, Report, Service, Status
from broker.rules.beds import Bed, BedList, ListedBed, key_of

SPREADSHEET_HOSPITAL, MEASURE_HOSPITAL, ADT_HOSPITAL = "MARSH-BH", "VALLEY-KIDS", "RIVERBEND"
PERMIT = "permit-2207"  # The spreadsheet's id for its hospital, which the registry has as an alias.
_MEASURED = ("intensiveCare.pediatric", "intensiveCare.neonatal", "pediatrics")
_UNITS = {"intensiveCare.adult": "ICU", "emergencyDepartment": "ED", "surgery": "SURG"}
_NETWORK = Organization((OrganizationName("Demo Hospital Network", "DEMO-NETWORK"),))
_ENGINE = Sender("BEDS")


def _locations(service: Service) -> list[str]:
    assert service.beds and service.beds.baseline
    return [f"{_UNITS[service.code]}^{room}^A" for room in range(1, service.beds.baseline + 1)]


def _bed_list() -> BedList:
    (hospital,) = (each for each in HOME if each.id == ADT_HOSPITAL)
    return BedList(
        ListedBed(location, hospital.id, service.code)
        for service in hospital.services
        for location in _locations(service)
    )


# No configured client can have these names, so the demo owns no id, and anyone may report any.
HAVE = Principal(name="(demo)")
SPREADSHEET = Principal(name="(demo spreadsheet)")
MEASURES = Principal(name="(demo MeasureReport)")
ADT = Principal("(demo ADT)", frozenset(["publish"]), beds=_bed_list())
NURSE = Principal("(demo nurse)", frozenset(["publish"]))
COORDINATOR = Principal("(demo coordinator)", frozenset(["coordinate", "admin"]))
CLIENTS = {client.name: client for client in (ADT, NURSE, COORDINATOR)}
NAMES = {HAVE.name, SPREADSHEET.name, MEASURES.name, *CLIENTS}


def inputs_for(
    facilities: Sequence[Facility], bed_states: Mapping[str, Bed], overdue_after: float
) -> Iterator[tuple[bytes, Principal]]:
    """The inputs that report these facilities, each with its sender."""
    in_have, others = [], []
    for facility in facilities:
        if facility.id == SPREADSHEET_HOSPITAL:
            others.append((_spreadsheet(facility), SPREADSHEET))
        elif facility.id == MEASURE_HOSPITAL:
            in_have.append(_without_counts(facility, _MEASURED))
            others.append((_measure_report(facility), MEASURES))
        elif facility.id == ADT_HOSPITAL:
            in_have.append(_without_counts(facility, tuple(_UNITS)))
            others.append(("".join(_adt(facility, bed_states)).encode(), ADT))
        else:
            in_have.append(facility)
    if in_have:
        yield document(in_have, overdue_after), HAVE
    yield from (each for each in others if each[0])


def document(facilities: Sequence[Facility], overdue_after: float) -> bytes:
    now = _now()
    long_ago = now - timedelta(seconds=round(overdue_after), hours=7)
    dated = (replace(f, last_update=long_ago if f.id == SILENT else now) for f in facilities)
    return v2.write(Report("en", _NETWORK, facilities=tuple(dated)))


def _without_counts(facility: Facility, codes: tuple[str, ...]) -> Facility:
    """The colour goes too, because it follows from the count."""
    services = []
    for service in facility.services:
        if service.code in codes:
            service = replace(service, beds=None, status=Status(True))
        services.append(service)
    return replace(facility, services=tuple(services))


def _spreadsheet(facility: Facility) -> bytes:
    """It has no name or address: the registry fills those in."""
    columns = "id", "mode", "facility_status", "service", "service_status", "available", "baseline"
    rows = []
    for service in facility.services:
        assert service.beds
        counts = service.beds.available, service.beds.baseline
        rows.append((PERMIT, "drill", "ok", service.code, "ok", *counts))
    return write_csv(columns, rows)


def _measure_report(facility: Facility) -> bytes:
    measured = tuple(each for each in facility.services if each.code in _MEASURED)
    counted = Facility(id=facility.id, name=facility.name, last_update=_now(), services=measured)
    return collection([counted], drill=True)


def _adt(facility: Facility, states: Mapping[str, Bed]) -> Iterator[str]:
    """A message for each bed whose state must change. The lowest-numbered beds fill first."""
    for service in facility.services:
        assert service.beds and service.beds.available is not None
        for number, location in enumerate(reversed(_locations(service))):
            bed = states.get(key_of(location))
            state = bed.effect if bed else None
            is_free = number < service.beds.available
            if is_free and state != "free":
                yield _message("A20", f"NPU|{location}|U")
            elif not is_free and state != "occupied":
                yield _message("A01", f"PV1|1|I|{location}")


def _message(event: str, segment: str) -> str:
    now, id = _ENGINE.now(), _ENGINE.control_ids.take()
    header = f"MSH|^~\\&|BEDS|{ADT_HOSPITAL}|||{now}||ADT^{event}|{id}|T|2.5.1"
    return f"{header}\rEVN|{event}|{now}\r{segment}\r"


def _now() -> datetime:
    # Whole seconds, so that a visitor's own report in the same second does not seem older.
    return datetime.now(UTC).replace(microsecond=0)
