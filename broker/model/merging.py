"""How a statement changes what is known of a facility. `merge` is the whole rule.

- An update states some parts and leaves the others alone. For each part the latest statement
  wins, and on a tie the later arrival.
- A whole report replaces what earlier whole reports said. It replaces a part that came from an
  update only if it states that part, no earlier.
- A part that is withdrawn or dropped keeps its time, so that no older statement brings it back.
"""

from datetime import datetime, timedelta
from functools import lru_cache
from typing import NamedTuple

from msgspec.structs import replace

from broker.model import Facility, Service, Value, ages, parts

CLOCK_SKEW = timedelta(seconds=5)  # How far the clocks of two nodes may differ unnoticed.
_RESEND = timedelta(minutes=5)  # The longest that a fast clock, put back, can hold reports up.


class Stamp(Value, frozen=True):
    """When something was stated, and by whom. Stored as JSON."""

    as_of: datetime  # The sender's time; or arrival, when that is missing or in the future.
    sender: str = ""
    claimed: datetime | None = None  # The sender's time, whatever we made of it.
    is_update: bool = False


class Statement(Value, frozen=True):
    """What one report or update says of one facility."""

    facility: Facility
    stamp: Stamp
    withdrawn: frozenset[str] = frozenset()  # The names of parts. Only an update has any.
    outline: frozenset[str] | None = None  # What `outline_of` gives, if that was worked out.


class Known(Value, frozen=True):
    """The newest statement of each part."""

    facility: Facility  # Its `last_update` is what the latest whole report claimed.
    last_update: datetime
    report: Stamp | None = None  # Of the latest whole report.
    stamps: dict[str, Stamp] | None = None  # Of each part that does not have the report's.
    outline: frozenset[str] | None = None  # As for a statement. It is not stored.

    def stamp_of(self, part: str) -> Stamp | None:
        return (self.stamps or {}).get(part, self.report)


class Merged(NamedTuple):
    known: Known
    # What was set aside as older: by part, or under "" for a whole report, the two times.
    older: dict[str, str]


def outline_of(facility: Facility) -> frozenset[str] | None:
    """The names of its parts, unless some have their own time. This lets `merge` be quick."""
    return None if ages.has_any(facility) else _shared(frozenset(parts.names(facility)))


@lru_cache(maxsize=1024)
def _shared(names: frozenset[str]) -> frozenset[str]:
    return names  # Most facilities have the same parts, and so can share one set.


def merge(known: Known | None, statement: Statement, now: datetime) -> Merged:
    stamp = statement.stamp
    if known is None:
        known = Known(Facility(id=statement.facility.id), stamp.as_of)
    if stamp.is_update:
        return _update(known, statement, now)
    if known.report and (times := _is_older(stamp, known.report, now)):
        return Merged(_after_older_report(known, statement, now), {"": times})
    return _report(known, statement, now)


def has_too_many_parts(known: Known) -> bool:
    """Counting the stamps is quick, but some of them may be of parts that are gone."""
    if len(known.stamps or ()) <= parts.MAX_PARTS:
        return False
    return len(parts.split(known.facility)) > parts.MAX_PARTS


def _update(known: Known, statement: Statement, now: datetime) -> Merged:
    stated: dict[str, Facility | None] = dict.fromkeys(sorted(statement.withdrawn))
    stated |= parts.split(statement.facility)
    # Most of a facility is services that an update does not name, so those are not taken apart.
    codes = {parts.code_of(part) for part in stated}
    named = tuple(ward for ward in known.facility.services if ward.code.lower() in codes)
    values = parts.split(replace(known.facility, services=named))
    stamps, older = dict(known.stamps or {}), {}
    is_taken = False
    for part, value in stated.items():
        stamp = _own_stamp(value, statement.stamp)
        held = known.stamp_of(part) if part in values else stamps.get(part)
        if held and (times := _is_older(stamp, held, now)):
            if not parts.is_profile(part):
                older[part] = times
            continue
        stamps[part], is_taken = stamp, True
        if value is None:
            values.pop(part, None)
        else:
            values[part] = ages.without_times(value)
    if not is_taken:
        return Merged(known, older)
    facility = parts.assemble(known.facility.id, values)
    services = _with_wards(known.facility.services, codes, facility.services)
    facility = replace(facility, services=services, last_update=known.facility.last_update)
    if len(stamps) > parts.MAX_PARTS:
        _forget_oldest(stamps, parts.split(facility))
    return Merged(_dated(facility, known, known.report, stamps, statement.stamp, now), older)


def _with_wards(
    held: tuple[Service, ...], codes: set[str | None], new: tuple[Service, ...]
) -> tuple[Service, ...]:
    """Replaces the wards of these codes. Each code keeps its place, and a new one comes last."""
    by_code: dict[str, list[Service]] = {ward.code.lower(): [] for ward in (*held, *new)}
    kept = [ward for ward in held if ward.code.lower() not in codes]
    for ward in (*kept, *new):
        by_code[ward.code.lower()].append(ward)
    return tuple(ward for wards in by_code.values() for ward in wards)


def _report(known: Known, statement: Statement, now: datetime) -> Merged:
    facility, report = statement.facility, statement.stamp
    if not known.stamps and _drops_nothing(known, statement.outline):  # The usual case.
        dated = _dated(facility, known, report, {}, report, now)
        return Merged(replace(dated, outline=statement.outline), {})
    held_values, values = parts.split(known.facility), parts.split(facility)
    stamps: dict[str, Stamp] = {}
    older: dict[str, str] = {}
    for part, value in values.items():
        if (stamp := _own_stamp(value, report)) != report:
            stamps[part] = stamp
    is_mixed = False
    for part in dict.fromkeys([*held_values, *(known.stamps or ())]):
        held = known.stamp_of(part)
        if held is None:
            continue
        if part in values:
            times = _is_older(stamps.get(part, report), held, now) if held.is_update else ""
            if not times:
                continue
            if not parts.is_profile(part):
                older[part] = times
        if parts.is_profile(part) and not held.is_update:
            continue  # It went with the report before, and has no time worth keeping.
        stamps[part] = held
        if held.is_update and part in held_values:
            values[part], is_mixed = held_values[part], True
        elif values.pop(part, None):
            is_mixed = True  # A later update has withdrawn it.
    if is_mixed:
        facility = replace(parts.assemble(facility.id, values), last_update=facility.last_update)
    _forget_oldest(stamps, values)
    return Merged(_dated(ages.without_times(facility), known, report, stamps, report, now), older)


def _after_older_report(known: Known, statement: Statement, now: datetime) -> Known:
    """Had it come in order, it would have ended some updates, and the next report its own parts."""
    values, stamps = parts.split(known.facility), dict(known.stamps or {})
    count = len(values)
    for part, value in parts.split(statement.facility).items():
        stamp, held = _own_stamp(value, statement.stamp), stamps.get(part)
        if parts.is_profile(part) or (part in values and not (held and held.is_update)):
            continue  # The newer report has stated it since.
        if held is None or not _is_older(stamp, held, now):
            stamps[part] = stamp
            values.pop(part, None)
    facility = known.facility
    if len(values) < count:
        facility = replace(parts.assemble(facility.id, values), last_update=facility.last_update)
    _forget_oldest(stamps, values)
    return replace(known, facility=facility, stamps=stamps or None, outline=None)


def _drops_nothing(known: Known, outline: frozenset[str] | None) -> bool:
    return outline is not None and (known.outline or parts.names(known.facility)) <= outline


def _forget_oldest(stamps: dict[str, Stamp], values: parts.Parts) -> None:
    """A sender that keeps inventing service codes must not make the stamps grow for ever."""
    gone = sorted((part for part in stamps if part not in values), key=lambda p: stamps[p].as_of)
    for part in gone[: max(len(gone) - parts.MAX_PARTS, 0)]:
        del stamps[part]


def _dated(
    facility: Facility,
    known: Known,
    report: Stamp | None,
    stamps: dict[str, Stamp],
    newest: Stamp,
    now: datetime,
) -> Known:
    """lastUpdate never goes back, unless a fast clock of ours had put it in the future."""
    if known.last_update > now + CLOCK_SKEW:
        return no_later_than(Known(facility, newest.as_of, report, stamps or None), newest.as_of)
    return Known(facility, max(newest.as_of, known.last_update), report, stamps or None)


def no_later_than(known: Known, limit: datetime, shift: timedelta = timedelta()) -> Known:
    """Moves each time that is after `limit` by `shift`, and back to `limit` at the latest."""

    def moved(time: datetime) -> datetime:
        return min(time + shift, limit) if time > limit else time

    last_update = moved(known.last_update)

    def restamped(stamp: Stamp) -> Stamp:
        return replace(stamp, as_of=min(moved(stamp.as_of), last_update))

    stamps = {part: restamped(stamp) for part, stamp in (known.stamps or {}).items()}
    report = restamped(known.report) if known.report else None
    return Known(known.facility, last_update, report, stamps or None)


def _own_stamp(value: Facility | None, stamp: Stamp) -> Stamp:
    """A part may be older than the statement that carries it, as when a broker relays it."""
    own = ages.time_of(value) if value else None
    if own is None or own >= stamp.as_of:
        return stamp
    return replace(stamp, as_of=own, claimed=own)


def _is_older(new: Stamp, old: Stamp, now: datetime) -> str:
    """The two times that show `new` to be the older, if it is."""
    is_ahead = old.as_of > now + CLOCK_SKEW  # Our own clock has been put back since.
    is_by_arrival = is_ahead or old.claimed != old.as_of
    if new.claimed and old.claimed and new.sender == old.sender and is_by_arrival:
        # A fast clock still orders its own statements, unless it may have been put right since.
        is_still_fast = new.claimed > now and old.claimed - new.claimed <= _RESEND
        if new.claimed < old.claimed and (old.claimed <= now or is_still_fast):
            return f"{new.claimed.isoformat()} is before {old.claimed.isoformat()}"
    if new.as_of < old.as_of and not is_ahead:
        return f"{new.as_of.isoformat()} is before {old.as_of.isoformat()}"
    return ""
