"""A facility as a set of parts, each of which can be stated alone.

A part is named by its path in the model's JSON, such as `emergency_department.traffic` or
`services.burnunit.beds`. Its value is a Facility that holds that part and nothing else.

The profile is stated field by field, so that a spreadsheet's name erases no position. Each
service has a small profile too: its name, its other codes and its extensions.

Some parts are siblings: a count and its baseline, the triage colours, and the offloads. Only a
table can state one without the others. Any other input states them together, under one name.
"""

from collections import deque
from collections.abc import Iterable, Mapping, Sequence
from functools import lru_cache
from typing import Any, TypeVar

from msgspec.structs import replace

from broker.model import Beds, EmergencyDepartment, Facility, Organization, Service, Text, Value
from broker.rules.availability import are_all_down

V = TypeVar("V", bound=Value)
Parts = dict[str, Facility]
Fields = dict[str, tuple[str, ...]]

MAX_PARTS = 2000  # Of one facility. A service has up to three, as a baseline is not counted.
PROFILE = "profile"
TRAFFIC, TRIAGE = "emergency_department.traffic", "emergency_department.triage"
OFFLOADS = "emergency_department.offloads"

# Each part, with the fields that it consists of.
OF_FACILITY: Fields = {
    "profile.name": ("name",),
    "profile.kind": ("kind",),
    "profile.parent_id": ("parent_id",),
    "profile.location": ("location",),
    "profile.period": ("period",),
    "status": ("status",),
    "adult_trauma": ("adult_trauma",),
    "pediatric_trauma": ("pediatric_trauma",),
    "operations": ("operations", "operations_remarks"),
    "resources": ("resources",),
    "staffing": ("staffing",),
    "activity": ("activity",),
    "future_services": ("future_services", "future_services_remarks"),
    "remarks": ("remarks", "services_remarks", "remarks_as_of"),
}
_NOT_PROFILE = {name: each for name, each in OF_FACILITY.items() if not name.startswith(PROFILE)}
OF_ORGANIZATION: Fields = {f"profile.{name}": (name,) for name in Organization.__struct_fields__}
OF_DEPARTMENT: Fields = {
    "emergency_department.status": ("status",),
    TRAFFIC: ("traffic",),
    OFFLOADS: ("offloads", "offload_extensions"),
    TRIAGE: ("triage",),
}
OF_SERVICE: Fields = {
    PROFILE: ("name", "external_codes", "extensions", "period"),
    "status": ("status", "capacity", "remarks"),
    "beds": ("beds",),
}
# The items of these lists that are parts of their own. The list's own part has any others.
_ITEMS = {TRIAGE: ("red", "yellow", "green", "black"), OFFLOADS: ("land",)}
_LIST_OF = {f"{whole}.{item}": whole for whole, items in _ITEMS.items() for item in items}
_HAS_DEPARTMENT = "profile.emergency_department"  # There is one, but nothing is said of it.


def of_service(code: str, aspect: str) -> str:
    """The name of a service's `profile`, `status`, `beds` or `baseline`. Case is ignored."""
    return f"services.{code.lower()}.{aspect}"


@lru_cache(maxsize=4096)
def of_ward(code: str) -> tuple[str, str, str]:
    """The names of a service's status, beds and baseline."""
    return of_service(code, "status"), of_service(code, "beds"), of_service(code, "baseline")


def code_of(part: str) -> str | None:
    """The reverse of `of_service`. None for a part that is not a service's."""
    if not part.startswith("services."):
        return None
    return part.removeprefix("services.").rpartition(".")[0]


def as_spelt(part: str, facility: Facility) -> str:
    """The part's name, with a service's code as the facility spells it."""
    aspect = part.rpartition(".")[2]
    for service in facility.services:
        if part == of_service(service.code, aspect):
            return f"services.{service.code}.{aspect}"
    return part


def whole_of(part: str) -> str:
    """The one name of a part and its siblings."""
    if is_baseline(part):
        return part.removesuffix("baseline") + "beds"
    return _LIST_OF.get(part, part)


def with_siblings(part: str) -> tuple[str, ...]:
    whole = whole_of(part)
    if whole.endswith(".beds"):
        return whole, whole.removesuffix("beds") + "baseline"
    return whole, *(f"{whole}.{item}" for item in _ITEMS.get(whole, ()))


def is_profile(part: str) -> bool:
    return part.startswith("profile.") or part.endswith(".profile")


def is_baseline(part: str) -> bool:
    return part.endswith(".baseline")


def can_age(part: str) -> bool:
    """A profile or a baseline says what something is, not how it is doing now."""
    return not (part.startswith("profile.") or part.endswith((".profile", ".baseline")))


def split(facility: Facility) -> Parts:
    """Every part that the facility states. A value that is present but empty states "unknown"."""
    parts = dict(_each(facility, OF_FACILITY))
    if facility.organization:
        for name, value in _each(facility.organization, OF_ORGANIZATION):
            parts[name] = Facility(organization=value)
    if department := facility.emergency_department:
        for name, each in (_of_department(department) or {_HAS_DEPARTMENT: department}).items():
            parts[name] = Facility(emergency_department=each)
    wards_by_code: dict[str, list[Service]] = {}
    for service in facility.services:
        wards_by_code.setdefault(service.code.lower(), []).append(service)
    for code, wards in wards_by_code.items():
        for aspect, services in _aspects(wards).items():
            parts[of_service(code, aspect)] = Facility(services=services)
    return parts


def names(facility: Facility) -> set[str]:
    """The parts that `split` would give, less the profiles. This is much the quicker."""
    found = _stated(facility, _NOT_PROFILE)
    if department := facility.emergency_department:
        found += _stated(replace(department, triage=(), offloads=()), OF_DEPARTMENT)
        found += (_of_item(OFFLOADS, offload.kind) for offload in department.offloads)
        found += (_of_item(TRIAGE, count.code) for count in department.triage)
    for service in facility.services:
        status, count, baseline = of_ward(service.code)
        if service.status or service.capacity or service.remarks:
            found.append(status)
        if beds := service.beds:
            if not is_only_a_baseline(beds):
                found.append(count)
            if beds.baseline is not None:
                found.append(baseline)
    return set(found)


def assemble(id: str, parts: Mapping[str, Facility]) -> Facility:
    """The reverse of `split`. Services stand in the order in which their parts first come."""
    fields: dict[str, Any] = {}
    organization: dict[str, Any] = {}
    department: dict[str, Any] = {}
    aspects_by_code: dict[str, dict[str, tuple[Service, ...]]] = {}
    for name, value in parts.items():
        if value.services:
            code, _, aspect = name.rpartition(".")
            aspects_by_code.setdefault(code, {})[aspect] = value.services
        elif value.emergency_department:
            for field in OF_DEPARTMENT.get(whole_of(name), ()):
                held = getattr(value.emergency_department, field)
                if isinstance(held, tuple):
                    held = department.get(field, ()) + held  # Each sibling has some of the list.
                department[field] = held
            fields["emergency_department"] = EmergencyDepartment(**department)
        elif value.organization:
            organization |= _fields(value.organization, OF_ORGANIZATION[name])
            fields["organization"] = Organization(**organization)
        else:
            fields |= _fields(value, OF_FACILITY[name])
    services = [ward for aspects in aspects_by_code.values() for ward in _wards(aspects)]
    return Facility(id=id, services=tuple(services), **fields)


def _each(value: V, table: Fields) -> list[tuple[str, V]]:
    return [(name, type(value)(**_fields(value, table[name]))) for name in _stated(value, table)]


def _stated(value: Value, table: Fields) -> list[str]:
    found = []
    for name, fields in table.items():
        for field in fields:
            if getattr(value, field):
                found.append(name)
                break
    return found


def _fields(value: Value, names: Iterable[str]) -> dict[str, Any]:
    return {name: getattr(value, name) for name in names}


def _of_department(department: EmergencyDepartment) -> dict[str, EmergencyDepartment]:
    found = dict(_each(replace(department, triage=(), offloads=()), OF_DEPARTMENT))
    for offload in department.offloads:
        part = _of_item(OFFLOADS, offload.kind)
        held = found.get(part, EmergencyDepartment())
        found[part] = replace(held, offloads=(*held.offloads, offload))
    for count in department.triage:
        part = _of_item(TRIAGE, count.code)
        held = found.get(part, EmergencyDepartment())
        found[part] = replace(held, triage=(*held.triage, count))
    return found


def _of_item(whole: str, item: str) -> str:
    return f"{whole}.{item}" if item in _ITEMS[whole] else whole


def is_only_a_baseline(beds: Beds) -> bool:
    if beds.available is not None or beds.baseline is None:
        return False
    return beds == Beds(baseline=beds.baseline, as_of=beds.as_of)


def _count(beds: Beds | None) -> Beds | None:
    if beds is None or is_only_a_baseline(beds):
        return None
    return replace(beds, baseline=None)


def _baseline(beds: Beds | None) -> Beds | None:
    if beds is None or beds.baseline is None:
        return None
    return Beds(baseline=beds.baseline, as_of=beds.as_of)


def _aspects(wards: list[Service]) -> dict[str, tuple[Service, ...]]:
    """Several wards may share a code. Each aspect then has an item for each, under its name."""
    aspects = {}
    for aspect in (PROFILE, "status"):
        if any(getattr(ward, field) for ward in wards for field in OF_SERVICE[aspect]):
            kept = ("name", "code", *OF_SERVICE[aspect])
            aspects[aspect] = tuple(Service(**_fields(ward, kept)) for ward in wards)
    for aspect, take in (("beds", _count), ("baseline", _baseline)):
        items = tuple(Service(ward.name, ward.code, beds=take(ward.beds)) for ward in wards)
        if any(item.beds for item in items):
            aspects[aspect] = items
    if not aspects:
        return {PROFILE: tuple(wards)}
    if len(aspects) > 1 and aspects.get(PROFILE) == tuple(map(_unnamed, wards)):
        del aspects[PROFILE]  # It is only the name that `_wards` gave it.
    return aspects


def _wards(aspects: dict[str, tuple[Service, ...]]) -> list[Service]:
    longest = max(aspects.values(), key=len)
    profiles, statuses, counts, baselines = (
        _aligned(longest, aspects.get(name, ())) for name in (*OF_SERVICE, "baseline")
    )
    said = aspects.get("status", ())
    if len(said) == 1 or are_all_down(said):
        # What is said of a whole service holds for each of its wards.
        statuses = [status or said[0] for status in statuses]
    wards = []
    for slot, profile, status, count, baseline in zip(
        longest, profiles, statuses, counts, baselines, strict=True
    ):
        ward = profile or _unnamed(slot)
        if len(longest) > 1 and not profile:
            ward = replace(ward, name=slot.name)
        ward = replace(ward, name=ward.name or Text(ward.code))
        if status:
            ward = replace(ward, **_fields(status, OF_SERVICE["status"]))
        beds = count.beds if count else None
        if baseline and baseline.beds:
            beds = replace(beds or baseline.beds, baseline=baseline.beds.baseline)
        wards.append(replace(ward, beds=beds))
    return wards


def _aligned(wards: Sequence[Service], items: Sequence[Service]) -> list[Service | None]:
    """Each item at the place of the ward of its name, or else at the first place that is left.

    Two senders may list wards in different orders, and one's beds must not get another's status.
    """
    places: dict[Text | None, deque[int]] = {}
    for place, ward in enumerate(wards):
        places.setdefault(ward.name, deque()).append(place)
    placed: list[Service | None] = [None] * len(wards)
    others: deque[Service] = deque()
    for item in items:
        if free := places.get(item.name):
            placed[free.popleft()] = item
        else:
            others.append(item)
    for place, item_there in enumerate(placed):
        if item_there is None and others:
            placed[place] = others.popleft()
    return placed


def _unnamed(service: Service) -> Service:
    """HAVE requires a name, so a service that was given none goes by its code."""
    return Service(name=Text(service.code), code=service.code)
