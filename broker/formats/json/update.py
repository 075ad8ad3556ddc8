"""An update in the model's own JSON, as `PATCH /api/facilities/{id}` takes it."""

from datetime import datetime
from typing import Any

from msgspec import inspect
from msgspec.structs import replace

from broker.errors import ApplicationError, Code, quoted
from broker.formats.common import values
from broker.formats.common.context import Context, Options
from broker.formats.json.validation import (
    check_fields,
    converted,
    listed_code,
    read_object,
    with_id,
)
from broker.model import Facility, Report, Service, Text
from broker.rules import parts
from broker.rules.reading import ParsedInput

MAX_UPDATE_SIZE = 2**20
_NOT_FOR_SENDERS = ("was", "restricted", "extended")  # A broker's marks, and raw GML.
# The list in the profile that each coded field takes its values from, by class and field.
_CODES = {
    ("Facility", "kind"): "facility-kind",
    ("Service", "code"): "service",
    ("Operation", "kind"): "operation-kind",
    ("Offload", "kind"): "offload-kind",
    ("Offload", "state"): "offload-state",
    ("Traffic", "status"): "traffic",
    ("TriageCount", "code"): "triage",
    ("TraumaCenter", "level"): "trauma-level",
    **{(holder, "colour"): "colour" for holder in ("Status", "Offload", "Traffic")},
    **{(holder, "stability"): "stability" for holder in ("Status", "Offload")},
}
_REQUIRED = {"Service": "code", "TriageCount": "code"}
# A part is replaced whole, so words that came without these fields would quietly end a closure.
_STATUS_FIELDS = {
    "Status": ("is_ok", "colour"),
    "Traffic": ("status", "colour"),
    "TraumaCenter": ("status",),
}
# For the same reason, each key may be sent only with its list, as the two are one part.
_REQUIRES = {
    "operations_remarks": "operations",
    "future_services_remarks": "future_services",
    "offload_extensions": "offloads",
}
_LARGEST = 10**20
_FACILITY = inspect.type_info(Facility)


def read_update(data: bytes, options: Options, id: str) -> ParsedInput:
    """Raises Refusal for any fault, so that a bad update changes nothing."""
    given = with_id(read_object(data, MAX_UPDATE_SIZE), id)
    context = Context(options)
    plain = _checked(given, _FACILITY, "", context)
    facility = converted(plain, Facility)
    withdrawn = _withdrawn(given)
    _check_services(given, facility)
    # A service that only withdraws values is dropped here, or its bare code would create it.
    stated = tuple(each for each in facility.services if each != Service(code=each.code))
    facility = replace(facility, services=stated)
    if not (withdrawn or parts.split(facility)):
        raise ApplicationError("the update states nothing", Code.REQUIRED_FIELD_MISSING)
    checked = context.facility(lambda: facility, None)
    if checked is None:
        error = context.reading.errors[0]
        raise ApplicationError(error.message, error.code)
    context.add_report(Report(), [checked])
    context.reading.is_update = context.reading.is_patch = True
    context.reading.withdrawn = {id: withdrawn}
    return context.reading


def _checked(given: Any, kind: inspect.Type, place: str, context: Context) -> Any:
    """The JSON with codes, times and plain texts as the model has them, and without nulls."""
    if isinstance(kind, inspect.UnionType):  # Each union of the model is one type, or None.
        kind = kind.types[0]
    if isinstance(kind, inspect.VarTupleType) and isinstance(given, list):
        items = enumerate(given)
        return [_checked(item, kind.item_type, f"{place}[{n}]", context) for n, item in items]
    if isinstance(kind, inspect.DateTimeType) and isinstance(given, str):
        return _time(given, place, context)
    if isinstance(kind, inspect.StructType) and kind.cls is Text and isinstance(given, str):
        return {"text": given} if given else None
    if isinstance(kind, inspect.IntType) and isinstance(given, float) and given.is_integer():
        given = int(given)
    if isinstance(kind, inspect.StructType) and isinstance(given, dict):
        return _checked_fields(given, kind, f"{place}." if place else "", context)
    if isinstance(given, int) and abs(given) > _LARGEST:
        raise ApplicationError(f"{place}: expected a number of up to 20 digits")
    return given


def _checked_fields(
    given: dict[str, Any], kind: inspect.StructType, place: str, context: Context
) -> dict[str, Any]:
    holder = kind.cls.__name__
    fields = {f.name: f.type for f in kind.fields if f.name not in _NOT_FOR_SENDERS}
    check_fields(given, list(fields), place)
    if holder in _REQUIRED and not given.get(_REQUIRED[holder]):
        raise ApplicationError(
            f"{place}{_REQUIRED[holder]} is missing", Code.REQUIRED_FIELD_MISSING
        )
    _check_is_whole(given, holder, place)
    plain = {}
    for name, value in given.items():
        if (holder, name) in _CODES and isinstance(value, str):
            plain[name] = _code(value, _CODES[holder, name], place + name)
        elif value is not None:
            plain[name] = _checked(value, fields[name], place + name, context)
    return plain


def _check_is_whole(given: dict[str, Any], holder: str, place: str) -> None:
    missing = [_REQUIRES[n] for n in given if n in _REQUIRES and _REQUIRES[n] not in given]
    if given and holder in _STATUS_FIELDS and given.keys().isdisjoint(_STATUS_FIELDS[holder]):
        missing.append(_STATUS_FIELDS[holder][0])
    if missing:
        message = f"{place}{missing[0]} is missing; an update replaces the whole part, so give it"
        raise ApplicationError(f"{message} too, or null if unknown", Code.REQUIRED_FIELD_MISSING)


def _code(text: str, codes: str, place: str) -> str:
    if codes != "service":
        return listed_code(text, codes, place)
    if code := values.spelling(codes)(text):
        return code
    if not values.is_service_code(text):
        raise ApplicationError(f"{place}: expected a code of up to 200 visible characters")
    return text.strip()


def _time(text: str, place: str, context: Context) -> datetime:
    try:
        time = values.moment(text)
    except ValueError as expected:
        raise ApplicationError(f"{place} is {quoted(text)}; expected {expected}") from None
    if time.tzinfo:
        return time
    context.warn(f"{place} has no offset; read as {context.options.timezone}")
    return values.in_zone(time, context.options.timezone, context.options.arrived)


def _withdrawn(given: dict[str, Any]) -> frozenset[str]:
    """The parts that are given as null, or as an empty list."""
    names = _emptied(given, parts.OF_FACILITY)
    for field, table in (
        ("organization", parts.OF_ORGANIZATION),
        ("emergency_department", parts.OF_DEPARTMENT),
    ):
        if given.get(field, {}) is None:
            names += table
        else:
            names += _emptied(given.get(field, {}), table)
    if given.get("services", []) is None:
        raise ApplicationError("services: null would withdraw them all; name each by its code")
    for service in given.get("services", []):
        code = _code(service["code"], "service", "services.code")
        names += [parts.of_service(code, aspect) for aspect in _emptied(service, parts.OF_SERVICE)]
    return frozenset(names)


def _emptied(given: dict[str, Any], table: parts.Fields) -> list[str]:
    return [part for part, fields in table.items() if given.get(fields[0], True) in (None, [], "")]


def _check_services(given: dict[str, Any], facility: Facility) -> None:
    counts: dict[tuple[str, Text | None], object] = {}
    for position, service in enumerate(facility.services):
        stated = given["services"][position]
        # Wards of one code are added up, so a count that was meant to correct another must not be.
        ward = (service.code.lower(), service.name)
        if "beds" in stated and counts.setdefault(ward, service.beds) != service.beds:
            problem = "its beds are given twice, with different values; give each ward a name"
            raise ApplicationError(f"services[{position}]: {problem}")
        if stated.keys() == {"code"}:
            raise ApplicationError(f"services[{position}] states nothing; give its beds or status")
        if (service.remarks or service.capacity) and "status" not in stated:
            # They are one part, so this would quietly erase a "not OK".
            problem = "remarks and capacity are stated with the status; give that too"
            raise ApplicationError(f"services[{position}]: {problem}")
