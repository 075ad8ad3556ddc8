"""How a statement changes what is known of a facility. `merge` is the whole rule.

- An update changes only the parts that it states. For each part the latest statement wins, and
  on a tie the later arrival.
- A whole report replaces what earlier whole reports said. It replaces a part that came from an
  update only if it states that part, no earlier.
- A part that is withdrawn or dropped keeps its time, so that no older statement brings it back.
- A blank value means unknown, but it never takes the place of another source's bad news.
- A confirmation makes a part younger. Statements are still compared with the original.
"""

from collections.abc import Iterable
from datetime import UTC, datetime, timedelta
from functools import lru_cache
from typing import NamedTuple

from msgspec.structs import replace

from broker.model import Facility, Service, Status, Traffic, Value
from broker.rules import ages, parts
from broker.rules.words import means_closed

_LONG_AGO = datetime.min.replace(tzinfo=UTC)
CLOCK_SKEW = timedelta(seconds=5)  # How far the clocks of two nodes may differ unnoticed.
# If a sender's fast clock is corrected, its reports may count as older for this long at most.
_RESEND = timedelta(minutes=5)


class Stamp(Value, frozen=True):
    """When something was stated, and by whom. Stored as JSON."""

    as_of: datetime  # The sender's time; or arrival, when that is missing or in the future.
    sender: str = ""
    claimed: datetime | None = None  # The sender's time, whatever we made of it.
    is_update: bool = False
    is_patch: bool = False  # A PATCH names each part on purpose, so a blank is deliberate.
    confirmed: datetime | None = None  # When it was last confirmed as still correct.
    confirmed_by: str | None = None  # Who said so, unless the broker renewed a count.
    # Only for a blank: the time of the last statement of the part that was not blank.
    blank_since: datetime | None = None

    @property
    def fresh_at(self) -> datetime:
        """The time that its age counts from."""
        return max(self.as_of, self.confirmed or self.as_of)

    def has_source_of(self, other: "Stamp") -> bool:
        """One client's whole reports, tables and PATCHes are three sources."""
        same_route = (self.is_update, self.is_patch) == (other.is_update, other.is_patch)
        return same_route and self.sender == other.sender


class Statement(Value, frozen=True):
    """What one report or update says of one facility."""

    facility: Facility
    stamp: Stamp
    withdrawn: frozenset[str] = frozenset()  # The names of parts. Only an update has any.
    outline: frozenset[str] | None = None  # What `outline_of` gives, if that was worked out.
    unstated: frozenset[str] = frozenset()  # The siblings that a table has no column for.
    left_out: frozenset[str] = frozenset()  # It withdraws these, if its own sender stated them.
    is_copy: bool = False  # A copy of another system's whole status, taken as an update.


class Known(Value, frozen=True):
    """The newest statement of each part."""

    facility: Facility  # Its `last_update` is what the latest whole report claimed.
    last_update: datetime
    report: Stamp | None = None  # Of the latest whole report.
    stamps: dict[str, Stamp] | None = None  # Of each part that does not have the report's.
    outline: frozenset[str] | None = None  # `names`, if worked out. It is not stored.

    def stamp_of(self, part: str) -> Stamp | None:
        return (self.stamps or {}).get(part, self.report)

    @property
    def names(self) -> frozenset[str]:
        """Of its parts, less the profiles."""
        return self.outline or names_of(self.facility)


class Merged(NamedTuple):
    known: Known
    # Why each part was not taken. The name "" stands for a whole report.
    not_taken: dict[str, str]


class StatedPart(NamedTuple):
    value: Facility | None  # None withdraws the part.
    stamp: Stamp
    is_blank: bool = False


def outline_of(facility: Facility) -> frozenset[str] | None:
    """The names of its parts, unless some have their own time. This lets `merge` be quick."""
    return None if ages.has_any(facility) else names_of(facility)


def names_of(facility: Facility) -> frozenset[str]:
    return _shared(frozenset(parts.names(facility)))


@lru_cache(maxsize=1024)
def _shared(names: frozenset[str]) -> frozenset[str]:
    return names  # Most facilities have the same parts, and so can share one set.


def merge(known: Known | None, statement: Statement, now: datetime) -> Merged:
    stamp = statement.stamp
    if known is None:
        known = Known(Facility(id=statement.facility.id), stamp.as_of)
    if stamp.is_update:
        merged, not_taken = _update(known, statement, now)
    elif known.report and (reason := _is_older(stamp, known.report, now)):
        merged, not_taken = _after_older_report(known, statement, now), {"": reason}
    else:
        merged, not_taken = _report(known, statement, now)
    if merged.outline is None and merged is not known:
        merged = replace(merged, outline=names_of(merged.facility))
    return Merged(merged, not_taken)


def confirmed(known: Known, names: Iterable[str], time: datetime, by: str | None) -> Known:
    """These parts, which the facility has, still hold at `time`. `by` is None for a renewal."""
    stamps = dict(known.stamps or {})
    for part in names:
        if (stamp := known.stamp_of(part)) and time >= stamp.fresh_at:
            stamps[part] = replace(stamp, confirmed=time, confirmed_by=by)
    if stamps == (known.stamps or {}):
        return known
    return replace(known, stamps=stamps, last_update=max(known.last_update, time))


def stated_parts(statement: Statement) -> dict[str, StatedPart]:
    """Each part that it states or withdraws. To state a part is to state its siblings too."""
    stamp, stated = statement.stamp, {}
    for part, value in parts.split(statement.facility).items():
        is_blank = not stamp.is_patch and ages.is_blank(value)
        stated[part] = StatedPart(value, _own_stamp(value, stamp), is_blank)
    for part, new in list(stated.items()):
        for sibling in parts.with_siblings(part):
            is_blank = not stamp.is_patch and parts.can_age(sibling)
            stated.setdefault(sibling, StatedPart(None, new.stamp, is_blank))
    for name in sorted(statement.withdrawn):
        for part in parts.with_siblings(name):
            stated.setdefault(part, StatedPart(None, stamp))
    return {part: each for part, each in stated.items() if part not in statement.unstated}


def is_outdated(statement: Statement, as_of: datetime, known: Known) -> bool:
    """A quick test that each part it states has been stated again, at `as_of` or later."""
    stamps, report = known.stamps or {}, None
    if not statement.stamp.is_update:
        report = known.report
        if report is None or report.as_of < as_of:
            return False
    held = (stamps.get(part, report) for part in statement.outline or names_of(statement.facility))
    return all(stamp and stamp.as_of >= as_of for stamp in held)


def has_too_many_parts(known: Known) -> bool:
    """Counting the stamps is quick, but some of them may be of parts that are gone."""
    if len(known.stamps or ()) <= parts.MAX_PARTS:
        return False
    return sum(not parts.is_baseline(p) for p in parts.split(known.facility)) > parts.MAX_PARTS


def _update(known: Known, statement: Statement, now: datetime) -> Merged:
    if statement.left_out:
        statement = replace(statement, withdrawn=statement.withdrawn | _left_out(known, statement))
    stated = stated_parts(statement)
    # Most of a facility is services that an update does not name, so those are not taken apart.
    codes = {parts.code_of(part) for part in stated}
    named = tuple(ward for ward in known.facility.services if ward.code.lower() in codes)
    values = parts.split(replace(known.facility, services=named))
    stamps, taken, not_taken = dict(known.stamps or {}), [], {}
    stamps |= _left_blank_by_a_report(known, stated, values)
    # A broker's latest copy replaces its earlier ones, even where a part has an older time.
    is_latest_copy = statement.is_copy and _is_senders_latest(statement.stamp, stamps)
    for part, new in stated.items():
        held = known.stamp_of(part) if part in values else stamps.get(part)
        has_own_time = new.stamp.as_of < statement.stamp.as_of
        is_own = is_latest_copy and has_own_time and held and held.has_source_of(new.stamp)
        if held and not is_own and (reason := _why_not_taken(new, held, values.get(part), now)):
            not_taken[part] = reason
            continue
        taken.append(part)
        stamps[part] = _stamp_after(new, held, values.get(part))
        if new.value is None or parts.whole_of(part) in (parts.TRIAGE, parts.OFFLOADS):
            values.pop(part, None)  # The items of a list stand in the order that was last stated.
        if new.value:
            values[part] = ages.without_times(new.value)
    if not taken:
        return Merged(known, not_taken)
    facility = parts.assemble(known.facility.id, values)
    services = _with_wards(known.facility.services, codes, facility.services)
    facility = replace(facility, services=services, last_update=known.facility.last_update)
    if len(stamps) > parts.MAX_PARTS:
        _forget_oldest(stamps, parts.split(facility))
    if not any(map(parts.can_age, taken)):
        return Merged(Known(facility, known.last_update, known.report, stamps), not_taken)
    return Merged(_dated(facility, known, known.report, stamps, statement.stamp, now), not_taken)


def _left_blank_by_a_report(
    known: Known, names: Iterable[str], values: parts.Parts
) -> dict[str, Stamp]:
    """Stamps for these parts' siblings. A whole report saves work by keeping none for a blank."""
    stamps, found = known.stamps or {}, {}
    for siblings in set(map(parts.with_siblings, names)):
        held = [known.stamp_of(part) if part in values else stamps.get(part) for part in siblings]
        if report := next((each for each in held if each and not each.is_update), None):
            for part, stamp in zip(siblings, held, strict=True):
                if stamp is None and parts.can_age(part):
                    found[part] = replace(report, blank_since=_LONG_AGO)
    return found


def _left_out(known: Known, statement: Statement) -> set[str]:
    stamps = {part: known.stamp_of(part) for part in known.names}
    own = {part for part, each in stamps.items() if each and each.sender == statement.stamp.sender}
    # Siblings go together, so none goes if another sender has stated one of them.
    anothers = {parts.whole_of(part) for part in stamps.keys() - own if parts.can_age(part)}
    return {parts.whole_of(part) for part in own} & statement.left_out - anothers


def _is_senders_latest(stamp: Stamp, stamps: dict[str, Stamp]) -> bool:
    return all(held.as_of <= stamp.as_of for held in stamps.values() if held.has_source_of(stamp))


def _why_not_taken(new: StatedPart, held: Stamp, value: Facility | None, now: datetime) -> str:
    """Why the held value stands against the new one. It is empty if the new one wins."""
    if not held.has_source_of(new.stamp):
        if new.is_blank and value and ages.is_bad_news(value):
            return "it is blank, and another source has reported bad news"
        since = held.blank_since
        if not (since or held.is_update) and value and ages.is_blank(value):
            since = _LONG_AGO  # A whole report keeps no such time.
        if since and new.value and ages.is_bad_news(new.value):
            held = Stamp(since, claimed=since)
    return _is_older(new.stamp, held, now)


def _stamp_after(new: StatedPart, held: Stamp | None, value: Facility | None) -> Stamp:
    """The stamp of a part once the new value has won."""
    stamp = new.stamp
    if new.is_blank and (stamp.is_update or (held and held.blank_since)):
        stamp = replace(stamp, blank_since=(held.blank_since or held.as_of) if held else _LONG_AGO)
    is_confirmed_since = held and held.confirmed and held.confirmed >= stamp.as_of
    if held and is_confirmed_since and new.value and ages.without_times(new.value) == value:
        stamp = replace(stamp, confirmed=held.confirmed, confirmed_by=held.confirmed_by)
    return stamp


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
    held_values, stated = parts.split(known.facility), stated_parts(statement)
    values = {part: new.value for part, new in stated.items() if new.value}
    stamps = {part: stated[part].stamp for part in values}
    not_taken: dict[str, str] = {}
    is_mixed = False
    for part in dict.fromkeys([*held_values, *(known.stamps or ())]):
        held, value, new = known.stamp_of(part), held_values.get(part), stated.get(part)
        if held is None:
            continue
        if new and held.is_update and (reason := _why_not_taken(new, held, value, now)):
            not_taken[part] = reason
        elif new:
            stamps[part] = _stamp_after(new, held, value)
            continue
        if parts.is_profile(part) and not held.is_update:
            continue  # It went with the report before, and has no time worth keeping.
        stamps[part] = held
        if held.is_update and value:
            values[part], is_mixed = value, True
        elif values.pop(part, None):
            is_mixed = True  # A later update has withdrawn it.
    for part in {sibling for lost in not_taken for sibling in parts.with_siblings(lost)}:
        if part in stated and stated[part].is_blank:
            stamps.setdefault(part, replace(stated[part].stamp, blank_since=_LONG_AGO))
    if is_mixed:
        facility = replace(parts.assemble(facility.id, values), last_update=facility.last_update)
    stamps = {part: each for part, each in stamps.items() if each != report or part not in values}
    _forget_oldest(stamps, values)
    facility = ages.without_times(facility)
    return Merged(_dated(facility, known, report, stamps, report, now), not_taken)


def _after_older_report(known: Known, statement: Statement, now: datetime) -> Known:
    """Applies what a late report would have done in order.

    It would have replaced some updates, and the newer report would then have dropped those parts.
    """
    values, stamps = parts.split(known.facility), dict(known.stamps or {})
    count = len(values)
    for part, new in stated_parts(statement).items():
        held = stamps.get(part)
        if parts.is_profile(part) or (part in values and not (held and held.is_update)):
            continue  # The newer report has stated it since.
        if (held and not _why_not_taken(new, held, values.get(part), now)) or (
            held is None and new.value
        ):
            stamps[part] = new.stamp
            values.pop(part, None)
    facility = known.facility
    if len(values) < count:
        facility = replace(parts.assemble(facility.id, values), last_update=facility.last_update)
    _forget_oldest(stamps, values)
    return replace(known, facility=facility, stamps=stamps or None, outline=None)


def _drops_nothing(known: Known, outline: frozenset[str] | None) -> bool:
    return outline is not None and known.names <= outline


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
        confirmed = stamp.confirmed and min(moved(stamp.confirmed), last_update)
        return replace(stamp, as_of=min(moved(stamp.as_of), last_update), confirmed=confirmed)

    stamps = {part: restamped(stamp) for part, stamp in (known.stamps or {}).items()}
    report = restamped(known.report) if known.report else None
    return Known(known.facility, last_update, report, stamps or None)


def _own_stamp(value: Facility, stamp: Stamp) -> Stamp:
    """A part may be older than the statement that carries it, as when a broker relays it."""
    own = ages.time_of(value)
    if own is None or own >= stamp.as_of:
        return stamp
    return replace(stamp, as_of=own, claimed=own)


def _is_older(new: Stamp, old: Stamp, now: datetime) -> str:
    """If `new` is the older, a reason that gives the two times. Otherwise it is empty."""
    is_ahead = old.as_of > now + CLOCK_SKEW  # Our own clock has been put back since.
    is_by_arrival = is_ahead or old.claimed != old.as_of
    if new.claimed and old.claimed and new.sender == old.sender and is_by_arrival:
        # A sender's fast clock still gives the order of its own statements, unless the clock may
        # have been corrected since.
        is_still_fast = new.claimed > now and old.claimed - new.claimed <= _RESEND
        if new.claimed < old.claimed and (old.claimed <= now or is_still_fast):
            return f"it is older: {new.claimed.isoformat()} is before {old.claimed.isoformat()}"
    if new.as_of < old.as_of and not is_ahead:
        return f"it is older: {new.as_of.isoformat()} is before {old.as_of.isoformat()}"
    return ""


def colour_fault(update: Facility, before: Facility, after: Facility) -> str:
    """Why to refuse an update whose bare colour would replace a closure, and so end it."""
    if not any(map(_is_colour_alone, ages.dated_values(update))):
        return ""
    old, new = parts.split(before), parts.split(after)
    for part in sorted(old.keys() & new.keys()):
        was, now = list(ages.dated_values(old[part])), list(ages.dated_values(new[part]))
        is_lost = sum(map(_is_closure, now)) < sum(map(_is_closure, was))
        if is_lost and any(map(_is_colour_alone, now)):
            problem = "a colour alone would end its closure; say too whether it is open"
            return f"{parts.as_spelt(parts.whole_of(part), after)}: {problem}"
    return ""


def _is_closure(value: object) -> bool:
    if isinstance(value, Traffic):
        return means_closed(value.status) or value.status == "advisory"
    return isinstance(value, Status) and value.is_ok is False


def _is_colour_alone(value: object) -> bool:
    if isinstance(value, Traffic):
        return bool(value.colour) and not value.status
    return isinstance(value, Status) and bool(value.colour) and value.is_ok is None
