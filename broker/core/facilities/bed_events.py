"""What an input's events do to a client's beds, and what the sender is told of that."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from datetime import datetime, timedelta

from msgspec.structs import replace

from broker.core.access import Principal
from broker.errors import Code
from broker.rules import beds
from broker.rules.beds import Bed, BedList, BedMessage, Effect
from broker.rules.reading import Finding, Receipt

MAX_UNLISTED = 200  # Locations, for each client. The one seen longest ago gives way.
_MAX_WARNINGS = 1000  # For one input.
_SEEN_AGAIN = timedelta(minutes=1)
# By a bed list's name for a facility: our id for it, and whether it is retired.
ListedFacilities = dict[str, tuple[str, bool]]


@dataclass
class BedDraft:
    """One client's beds, as they will be once the batch is committed."""

    client: Principal
    now: datetime
    states: dict[str, Bed]
    unlisted: dict[str, datetime]
    changed: set[str] = field(default_factory=set)  # The keys of the beds to be stored.
    touched: set[str] = field(default_factory=set)  # Those on which an event had an effect.
    freed: dict[str, datetime] = field(default_factory=dict)  # Each with its event's time.

    def apply(self, key: str, effect: Effect, message: BedMessage) -> None:
        old = self.states.get(key)
        new = beds.after(old, effect, message, self.now)
        if new is None:
            return
        self.states[key] = new
        self.changed.add(key)
        if (new.effect, new.time) != ((old.effect, old.time) if old else ("unknown", new.time)):
            self.touched.add(key)
        was, is_now = (beds.status_of(bed, self.client.turnaround, self.now) for bed in (old, new))
        if is_now == "free" and was != "free":
            self.freed[key] = min(new.time, new.since)

    def forget(self, key: str) -> None:
        if self.states.pop(key, None):
            self.changed.add(key)


def apply_events(
    messages: Iterable[BedMessage],
    draft: BedDraft,
    receipt: Receipt,
    facilities: ListedFacilities,
) -> set[str]:
    """Gives our id of each facility that the messages name."""
    client, now = draft.client, draft.now
    listed_beds = (client.beds or BedList()).by_key
    named: set[str] = set()
    warnings: dict[str, None] = {}
    refusals: dict[Finding, None] = {}
    for message in messages:
        if message.events and message.times and message.times[-1] > now + beds.FAST_CLOCK:
            warnings["the event's time is in the future; check the clock and its offset"] = None
        for event in message.events:
            key = beds.key_of(event.location)
            listed = listed_beds.get(key)
            if listed is None:
                draft.forget(key)
                if not (event.is_incidental or message.is_refused):
                    warnings[beds.unlisted_warning(event)] = None
                    _note_unlisted(event, draft)
                continue
            given = client.id_prefix + listed.facility
            id, is_retired = facilities[listed.facility]
            if refusal := _refusal(client, given, id, is_retired):
                # The event is not taken, so the bed's old state is no longer true.
                draft.forget(key)
                if not event.is_incidental:
                    refusals[refusal] = None
                continue
            effect = beds.effect_of(event, client.bed_statuses)
            if effect is None:
                warnings[beds.unmapped_warning(event, listed)] = None
            draft.apply(key, effect or "unknown", message)
            if key in draft.touched or not event.is_incidental:
                named.add(id)
    receipt.refused += refusals
    receipt.warnings += [Finding(w, Code.MESSAGE_ACCEPTED) for w in list(warnings)[:_MAX_WARNINGS]]
    return named


class AppliedAhead:
    """A long batch's events, applied beside the event loop to a copy of the client's beds.

    The commit then only has to take the result, and redo any bed that has changed meanwhile.
    """

    def __init__(
        self, messages: Sequence[BedMessage], draft: BedDraft, facilities: ListedFacilities
    ) -> None:
        self._messages, self._draft, self._facilities = messages, draft, facilities
        self._before, self._receipt = dict(draft.states), Receipt()
        self._named = apply_events(messages, draft, self._receipt, facilities)

    def holds_for(self, client: Principal, facilities: ListedFacilities) -> bool:
        """A reload or a change of the registry may have come between."""
        return (client, facilities) == (self._draft.client, self._facilities)

    def take(self, present: BedDraft, receipt: Receipt) -> tuple[BedDraft, set[str]]:
        """The draft and the ids that `apply_events` would give for the beds as they are now."""
        draft, before, states = self._draft, self._before, present.states
        moved = {key for key in before.keys() | states if before.get(key) != states.get(key)}
        draft.now = present.now
        draft.changed -= moved
        draft.touched -= moved
        for key in moved:
            draft.freed.pop(key, None)
            draft.states.pop(key, None)
            if key in states:
                draft.states[key] = states[key]
        again = []
        for message in self._messages if moved else ():
            if events := tuple(e for e in message.events if beds.key_of(e.location) in moved):
                again.append(replace(message, events=events))
        receipt.refused += self._receipt.refused
        receipt.warnings += self._receipt.warnings
        return draft, self._named | apply_events(again, draft, Receipt(), self._facilities)


def _refusal(client: Principal, given: str, id: str, is_retired: bool) -> Finding | None:
    if not client.covers(id):
        problem = f"not among the facilities that {client.name} may report"
        # `given` may be an alias, and the client may not learn whose it is.
        return Finding(problem, Code.APPLICATION_INTERNAL_ERROR, given)
    if is_retired:
        problem = "the facility is retired; register it again to take its reports"
        return Finding(problem, Code.APPLICATION_RECORD_LOCKED, id)
    return None


def _note_unlisted(event: beds.BedEvent, draft: BedDraft) -> None:
    seen = draft.unlisted.get(event.location)
    if event.is_private or (seen and abs(draft.now - seen) < _SEEN_AGAIN):
        return
    draft.unlisted.pop(event.location, None)
    draft.unlisted[event.location] = draft.now.replace(microsecond=0)
    if len(draft.unlisted) > MAX_UNLISTED:
        del draft.unlisted[next(iter(draft.unlisted))]


def add_outcome(receipt: Receipt, named: set[str], counted: dict[str, Receipt]) -> None:
    """Adds to an input's receipt what became of the counts of the facilities that it named."""
    for id in sorted(named):
        outcome = counted.get(id) or Receipt()
        receipt.refused += outcome.refused
        receipt.changed += outcome.changed
        if not outcome.refused:
            receipt.accepted.append(id)
