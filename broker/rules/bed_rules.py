"""What events do to one bed. `after` is the whole rule, and docs/how-to/adt.md says it in words.

We do not know who is in a bed, so we count its arrivals and match departures to them. Messages
come late, twice and out of order, so a bed keeps its last few events, in the order of their own
times, and its state is worked out from those afresh.
"""

from bisect import bisect_right
from datetime import datetime, timedelta
from typing import Literal

from msgspec.structs import replace

from broker.model import Value

BedStatus = Literal[
    "free", "occupied", "housekeeping", "contaminated", "isolated", "closed", "unknown"
]
Movement = Literal[
    "admitted",
    "registered",  # As an outpatient, who may be admitted in the same bed.
    "moved_in",
    "returned",  # A discharge or transfer is cancelled.
    "stays",  # Someone is there, who need not be new.
    "stays_as_outpatient",
    "vacated",
    "moved_out",
    "move_cancelled",
    "admitted_elsewhere",
    "seen",  # A message about something else shows a patient there.
    "reserved",
    "unreserved",
]
Effect = BedStatus | Movement

FAST_CLOCK = timedelta(minutes=10)  # A sender's clock may be this far ahead and still be believed.
_ANY_ZONE = timedelta(days=1)  # No mistake about a time zone moves a time further.
_SWAP = timedelta(minutes=15)  # The two transfers of a swap are no further apart than this.
_MAX_RECENT = 12
_MAX_PATIENTS = 8
_HOLDS = ("housekeeping", "contaminated", "isolated", "closed")
_ARRIVALS = ("admitted", "registered", "moved_in", "returned")
_DEPARTURES = ("vacated", "moved_out")


class TimedEvent(Value, frozen=True):
    """Stored as JSON. Its two times are when it occurred and when it was recorded."""

    effect: Effect
    earlier: datetime
    later: datetime
    received: datetime
    message: str = ""  # The id and time of its message, as sent. Empty if that had no time.
    is_refused: bool = False

    @property
    def place(self) -> datetime:
        """The time to sort it by. Freeing a bed takes the earlier time, so it loses in doubt."""
        if self.effect == "free" and not self.is_refused:
            return self.earlier
        return self.later


class Arrival(Value, frozen=True):
    """A patient's arrival that no departure has matched yet. Stored as JSON."""

    effect: Effect
    time: datetime
    may_be_swap: bool = False  # We do not know whether the bed was empty before it.


class Occupancy(Value, frozen=True):
    """What a bed's events add up to. Stored as JSON."""

    arrivals: tuple[Arrival, ...] = ()
    if_empty: BedStatus | Literal["vacated"] = "unknown"
    is_reserved: bool = False
    reported: datetime | None = None  # The time of the last reported status.
    doubted: datetime | None = None  # Since when it is unknown, whatever the rest says.
    last_departure: tuple[Effect, datetime] | None = None
    reserved: datetime | None = None  # When the latest reservation was made.

    @property
    def effect(self) -> BedStatus | Literal["vacated", "reserved"]:
        if self.doubted:
            return "unknown"
        if self.arrivals:
            return "occupied"
        if self.is_reserved and self.if_empty not in _HOLDS:
            return "reserved"
        return self.if_empty


class Bed(Value, frozen=True):
    """Stored as JSON."""

    effect: BedStatus | Literal["vacated", "reserved"]
    time: datetime  # When the event that made it so counts from, by the sender's clock.
    since: datetime  # The later time of that event, but no later than its arrival.
    ties: tuple[str, ...] = ()  # Release 0.2 kept these, of events at `time`, and no `recent`.
    recent: tuple[TimedEvent, ...] = ()
    before: "Bed | None" = None  # The bed before `recent`, once older events have been let go.
    occupancy: Occupancy | None = None  # Only `before` has it.


def after(bed: Bed | None, event: TimedEvent) -> Bed | None:
    """The bed after an event, or None if the event is a repeat or is older than all we keep."""
    before, recent = _history(bed)
    if _is_repeat(event, recent):
        return None
    if not event.message:
        # It is dated by its arrival, so it comes last even if the sender's clock is a little fast.
        near = [each.place for each in recent if each.place <= event.received + FAST_CLOCK]
        time = max([event.received, *near])
        event = replace(event, earlier=time, later=time)
    if any(_is_misdated(each.later, event) for each in recent):
        before, recent = _with_corrected_times(before, recent, event)
    if before and recent and event.place < recent[0].place:
        return None
    recent = [each for each in recent if not _replaces(event, each)]
    recent.insert(bisect_right(recent, event.place, key=lambda each: each.place), event)
    if len(recent) > _MAX_RECENT:
        # Events of one time go together, or a repeat of one that has gone would pass for new.
        count = sum(each.place == recent[0].place for each in recent)
        if count == len(recent):
            count = 1
        before, recent = _replayed(before, recent[:count]), recent[count:]
    return replace(_replayed(before, recent), recent=tuple(recent), before=before, occupancy=None)


def _history(bed: Bed | None) -> tuple[Bed | None, list[TimedEvent]]:
    if bed is None:
        return None, []
    if bed.recent:
        return bed.before, list(bed.recent)
    # Release 0.2 stored it. Its last event stands for all that came before.
    last = TimedEvent(bed.effect, bed.time, bed.time, bed.since)
    events = []
    for effect, _, id in (tie.partition(" ") for tie in bed.ties):
        events.append(replace(last, effect=effect, message=message_key(id, bed.time)))
    if not events or events[-1].effect != last.effect:
        events.append(last)
    return Bed("unknown", bed.time, bed.since), events


def message_key(id: str, time: datetime) -> str:
    return f"{time.timestamp()} {id}".strip()


def _is_repeat(event: TimedEvent, recent: list[TimedEvent]) -> bool:
    if not event.message:
        return False
    held = [each for each in recent if event.is_refused or not each.is_refused]
    # With no id, a second message of one time may be new, so it is dropped only if it would free.
    has_id = " " in event.message
    is_copy = any((each.message, each.effect) == (event.message, event.effect) for each in held)
    if is_copy and (has_id or event.effect == "free"):
        return True
    # An engine may give a message a new id when it sends it again.
    tied = [each for each in held if (each.earlier, each.later) == (event.earlier, event.later)]
    return bool(tied) and tied[-1].effect == event.effect


def _replaces(new: TimedEvent, old: TimedEvent) -> bool:
    if new.effect != old.effect:
        return False
    if old.is_refused and (old.earlier, old.later) == (new.earlier, new.later):
        return True  # It has been sent again, and taken.
    # A feed has many of these, and they would crowd out the events that matter.
    return new.effect == "seen" and old.place <= new.place


def _is_misdated(time: datetime, new: TimedEvent) -> bool:
    """Whether a time is far ahead, and `new` shows that the sender's clock is not."""
    limit = new.received + FAST_CLOCK
    return time > limit and (new.later <= limit or time - new.later > _ANY_ZONE)


def _with_corrected_times(
    before: Bed | None, recent: list[TimedEvent], new: TimedEvent
) -> tuple[Bed | None, list[TimedEvent]]:
    """An event that was dated far ahead counts from its arrival, or it would block later ones."""
    events = []
    for each in recent:
        if _is_misdated(each.later, new):
            each = replace(each, earlier=min(each.earlier, each.received), later=each.received)
        events.append(each)
    if before and (held := before.occupancy):
        limit = before.since
        held = replace(
            held,
            arrivals=tuple(replace(each, time=min(each.time, limit)) for each in held.arrivals),
            reported=held.reported and min(held.reported, limit),
            doubted=held.doubted and min(held.doubted, limit),
        )
        before = replace(before, occupancy=held)
    return before, sorted(events, key=lambda each: each.place)


def _replayed(before: Bed | None, events: list[TimedEvent]) -> Bed:
    bed = before or Bed("unknown", events[0].earlier, min(events[0].later, events[0].received))
    held, time, since = bed.occupancy or Occupancy(), bed.time, bed.since
    for event in events:
        new = _refused(held, event) if event.is_refused else _applied(held, event)
        if new != held:
            held, since = new, min(event.later, event.received)
            time = event.earlier if new.effect in ("free", "vacated") else event.later
    return Bed(held.effect, time, since, occupancy=held)


def _applied(held: Occupancy, event: TimedEvent) -> Occupancy:
    effect, arrivals = event.effect, held.arrivals
    if effect in _ARRIVALS:
        return _arrived(held, event)
    if effect in _DEPARTURES:
        return _departed(held, event)
    match effect:
        case "free" | "housekeeping" | "contaminated" | "isolated" | "closed":
            return Occupancy((), effect, held.is_reserved, event.place, reserved=held.reserved)
        case "occupied":
            arrivals = (Arrival(effect, event.place),)
            return Occupancy(
                arrivals, "unknown", held.is_reserved, event.place, reserved=held.reserved
            )
        case "stays" | "stays_as_outpatient":
            last = arrivals[-1] if arrivals else Arrival(effect, event.earlier)
            last = replace(last, effect="admitted" if effect == "stays" else "registered")
            return replace(held, arrivals=(*arrivals[:-1], last), doubted=None)
        case "move_cancelled":
            # Senders differ on which bed they name where, so this frees neither.
            return _doubted_if_empty(replace(held, arrivals=arrivals[:-1]), event)
        case "admitted_elsewhere" if arrivals and arrivals[0].effect == "registered":
            return _doubted_if_empty(replace(held, arrivals=arrivals[1:]), event)
        case "seen" if held.if_empty in ("free", "vacated"):
            return _doubted_if_empty(held, event)
        case "reserved":
            made = min(event.earlier, event.received)
            return replace(held, is_reserved=True, reserved=max(made, held.reserved or made))
        case "unreserved" if held.reserved is None or held.reserved <= event.earlier:
            # One that was keyed late must not cancel a reservation that was made since.
            return replace(held, is_reserved=False)
        case "unknown":
            return replace(held, doubted=event.later)
    return held


def _refused(held: Occupancy, event: TimedEvent) -> Occupancy:
    """The bed is unknown. Who came or went still counts, so that later events add up."""
    if event.effect in ("seen", "admitted_elsewhere"):
        return _applied(held, event)  # These never do more than make a bed unknown.
    if event.effect not in ("free", "unreserved"):
        held = _applied(held, event)
    return replace(held, doubted=event.later)


def _doubted_if_empty(held: Occupancy, event: TimedEvent) -> Occupancy:
    return held if held.arrivals else replace(held, doubted=event.later)


def _arrived(held: Occupancy, event: TimedEvent) -> Occupancy:
    may_be_swap = event.effect == "moved_in" and held.effect == "unknown" and not held.arrivals
    new = Arrival(event.effect, event.earlier, may_be_swap)
    others = list(held.arrivals)
    if same := [each for each in others if _is_same_patient(each, new)]:
        others.remove(same[-1])
    last_departure = held.last_departure
    if last_departure and (new.effect == "returned" or new.time <= last_departure[1]):
        last_departure = None  # Another departure of that time would be no repeat.
    return replace(
        held,
        arrivals=(*others, new)[-_MAX_PATIENTS:],
        is_reserved=held.is_reserved and new.effect == "returned",
        doubted=None,
        last_departure=last_departure,
    )


def _is_same_patient(old: Arrival, new: Arrival) -> bool:
    if old.effect == "occupied":
        # The bed was reported occupied before the arrival that filled it was recorded.
        return new.time < old.time or (new.time == old.time and new.effect != "moved_in")
    if (old.effect, new.effect) == ("registered", "admitted"):
        return True
    return (old.effect, old.time) == (new.effect, new.time)


def _departed(held: Occupancy, event: TimedEvent) -> Occupancy:
    departure = (event.effect, event.earlier)
    if departure == held.last_departure or (held.reported and event.earlier < held.reported):
        return held
    arrivals = list(held.arrivals)
    if matching := [each for each in arrivals if _can_end(each, event)]:
        arrivals.remove(matching[0])
    return replace(
        held,
        arrivals=tuple(arrivals),
        if_empty=held.if_empty if held.if_empty in _HOLDS else "vacated",
        doubted=held.doubted if held.doubted and event.earlier < held.doubted else None,
        last_departure=departure,
    )


def _can_end(arrival: Arrival, departure: TimedEvent) -> bool:
    if arrival.effect == "moved_in" and departure.effect == "moved_out":
        # Two transfers at one time are a swap, even if we missed the other patient's arrival.
        return departure.earlier > arrival.time + (_SWAP if arrival.may_be_swap else timedelta())
    # A patient whose discharge was cancelled has been there since before it.
    return arrival.effect == "returned" or arrival.time <= departure.earlier
