"""A facility as a set of parts, each of which can be stated alone.

A part is named by its path in the model's JSON, such as `emergency_department.traffic` or
`services.burnunit.beds`. Its value is a Facility that holds that part and nothing else.

The profile is stated field by field, so that a spreadsheet's name erases no position. Each
service has a small profile too: its name, its other codes and its extensions.
"""

from collections import deque
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, TypeVar

from msgspec.structs import replace

from broker.model import EmergencyDepartment, Facility, Organization, Service, Text, Value
from broker.model.availability import are_all_down

V = TypeVar("V", bound=Value)
Parts = dict[str, Facility]
Fields = dict[str, tuple[str, ...]]

MAX_PARTS = 2000  # Of one facility. A service has up to three.
PROFILE = "profile"
TRAFFIC, TRIAGE = "emergency_department.traffic", "emergency_department.triage"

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
OF_ORGANIZATION: Fields = {f"profile.{name}": (name,) for name in Organization.__struct_fields__}
OF_DEPARTMENT: Fields = {
    "emergency_department.status": ("status",),
    TRAFFIC: ("traffic",),
    "emergency_department.offloads": ("offloads", "offload_extensions"),
    TRIAGE: ("triage",),
}
OF_SERVICE: Fields = {
    PROFILE: ("name", "external_codes", "extensions", "period"),
    "status": ("status", "capacity", "remarks"),
    "beds": ("beds",),
}
_HAS_DEPARTMENT = "profile.emergency_department"  # There is one, but nothing is said of it.


def of_service(code: str, aspect: str) -> str:
    """The name of a service's `profile`, `status` or `beds`. Codes match in any case."""
    return f"services.{code.lower()}.{aspect}"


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


def is_profile(part: str) -> bool:
    """A profile says what something is, not how it is doing, so it never goes stale."""
    return part.startswith("profile.") or part.endswith(".profile")


def split(facility: Facility) -> Parts:
    """Every part that the facility states. A value that is present but empty states "unknown"."""
    parts = dict(_each(facility, OF_FACILITY))
    if facility.organization:
        for name, value in _each(facility.organization, OF_ORGANIZATION):
            parts[name] = Facility(organization=value)
    if department := facility.emergency_department:
        stated = _each(department, OF_DEPARTMENT) or [(_HAS_DEPARTMENT, department)]
        for name, each in stated:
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
    found = _stated(facility, OF_FACILITY)
    if facility.emergency_department:
        found += _stated(facility.emergency_department, OF_DEPARTMENT)
    for service in facility.services:
        if service.status or service.capacity or service.remarks:
            found.append(of_service(service.code, "status"))
        if service.beds:
            found.append(of_service(service.code, "beds"))
    return {name for name in found if not name.startswith(PROFILE)}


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
            department |= _fields(value.emergency_department, OF_DEPARTMENT.get(name, ()))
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
    return [name for name, fields in table.items() if any(getattr(value, f) for f in fields)]


def _fields(value: Value, names: Iterable[str]) -> dict[str, Any]:
    return {name: getattr(value, name) for name in names}


def _aspects(wards: list[Service]) -> dict[str, tuple[Service, ...]]:
    """Several wards may share a code. Each aspect then has an item for each, under its name."""
    aspects = {}
    for aspect, fields in OF_SERVICE.items():
        if any(getattr(ward, field) for ward in wards for field in fields):
            kept = ("name", "code", *fields)
            aspects[aspect] = tuple(Service(**_fields(ward, kept)) for ward in wards)
    if not aspects:
        return {PROFILE: tuple(wards)}
    if len(aspects) > 1 and aspects.get(PROFILE) == tuple(map(_unnamed, wards)):
        del aspects[PROFILE]  # It is only the name that `_wards` gave it.
    return aspects


def _wards(aspects: dict[str, tuple[Service, ...]]) -> list[Service]:
    longest = max(aspects.values(), key=len)
    profiles, statuses, counts = (_beside(longest, aspects.get(name, ())) for name in OF_SERVICE)
    said = aspects.get("status", ())
    if len(said) == 1 or are_all_down(said):
        # What is said of a whole service holds for each of its wards.
        statuses = [status or said[0] for status in statuses]
    wards = []
    for slot, profile, status, beds in zip(longest, profiles, statuses, counts, strict=True):
        ward = profile or _unnamed(slot)
        if len(longest) > 1 and not profile:
            ward = replace(ward, name=slot.name)
        ward = replace(ward, name=ward.name or Text(ward.code))
        if status:
            ward = replace(ward, **_fields(status, OF_SERVICE["status"]))
        wards.append(replace(ward, beds=beds.beds) if beds else ward)
    return wards


def _beside(wards: Sequence[Service], items: Sequence[Service]) -> list[Service | None]:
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
