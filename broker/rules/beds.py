"""Single beds: their list, the messages about them, and what a service's beds add up to.

Every bed starts unknown, and only a bed that is known to be free counts.
"""

import unicodedata
from collections import Counter
from collections.abc import Iterable, Mapping
from datetime import datetime, timedelta
from typing import Literal

from msgspec.structs import replace

from broker.model import Beds, Text, Value
from broker.rules import bed_rules
from broker.rules.bed_rules import FAST_CLOCK as FAST_CLOCK
from broker.rules.bed_rules import Bed as Bed
from broker.rules.bed_rules import BedStatus as BedStatus
from broker.rules.bed_rules import Effect as Effect

BedState = BedStatus | Literal["reserved"]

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
TWO_STATUSES = "a bed is given two statuses for one time, so it is unknown"


class ListedBed(Value, frozen=True):
    location: str
    facility: str
    service: str


class BedList:
    """A client's beds. Each goes by the key of its location."""

    def __init__(self, beds: Iterable[ListedBed] = ()) -> None:
        self.by_key = {key_of(bed.location): bed for bed in beds}
        self.keys_by_service: dict[str, dict[str, list[str]]] = {}  # First by facility.
        for key, bed in self.by_key.items():
            services = self.keys_by_service.setdefault(bed.facility, {})
            services.setdefault(bed.service, []).append(key)


class BedEvent(Value, frozen=True):
    location: str
    effect: Effect = "unknown"
    code: str | None = None  # A status code as it was sent. It takes the place of `effect`.
    is_private: bool = False  # The location may be about a patient, so it is never repeated.

    @property
    def is_incidental(self) -> bool:
        """Whether its message is about something else, and may well name a place that is no bed."""
        return self.effect in ("seen", "admitted_elsewhere")


class BedMessage(Value, frozen=True):
    """One ADT message or Location. Even with no event, it shows that the feed is alive."""

    events: tuple[BedEvent, ...] = ()
    time: datetime | None = None  # When it occurred. None stands for the time of arrival.
    id: str = ""  # Tells a repeat from another message of the same time.
    recorded: datetime | None = None  # If that is known apart from `time`.
    is_refused: bool = False  # Its beds become unknown, and it does not show the feed to be alive.

    @property
    def times(self) -> list[datetime]:
        """The earlier comes first."""
        return sorted(filter(None, (self.time, self.recorded)))


def key_of(location: str) -> str:
    """Locations match whatever their case, padding and Unicode form."""
    folded = unicodedata.normalize("NFKC", location).casefold()
    parts = (" ".join(part.split()) for part in folded.split("^")[:3])
    return "^".join(parts).rstrip("^")


def without_contradictions(messages: list[BedMessage]) -> list[BedMessage]:
    """Of reported statuses. A bed that has two for one time is unknown, whichever comes last."""
    said: dict[tuple[str, datetime | None], set[tuple[Effect, str]]] = {}
    for message in messages:
        for event in message.events:
            status = (event.effect, (event.code or "").upper())
            said.setdefault((key_of(event.location), message.time), set()).add(status)

    def checked(event: BedEvent, time: datetime | None) -> BedEvent:
        if len(said[key_of(event.location), time]) == 1:
            return event
        return replace(event, effect="unknown", code=None)

    return [replace(m, events=tuple(checked(e, m.time) for e in m.events)) for m in messages]


def effect_of(event: BedEvent, site_codes: Mapping[str, BedStatus]) -> Effect | None:
    """None for a status code that is neither the site's nor in table 0116."""
    if event.code is None:
        return event.effect
    code = event.code.upper()
    return site_codes.get(code) or TABLE_0116.get(code)


def after(bed: Bed | None, effect: Effect, message: BedMessage, now: datetime) -> Bed | None:
    """The bed after an event, or None if the event is a repeat or is too late to matter."""
    received = now.replace(microsecond=0)
    times = message.times or [received]
    key = bed_rules.message_key(message.id, message.time) if message.time else ""
    event = bed_rules.TimedEvent(effect, times[0], times[-1], received, key, message.is_refused)
    return bed_rules.after(bed, event)


def free_at(bed: Bed | None, turnaround: float | None) -> datetime | None:
    """When the turnaround of a vacated bed ends."""
    if bed is None or bed.effect != "vacated" or turnaround is None:
        return None
    return bed.since + timedelta(seconds=turnaround)


def status_of(bed: Bed | None, turnaround: float | None, now: datetime) -> BedState:
    if bed is None:
        return "unknown"
    if bed.effect != "vacated":
        return bed.effect
    end = free_at(bed, turnaround)
    if end and end <= now:
        return "free"
    return "housekeeping"


def count(beds: Iterable[Bed | None], turnaround: float | None, now: datetime) -> Beds:
    """Of one service."""
    statuses = Counter(status_of(bed, turnaround, now) for bed in beds)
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
