"""FHIR Location resources for single beds, alone or in a Bundle.

A Location may be a patient's home, so its name, description and address are never repeated.
"""

from contextlib import suppress
from dataclasses import dataclass, field
from datetime import datetime

from msgspec import Raw
from msgspec.structs import replace

from broker.errors import ApplicationError, Code, Refusal, TooLarge
from broker.formats.common import values
from broker.formats.common.context import MAX_WARNINGS, Options
from broker.formats.common.decoding import without_mark
from broker.formats.fhir.bundles import note_drill
from broker.formats.fhir.resources import (
    Bundle,
    BundleEntry,
    Coding,
    Concept,
    Element,
    FhirExtension,
    Identifier,
    Meta,
    check_is_unambiguous,
    decode,
    type_of,
)
from broker.rules.beds import (
    MAX_LOCATION,
    TABLE_0116,
    TWO_STATUSES,
    BedEvent,
    BedList,
    BedMessage,
    key_of,
    without_contradictions,
)
from broker.rules.reading import Finding, ParsedInput

MAX_ENTRIES = 100_000
_BED = "bd"  # In FHIR's code system of physical types.
_COUNTS = ("group", "measurereport")


class _Names(Element, frozen=True):
    """As much of a Location as says which bed it is."""

    id: str = ""
    identifier: tuple[Identifier, ...] = ()
    name: str = ""
    alias: tuple[str, ...] = ()


class _Tags(Element, frozen=True):
    meta: Meta | None = None


class FhirLocation(_Names, frozen=True):
    meta: Meta | None = None
    modifier_extension: tuple[FhirExtension, ...] = ()
    status: str = ""
    operational_status: Coding | None = None
    mode: str = ""
    physical_type: Concept | None = None
    form: Concept | None = None  # What R5 calls the physical type.


@dataclass
class ParsedLocations:
    reading: ParsedInput = field(default_factory=ParsedInput)
    problems: list[str] = field(default_factory=list)  # For each entry, why it was refused, or "".


def holds_beds(data: bytes, options: Options) -> bool:
    """Whether the JSON is for `read_locations`. A report of counts may have Locations too."""
    if options.beds is None or b"location" not in data.lower():
        return False
    try:
        entries = [entry for entry in _open(data).entry if entry.resource]
        kinds = [type_of(entry.resource).strip().lower() for entry in entries]
        if not any(kind in _COUNTS for kind in kinds):
            return "location" in kinds
        places = (e.resource for e, kind in zip(entries, kinds, strict=True) if kind == "location")
        return any(decode(place, FhirLocation).operational_status for place in places)
    except Refusal:
        return False


def read_locations(data: bytes, options: Options, id: str = "") -> ParsedLocations:
    """`id` is the one in the request's URL. A refused entry does not affect the others."""
    bundle = _open(data)
    if len(bundle.entry) > MAX_ENTRIES:
        raise TooLarge(f"the Bundle has over {MAX_ENTRIES} entries")
    parsed = ParsedLocations()
    reading = parsed.reading
    note_drill(bundle.meta, reading)
    for number, entry in enumerate(bundle.entry, 1):
        try:
            _read_entry(entry, bundle, options, id, reading)
            parsed.problems.append("")
        except Refusal as refusal:
            parsed.problems.append(str(refusal))
            _mark_bed_unknown(entry, options, id, reading)
            place = f"entry {number}: " if bundle.type else ""
            if len(reading.errors) < MAX_WARNINGS:
                reading.errors.append(Finding(f"{place}{refusal}", refusal.code))
    if not reading.bed_messages:
        first = reading.errors[0] if reading.errors else None
        if first:
            raise ApplicationError(first.message, first.code)
        raise ApplicationError("there is no Location of a bed", Code.REQUIRED_FIELD_MISSING)
    if (checked := without_contradictions(reading.bed_messages)) != reading.bed_messages:
        reading.bed_messages = checked
        _warn(reading, TWO_STATUSES)
    return parsed


def _open(data: bytes) -> Bundle:
    """A lone resource comes back as a Bundle of no type."""
    data = without_mark(data).rstrip(b"\x00\x1a")
    if type_of(data) != "Bundle":
        return Bundle(entry=(BundleEntry(resource=Raw(data)),))
    bundle = decode(data, Bundle)
    return replace(bundle, type=bundle.type or "collection")


def _read_entry(
    entry: BundleEntry, bundle: Bundle, options: Options, id: str, reading: ParsedInput
) -> None:
    beds = options.beds or BedList()
    address = _address(entry, id)
    if entry.request and entry.request.method.upper() == "DELETE" and address:
        reading.bed_messages.append(BedMessage((_named(_Names(address), beds),)))
        return None
    kind = type_of(entry.resource).strip().lower() if entry.resource else ""
    if kind in _COUNTS:
        raise ApplicationError("counts cannot share a Bundle with single beds; send them apart")
    if kind != "location":
        if bundle.type:
            return _warn(reading, "a resource that is no Location is passed over")
        raise ApplicationError("expected a FHIR Location", Code.UNSUPPORTED_MESSAGE_TYPE)
    location = decode(entry.resource, FhirLocation)
    check_is_unambiguous(entry.resource)
    if id and location.id and id != location.id:
        raise ApplicationError("Location.id is not the id in the address")
    event = _named(replace(location, id=location.id or address), beds)
    if key_of(event.location) not in beds.by_key and not _is_bed(location):
        return _warn(reading, "a Location that is no bed is passed over")
    note_drill(location.meta, reading)
    updated = location.meta.last_updated if location.meta else ""
    try:
        time = _time(updated or bundle.timestamp, options)
    except ValueError as expected:
        name = "meta.lastUpdated" if updated else "Bundle.timestamp"
        raise ApplicationError(f"{name} is not {expected}, so the bed is unknown") from None
    reading.bed_messages.append(BedMessage((_with_status(event, location),), time))
    return None


def _mark_bed_unknown(entry: BundleEntry, options: Options, id: str, reading: ParsedInput) -> None:
    """Makes a refused Location's bed unknown, as the Location may have said that it is taken."""
    beds = options.beds or BedList()
    with suppress(Refusal):
        if not entry.resource or type_of(entry.resource).strip().lower() != "location":
            return
        names = decode(entry.resource, _Names)
        event = _named(replace(names, id=names.id or _address(entry, id)), beds)
        if key_of(event.location) in beds.by_key:
            reading.bed_messages.append(BedMessage((event,), is_refused=True))
            note_drill(decode(entry.resource, _Tags).meta, reading)


def _address(entry: BundleEntry, id: str) -> str:
    return entry.request.url.partition("Location/")[2] if entry.request else id


def _named(location: _Names, beds: BedList) -> BedEvent:
    """An event for the bed that the list knows by one of the Location's names."""
    ids = [*filter(None, (each.value for each in location.identifier)), location.id]
    for name in (*ids, location.name, *location.alias):
        if name and key_of(name) in beds.by_key:
            return BedEvent(name)
    if not (ids[0] or location.name):
        problem = "the Location has no identifier, id or name"
        raise ApplicationError(problem, Code.REQUIRED_FIELD_MISSING)
    is_private = not ids[0] or len(ids[0]) > MAX_LOCATION or not ids[0].isprintable()
    return BedEvent(ids[0] or location.name, is_private=is_private)


def _is_bed(location: FhirLocation) -> bool:
    form = location.physical_type or location.form
    if form and form.coding:
        return any(coding.code == _BED for coding in form.coding)
    return location.operational_status is not None


def _with_status(event: BedEvent, location: FhirLocation) -> BedEvent:
    if location.modifier_extension or location.mode == "kind":
        return event  # It may mean anything, or is about a class of beds.
    code = location.operational_status.code.strip() if location.operational_status else ""
    if location.status.lower() in ("suspended", "inactive"):
        if TABLE_0116.get(code.upper(), "free") == "free":
            return replace(event, effect="closed")
    elif location.status.lower() not in ("", "active"):
        return event
    return replace(event, code=code)


def _time(text: str, options: Options) -> datetime | None:
    if not text:
        return None
    return values.in_zone(values.moment(text.strip()), options.timezone, options.arrived)


def _warn(reading: ParsedInput, message: str) -> None:
    if (finding := Finding(message, Code.MESSAGE_ACCEPTED)) not in reading.warnings:
        reading.warnings.append(finding)
