"""Entries of the registry in JSON, as `/api/registry` takes them."""

import re
from collections.abc import Callable
from typing import Any

import msgspec

from broker.errors import ApplicationError, Code, TooLarge
from broker.formats.common.context import MAX_ID_LENGTH
from broker.formats.json.validation import (
    check_fields,
    listed_code,
    read_object,
    with_id,
)
from broker.model import Address
from broker.rules.registry import MAX_ALIASES, Amendment, Registration

MAX_ENTRY_SIZE = 64 * 2**10
MAX_LIST_SIZE = 16 * 2**20
MAX_ENTRIES = 20_000
MAX_TEXT = 256
MAX_ITEMS = MAX_ALIASES  # Also of regions, and of an address's lines.
_UNSENDABLE = re.compile("[\x00-\x1f\x7f-\x9f\ufffe\uffff]")
_BLANK = Registration("")

ReadDuration = Callable[[object], float]  # The settings' own reader, which raises ValueError.


def read_entry(data: bytes, id: str, seconds: ReadDuration) -> Amendment:
    """A whole entry: a field that it leaves out is emptied."""
    stated = read_amendment(with_id(read_object(data, MAX_ENTRY_SIZE), id), seconds)
    blank = {name: getattr(_BLANK, name) for name in Registration.__struct_fields__ if name != "id"}
    address = msgspec.structs.asdict(Address()) | stated.address
    return stated._replace(fields=blank | stated.fields, address=address)


def read_entries(data: bytes, seconds: ReadDuration) -> list[Amendment]:
    """A list of entries, each of which changes only the fields that it gives."""
    try:
        entries = msgspec.json.decode(data.removeprefix(b"\xef\xbb\xbf"), type=list[dict[str, Any]])
    except (msgspec.DecodeError, UnicodeError, RecursionError) as error:
        raise ApplicationError(f"expected a JSON list of objects: {error}") from None
    if len(entries) > MAX_ENTRIES:
        raise TooLarge(f"the list has over {MAX_ENTRIES} entries")
    amendments = []
    for position, entry in enumerate(entries):
        try:
            amendments.append(read_amendment(entry, seconds))
        except ApplicationError as error:
            raise ApplicationError(f"entry [{position}]: {error}", error.code) from None
    return amendments


def read_amendment(given: dict[str, Any], seconds: ReadDuration) -> Amendment:
    """Raises ApplicationError, which names the field."""
    # `reported` and `drill` are passed over, so that a listed entry can come back.
    check_fields(given, [*Registration.__struct_fields__, "reported", "drill", "closed"])
    if given.get("id") is None:
        raise ApplicationError("id is missing", Code.REQUIRED_FIELD_MISSING)
    readers: dict[str, Callable[[Any, str], Any]] = {
        "name": _text,
        "kind": lambda kind, place: listed_code(_text(kind, place), "facility-kind", place),
        "position": _position,
        "phone": _text,
        "regions": lambda names, place: _distinct(names, place, _region),
        "aliases": lambda ids, place: _distinct(ids, place, _id),
        "overdue_after": lambda duration, place: _duration(duration, place, seconds),
        "retired": _flag,
        "name_wins": _flag,
        "merged": _flag,
    }
    fields = {}
    for name, read in readers.items():
        if given.get(name) is not None:
            fields[name] = read(given[name], name)
        elif name in given and name != "retired":
            fields[name] = getattr(_BLANK, name)
    address = {}
    if "address" in given:
        address = _address(given["address"])
    is_closed = _flag(given.get("closed", False), "closed")
    return Amendment(_id(given["id"], "id"), fields, address, is_closed)


def _text(value: Any, place: str) -> str:
    if not isinstance(value, str):
        raise ApplicationError(f"{place}: expected text, in quotes")
    if len(value) > MAX_TEXT:
        raise ApplicationError(f"{place}: it is over {MAX_TEXT} characters", Code.VALUE_TOO_LONG)
    text = " ".join(value.split())
    if _UNSENDABLE.search(text):
        raise ApplicationError(f"{place}: it has a control character")
    return text


def _id(value: Any, place: str) -> str:
    if not isinstance(value, str):
        raise ApplicationError(f"{place}: expected text, in quotes")
    id = value.strip()
    if not 0 < len(id) <= MAX_ID_LENGTH or _UNSENDABLE.search(id):
        raise ApplicationError(f"{place}: expected 1 to {MAX_ID_LENGTH} visible characters")
    return id


def _region(value: Any, place: str) -> str:
    if name := _text(value, place):
        return name
    raise ApplicationError(f"{place}: a region needs a name")


def _items(value: Any, place: str, read: Callable[[Any, str], str]) -> tuple[str, ...]:
    if not isinstance(value, list):
        raise ApplicationError(f'{place}: expected a list, such as ["one", "two"]')
    if len(value) > MAX_ITEMS:
        raise ApplicationError(f"{place}: there are over {MAX_ITEMS}", Code.VALUE_TOO_LONG)
    return tuple(read(item, f"{place}[{position}]") for position, item in enumerate(value))


def _distinct(value: Any, place: str, read: Callable[[Any, str], str]) -> tuple[str, ...]:
    return tuple(dict.fromkeys(_items(value, place, read)))


def _position(value: Any, place: str) -> tuple[float, float]:
    try:
        latitude, longitude = msgspec.convert(value, tuple[float, float])
    except msgspec.ValidationError:
        raise ApplicationError(f"{place}: expected [latitude, longitude], as numbers") from None
    if not (abs(latitude) <= 90 and abs(longitude) <= 180):
        problem = f"{latitude:g}, {longitude:g} is off the globe; latitude comes first"
        raise ApplicationError(f"{place}: {problem}")
    return latitude, longitude


def _duration(value: Any, place: str, seconds: ReadDuration) -> float:
    try:
        return seconds(value)
    except ValueError as expected:
        raise ApplicationError(f"{place}: {expected}") from None


def _flag(value: Any, place: str) -> bool:
    if not isinstance(value, bool):
        raise ApplicationError(f"{place}: expected true or false")
    return value


def _address(value: Any) -> dict[str, Any]:
    """The fields of the address that are stated. One line, or null, states them all."""
    blank = msgspec.structs.asdict(Address())
    if value is None:
        return blank
    if isinstance(value, str):
        return blank | {"lines": tuple(filter(None, [_text(value, "address")]))}
    if not isinstance(value, dict):
        raise ApplicationError("address: expected one line of text, or an object")
    check_fields(value, list(blank), "address.")
    fields = {}
    for name, given in value.items():
        if given is None:
            fields[name] = blank[name]
        elif name == "lines":
            fields[name] = tuple(filter(None, _items(given, "address.lines", _text)))
        else:
            fields[name] = _text(given, f"address.{name}")
    return fields
