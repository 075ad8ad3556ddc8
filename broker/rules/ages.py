"""How a part's age shows in its values.

Age never makes a facility look more open. A stale count or good status becomes unknown, and
`was` says what it had been. A stale closure, advisory, warning colour or "not OK" stays, dated.
"""

from collections.abc import Callable, Iterator
from datetime import datetime, timedelta
from typing import Any, TypeVar, cast

from msgspec import json
from msgspec.structs import replace

from broker.model import (
    Beds,
    Dated,
    Facility,
    Offload,
    Operation,
    Resources,
    Service,
    Status,
    Traffic,
    TraumaCenter,
    TriageCount,
    Value,
)
from broker.rules.words import means_unknown

V = TypeVar("V", bound=Value)
OWN_TIME_AFTER = timedelta(minutes=5)  # A part that is older than lastUpdate by more shows it.


def has_any(facility: Facility) -> bool:
    """Searching the JSON is far quicker than walking the values, and nearly always finds none."""
    return b'as_of":' in json.encode(facility)


def time_of(part: Facility) -> datetime | None:
    """The oldest time that the values of a part show."""
    if not has_any(part):
        return None
    times = [value.as_of for value in dated_values(part)] + [part.remarks_as_of]
    return min(filter(None, times), default=None)


def without_times(facility: Facility) -> Facility:
    if not has_any(facility):
        return facility

    def undated(value: Value) -> Value:
        return replace(value, as_of=None) if isinstance(value, Dated) else value

    return replace(each_value(facility, undated), remarks_as_of=None)


def with_time(part: Facility, as_of: datetime, *, is_stale: bool) -> Facility:
    """A part as it is shown when it has its own time."""

    def dated(value: Value) -> Value:
        if is_stale:
            value = _gone_stale(value)
        if isinstance(value, Dated):
            return replace(value, as_of=as_of)
        is_undated = isinstance(value, _HOLDERS_OF_A_STATUS) and next(dated_values(value), 0) == 0
        return replace(value, status=Status(as_of=as_of)) if is_undated else value

    if part.remarks or part.services_remarks:
        return replace(part, remarks_as_of=as_of)
    if is_stale:
        part = each_value(part, _without_other_numbers)
    return each_value(part, dated)


def status_with_time(ward: Service, as_of: datetime, *, is_stale: bool) -> Service:
    """As `with_time`, for a ward's status. A facility has too many wards to take each apart."""
    if is_stale:
        ward = cast(Service, _without_other_numbers(ward))
    status = ward.status or Status()
    if is_stale:
        status = cast(Status, _gone_stale(status))
    return replace(ward, status=replace(status, as_of=as_of))


def beds_with_time(beds: Beds, as_of: datetime, *, is_stale: bool) -> Beds:
    if is_stale:
        beds = cast(Beds, _gone_stale(beds))
    return replace(beds, as_of=as_of)


def without_good_news(facility: Facility) -> Facility:
    """As if every part had gone stale."""
    return each_value(each_value(facility, _without_other_numbers), _gone_stale)


def is_blank(part: Facility) -> bool:
    """Whether the part has a place for a status or a count, and every such place is empty."""
    values = list(dated_values(part))
    return bool(values) and not any(map(_says_something, values))


def is_bad_news(part: Facility) -> bool:
    return any(map(_is_bad_news, dated_values(part)))


def dated_values(value: Any) -> Iterator[Dated]:
    if isinstance(value, Dated):
        yield value
    elif isinstance(value, tuple):
        for item in value:
            yield from dated_values(item)
    elif isinstance(value, Value):
        for name in value.__struct_fields__:
            yield from dated_values(getattr(value, name))


def each_value(value: V, change: Callable[[Value], Value]) -> V:
    """Applies `change` to every value inside this one, the innermost first, and then to itself."""
    fields: dict[str, Any] = {}
    for name in value.__struct_fields__:
        held = getattr(value, name)
        if isinstance(held, Value):
            fields[name] = each_value(held, change)
        elif isinstance(held, tuple) and held and isinstance(held[0], Value):
            fields[name] = tuple(each_value(item, change) for item in held)
    changed = change(replace(value, **fields))
    assert isinstance(changed, type(value))
    return changed


_HOLDERS_OF_A_STATUS = (Service, Operation, Resources, TraumaCenter)


def _says_something(value: Dated) -> bool:
    match value:
        case Status():
            return value.is_ok is not None or bool(value.colour)
        case Traffic():
            return bool(value.colour or (value.status and not means_unknown(value.status)))
        case Beds():
            return value.available is not None
        case TriageCount():
            return value.count is not None
        case Offload():
            return value.minutes is not None or bool(value.state or value.colour)
    return True


def _is_bad_news(value: Dated) -> bool:
    match value:
        case Status():
            return value.is_ok is False or value.colour not in ("", "green")
        case Traffic():
            is_limited = value.status not in ("", "normal") and not means_unknown(value.status)
            return is_limited or value.colour not in ("", "green")
        case Beds():
            return value.available is not None and value.available <= 0
        case TriageCount():
            return value.count is not None and value.count <= 0
        case Offload():
            return value.state not in ("", "normal") or value.colour not in ("", "green")
    return False


def _gone_stale(value: Value) -> Value:
    if isinstance(value, Status) and value.is_ok is not False:
        was = [value.was, "OK" if value.is_ok else "", _if_green(value.colour)]
        colour = "" if value.colour == "green" else value.colour
        stability = value.stability if value.stability == "deteriorating" else ""
        return replace(value, is_ok=None, colour=colour, stability=stability, was=_words(*was))
    if isinstance(value, Beds) and value.available is not None:
        of = "" if value.baseline is None else f" of {value.baseline}"
        return replace(value, available=None, was=f"{value.available} available{of}")
    if isinstance(value, Traffic) and value.status in ("normal", ""):
        was = [value.was, value.status, _if_green(value.colour)]
        colour = "" if value.colour == "green" else value.colour
        return replace(value, status="", colour=colour, was=_words(*was))
    if isinstance(value, Offload):
        return _stale_offload(value)
    if isinstance(value, TriageCount) and value.count is not None:
        return replace(value, count=None, was=str(value.count))
    return value


def _stale_offload(offload: Offload) -> Offload:
    was = [offload.was]
    if offload.minutes is not None:
        was.append(f"{offload.minutes} min")
    if offload.state == "normal":
        was.append("normal")
        offload = replace(offload, state="")
    if offload.colour == "green":
        offload = replace(offload, colour="")
    return replace(offload, minutes=None, was=_words(*was))


def _without_other_numbers(value: Value) -> Value:
    """A capacity or an offer has no comment of its own, so the status says what it was."""
    if isinstance(value, Service) and value.capacity and value.capacity.value:
        status = value.status or Status()
        status = replace(status, was=_words(status.was, f"capacity {value.capacity.value}"))
        return replace(value, status=status, capacity=replace(value.capacity, value=""))
    if isinstance(value, Resources) and any(o.quantity is not None for o in value.offers):
        status = value.status or Status()
        offered = (
            f"{offer.quantity:g} {offer.kind.value if offer.kind else ''}".strip() + " on offer"
            for offer in value.offers
            if offer.quantity is not None
        )
        offers = tuple(replace(offer, quantity=None) for offer in value.offers)
        return replace(
            value, status=replace(status, was=_words(status.was, *offered)), offers=offers
        )
    return value


def _if_green(colour: str) -> str:
    return colour if colour == "green" else ""


def _words(*words: str) -> str:
    """On one line, as some of them are a hospital's own and `was` is sent as a mark."""
    return " ".join(", ".join(filter(None, words)).split())
