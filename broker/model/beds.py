"""Single beds: what an event does to a bed, and what a service's beds add up to.

- Every bed starts unknown, and only a bed that is known to be free counts.
- Events apply by their own time, so a repeat or a late one changes nothing.
- A vacated bed is in housekeeping until it is reported free, or until the turnaround has passed.
"""

import unicodedata
from collections import Counter
from collections.abc import Iterable, Mapping
from datetime import datetime, timedelta
from typing import Literal, NamedTuple

from broker.model import Beds, Text, Value

BedStatus = Literal[
    "free", "occupied", "housekeeping", "contaminated", "isolated", "closed", "unknown"
]
Effect = BedStatus | Literal["vacated"]

TABLE_0116: dict[str, BedStatus] = {
    "U": "free",
    "O": "occupied",
    "H": "housekeeping",
    "K": "contaminated",
    "I": "isolated",
    "C": "closed",
}
BED_DOCUMENTS = "beds"  # The kind that each Bed is stored under.
MAX_LOCATION = 200  # Characters.
FAST_CLOCK = timedelta(minutes=10)  # A sender's clock may be this far ahead and still be believed.
_ANY_ZONE = timedelta(days=1)  # No mistake about a time zone moves a time further.
_MAX_TIES = 8


class ListedBed(Value, frozen=True):
    location: str
    facility: str
    service: str


class BedList:
    """A client's beds. Each goes by the key of its location."""

    def __init__(self, beds: Iterable[ListedBed] = ()) -> None:
        self.by_key = {key_of(bed.location): bed for bed in beds}
        self.keys_by_facility: dict[str, list[str]] = {}
        for key, bed in self.by_key.items():
            self.keys_by_facility.setdefault(bed.facility, []).append(key)


class BedEvent(Value, frozen=True):
    location: str
    effect: Effect = "unknown"
    code: str | None = None  # A status code as it was sent. It takes the place of `effect`.
    is_private: bool = False  # The location may be about a patient, so it is never repeated.


class BedMessage(Value, frozen=True):
    """One ADT message or Location. Even with no event, it shows that the feed is alive."""

    events: tuple[BedEvent, ...] = ()
    time: datetime | None = None  # None stands for the time of arrival.
    id: str = ""  # Tells a repeat from another message of the same time.


class Bed(Value, frozen=True):
    """The last that was said of a bed. Stored as JSON."""

    effect: Effect
    time: datetime  # By the sender's clock.
    since: datetime  # The same, but no later than its arrival.
    ties: tuple[str, ...] = ()  # The events of that very time that have been applied.


class BedCounts(NamedTuple):
    by_service: dict[str, Beds]
    next_free: datetime | None  # When the next turnaround ends.


def key_of(location: str) -> str:
    """Locations match whatever their case, padding and Unicode form."""
    folded = unicodedata.normalize("NFKC", location).casefold()
    parts = (" ".join(part.split()) for part in folded.split("^")[:3])
    return "^".join(parts).rstrip("^")


def effect_of(event: BedEvent, site_codes: Mapping[str, BedStatus]) -> Effect | None:
    """None for a status code that is neither the site's nor in table 0116."""
    if event.code is None:
        return event.effect
    code = event.code.upper()
    return site_codes.get(code) or TABLE_0116.get(code)


def after(bed: Bed | None, effect: Effect, message: BedMessage, now: datetime) -> Bed | None:
    """The bed after an event, or None if the event is a repeat or is late."""
    arrived = now.replace(microsecond=0)
    if message.time is None:
        if bed and arrived < bed.time <= now + FAST_CLOCK:
            return Bed(effect, bed.time, arrived, bed.ties)
        return Bed(effect, arrived, arrived, bed.ties if bed and bed.time == arrived else ())
    ties: tuple[str, ...] = (f"{effect} {message.id}",)
    if bed and bed.time == message.time:
        if ties[0] in bed.ties:
            return None
        ties = (*bed.ties, *ties)[-_MAX_TIES:]
    elif bed and _is_late(message.time, bed, now):
        return None
    return Bed(effect, message.time, min(message.time, arrived), ties)


def _is_late(time: datetime, bed: Bed, now: datetime) -> bool:
    # One event that was dated far ahead must not shut out all that follow it.
    is_put_right = time <= now + FAST_CLOCK or bed.time - time > _ANY_ZONE
    if bed.time > now + FAST_CLOCK and is_put_right:
        return time < bed.since
    return time < bed.time


def free_at(bed: Bed | None, turnaround: float | None) -> datetime | None:
    """When the turnaround of a vacated bed ends."""
    if bed is None or bed.effect != "vacated" or turnaround is None:
        return None
    return bed.since + timedelta(seconds=turnaround)


def status_of(bed: Bed | None, turnaround: float | None, now: datetime) -> BedStatus:
    if bed is None:
        return "unknown"
    if bed.effect != "vacated":
        return bed.effect
    end = free_at(bed, turnaround)
    if end and end <= now:
        return "free"
    return "housekeeping"


def count(
    beds: Iterable[tuple[str, Bed | None]], turnaround: float | None, now: datetime
) -> BedCounts:
    """Each bed comes with its service's code."""
    statuses: dict[str, list[BedStatus]] = {}
    ends = []
    for service, bed in beds:
        status = status_of(bed, turnaround, now)
        statuses.setdefault(service, []).append(status)
        if status == "housekeeping" and (end := free_at(bed, turnaround)):
            ends.append(end)
    by_service = {service: _total(Counter(each)) for service, each in statuses.items()}
    return BedCounts(by_service, min(ends, default=None))


def _total(statuses: Counter[BedStatus]) -> Beds:
    listed, free, unknown = statuses.total(), statuses["free"], statuses["unknown"]
    if not unknown:
        return Beds(free, listed)
    # With some beds unknown, having none that is known to be free does not mean full.
    return Beds(free or None, listed, Text(f"{unknown} of {listed} beds unknown"))


def unlisted_warning(event: BedEvent) -> str:
    if event.is_private:
        return "a location is not in the bed list; it is not shown, as it may be about a patient"
    return f"location {event.location!r} is not in the bed list"


def unmapped_warning(event: BedEvent, listed: ListedBed) -> str:
    problem = "is neither in table 0116 nor in bed_statuses, so the bed is unknown"
    if is_plain_code(event.code or ""):
        return f"the status {event.code!r} of {listed.location!r} {problem}"
    return f"the status of {listed.location!r} {problem}"


def is_plain_code(code: str) -> bool:
    """Whether it is safe to repeat. Anything longer could be a name in the wrong field."""
    return len(code) <= 2 and code.isalnum()
