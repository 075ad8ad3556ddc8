"""Reads one Group: whose it is, what it counts, and as of when."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from datetime import datetime
from typing import NamedTuple

from broker.errors import ApplicationError, Code, quoted
from broker.formats.common import plausible, values
from broker.formats.common.context import Options
from broker.formats.fhir.groups import codes
from broker.formats.fhir.groups.details import (
    Closure,
    FacilityDetail,
    OfferDetail,
    Snapshot,
    StaleWard,
    WardDetail,
    clean,
)
from broker.formats.fhir.resources import (
    MAX_QUANTITY,
    Characteristic,
    Coding,
    Concept,
    Element,
    Group,
    Identifier,
    Meta,
    Reference,
)

Warn = Callable[[str], None]


class GroupOwner(Element, frozen=True):
    """The elements that name a Group's facility, for when the rest cannot be read."""

    managing_entity: Reference | None = None
    characteristic: tuple[Characteristic, ...] = ()


class Owner(NamedTuple):
    id: str
    name: str
    npi: str


class BedSet(NamedTuple):
    """What tells one set of beds from another in a facility."""

    kind: codes.BedType
    feature: str
    location: str
    location_name: str


@dataclass(slots=True)
class Count:
    at: datetime | None
    quantity: int | None
    snapshot: Snapshot | None  # Only a broker's Groups have one.
    site: FacilityDetail | None
    place: BedSet | None = None  # Of beds.
    status: str = ""
    state: str = ""
    wards: Sequence[WardDetail] = ()
    offers: Sequence[OfferDetail] = ()
    closures: Sequence[Closure] = ()
    stale_wards: Sequence[StaleWard] = ()
    last_update: datetime | None = None  # Of the facility, as a broker gave it.
    group_id: str = ""  # The sender's.
    is_overdue: bool = False  # As a broker tagged it.


def owner_of(group: Group | GroupOwner) -> Owner:
    manager, location = group.managing_entity or Reference(), _location(group)
    given, ours = manager.identifier or Identifier(), location.identifier or Identifier()
    npi = clean(given.value).strip() if given.system == codes.NPI else ""
    if ours.system == codes.FACILITY_IDS and clean(ours.value):
        return Owner(clean(ours.value), clean(location.display), npi)
    name = clean(manager.display or location.display).strip()
    return Owner(id_of(manager) or id_of(location), name, npi)


def read_count(group: Group, sent: str, options: Options, warn: Warn) -> Count:
    """`sent` dates a Group that has no time of its own. Raises Refusal rather than guess."""
    if group.modifier_extension or any(c.modifier_extension for c in group.characteristic):
        raise ApplicationError(
            "a modifierExtension may change what the count means, and we know none"
        )
    if any(characteristic.exclude for characteristic in group.characteristic):
        raise ApplicationError("a characteristic has exclude = true, which SANER does not allow")
    meta = group.meta or Meta()
    snapshot = next(iter(Snapshot.among(group.extension)), None)
    time = meta.last_updated or sent
    if snapshot and snapshot.as_of:
        time = snapshot.as_of
    site = next(iter(FacilityDetail.among(group.extension)), None)
    at = read_moment(time, options, warn) if time else None
    quantity = read_number(group.quantity, "its quantity", f"FHIR allows 0 to {MAX_QUANTITY}")
    count = Count(at, quantity, snapshot, site)
    count.closures = Closure.among(group.extension)
    count.stale_wards = StaleWard.among(group.extension)
    if snapshot:
        count.last_update = at
        if snapshot.last_update:
            count.last_update = read_moment(snapshot.last_update, options, warn)

    # A broker writes an overdue Group as inactive, to warn readers that do not know its tag.
    # We keep that count, because we judge its age ourselves.
    count.is_overdue = any(Coding(tag.system, tag.code) == codes.OVERDUE for tag in meta.tag)
    if (group.active is False and not count.is_overdue) or group.actual is False:
        warn("it is not active, or not actual, so its count is unknown")
        count.quantity = None
    elif count.quantity is None and not snapshot:
        warn("it has no quantity, so its count is unknown")
    elif count.quantity is not None and not _limits(group).allows(count.quantity):
        warn(plausible.implausible_message("its quantity", count.quantity))
        count.quantity = None
    elif snapshot and snapshot.quantity != count.quantity:
        warn("its quantity was changed after a broker wrote it; only the quantity is read")
    elif snapshot:
        count.wards = WardDetail.among(group.extension)
        count.offers = OfferDetail.among(group.extension)
    if _is_of_beds(group):
        _read_beds(group, count, warn)
    elif count.quantity is not None and not count.offers:
        count.offers = _offers(group, count.quantity, warn)
    return count


def _limits(group: Group) -> plausible.Range:
    """Each quantity is checked alone, because a sum of several would hide an impossible one."""
    if _is_of_beds(group):
        return plausible.PLACES
    return plausible.SUPPLIES


def _is_of_beds(group: Group) -> bool:
    if named := _codes(group.code):
        return "BD" in named
    return _characteristic(group, codes.TYPE) is not None


def _read_beds(group: Group, count: Count, warn: Warn) -> None:
    count.state = _choice(group, codes.STATE, codes.STATES)
    if not count.state:
        problem = f"it has no {codes.STATE.code}, so its beds may be free or taken"
        raise ApplicationError(problem, Code.REQUIRED_FIELD_MISSING)
    count.status = _choice(group, codes.STATUS, codes.STATUSES)
    feature = _choice(group, codes.FEATURE, (codes.NO_ISOLATION, *codes.ISOLATION))
    if not count.status:
        warn(f"it has no {codes.STATUS.code}; its beds are taken to be in service")
        count.status = codes.ACTIVE.code
    location = _location(group)
    kind = _bed_type(_characteristic(group, codes.TYPE) or Concept(), warn)
    name = clean(location.display).strip()
    count.place = BedSet(kind, feature or codes.NO_ISOLATION, id_of(location), name)


def _bed_type(concept: Concept, warn: Warn) -> codes.BedType:
    codings = [c for c in concept.coding if clean(c.code)]
    if ours := next((c.code for c in codings if c.system == codes.SERVICE_CODES), ""):
        return codes.bed_type(clean(ours))
    # Another system's ICU or OR may mean anything.
    standard = ("", codes.ROLE_CODES, codes.SANER_TYPES)
    named = {c.code.strip().upper() for c in codings if c.system.strip() in standard}
    for kind in codes.BED_TYPES:
        if kind.codings and named >= {coding.code for coding in kind.codings}:
            return kind
    if not codings:
        warn(f"it has no coded {codes.TYPE.code}; its beds are of no stated type")
        name = clean(concept.text).strip()
        return codes.BedType(codes.UNSPECIFIED, name or "Beds of no stated type")
    code = clean(codings[0].code).strip()
    warn(f"its bed type {quoted(code)} is not one of SANER's, and is passed on as the code")
    return codes.BedType(code, clean(codings[0].display).strip() or code)


def _offers(group: Group, quantity: int, warn: Warn) -> list[OfferDetail]:
    kind = group.code or _characteristic(group, codes.DEVICE_TYPE) or Concept()
    coding = next(iter(kind.coding), Coding(code=kind.text))
    characteristics = (codes.DEVICE_STATUS, codes.STATUS, codes.STATE)
    states = set().union(
        *(_codes(_characteristic(group, characteristic)) for characteristic in characteristics)
    )
    if clean(coding.code) and states and states <= {"ACTIVE", "AVAILABLE", codes.UNOCCUPIED}:
        return [OfferDetail(clean(coding.code).strip(), clean(coding.system), "", float(quantity))]
    warn("it counts neither beds nor devices that are available, and is left out")
    return []


def read_number(given: float | str | None, what: str, if_negative: str) -> int | None:
    """None if it is absent or blank. Raises Refusal if it is not a whole number."""
    if given is None or not (text := str(given).strip()):
        return None
    try:
        number = values.count(text)
    except ValueError as expected:
        raise ApplicationError(f"{what} is {quoted(text)}; expected {expected}") from None
    # A number further out of range stands for a hidden count, which is merely unknown.
    if plausible.FREE_PLACES.least <= number < 0:
        raise ApplicationError(f"{what} is {number}; {if_negative}")
    return number


def read_moment(text: str, options: Options, warn: Warn) -> datetime:
    try:
        moment = values.moment(text.strip())
    except ValueError as expected:
        raise ApplicationError(f"its time is {quoted(text)}; expected {expected}") from None
    if moment.tzinfo:
        return moment
    warn(f"its time {quoted(text)} has no offset; read in {options.timezone}")
    return values.in_zone(moment, options.timezone, options.arrived)


def _choice(group: Group, characteristic: Coding, allowed: Sequence[str]) -> str:
    if (concept := _characteristic(group, characteristic)) is None:
        return ""
    named = _codes(concept)
    if len(found := [code for code in allowed if code.upper() in named]) != 1:
        given = quoted(", ".join(coding.code for coding in concept.coding))
        problem = f"its {characteristic.code} is {given}; expected one of {', '.join(allowed)}"
        raise ApplicationError(problem, Code.TABLE_VALUE_NOT_FOUND)
    return found[0]


def _characteristic(group: Group, characteristic: Coding) -> Concept | None:
    found = {each.value_codeable_concept or Concept() for each in _named(group, characteristic)}
    if len(found) > 1:
        raise ApplicationError(f"it has {characteristic.code} twice, with different values")
    return next(iter(found), None)


def _location(group: Group | GroupOwner) -> Reference:
    found = (each.value_reference for each in _named(group, codes.PLACE))
    return next(filter(None, found), Reference())


def _named(group: Group | GroupOwner, characteristic: Coding) -> list[Characteristic]:
    name = characteristic.code.upper()
    return [
        each
        for each in group.characteristic
        for coding in (each.code or Concept()).coding
        if coding.code.strip().upper() == name
    ]


def _codes(concept: Concept | None) -> set[str]:
    if not concept:
        return set()
    return {coding.code.strip().upper() for coding in concept.coding}


def id_of(reference: Reference) -> str:
    if reference.identifier and (value := clean(reference.identifier.value).strip()):
        return value
    # `#x` and `urn:uuid:x` hold only within one resource or Bundle, so they name nobody.
    target = clean(reference.reference).strip().partition("/_history/")[0]
    if "/" not in target:
        return ""
    return target.rpartition("/")[2]
