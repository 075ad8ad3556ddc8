"""What an input's events do to a client's beds, and what the sender is told of that."""

from dataclasses import dataclass, field
from datetime import datetime, timedelta

from broker.config.settings import Client
from broker.core.facilities.registry import Resolve
from broker.core.facilities.submission import Submission
from broker.errors import Code
from broker.model import beds
from broker.model.beds import Bed, BedList
from broker.model.reading import Receipt

MAX_UNLISTED = 200  # Locations, for each client. The one seen longest ago gives way.
_MAX_WARNINGS = 1000  # For one input.
_SEEN_AGAIN = timedelta(minutes=1)


@dataclass
class BedDraft:
    """One client's beds, as they will be once the batch is committed."""

    client: Client
    now: datetime
    states: dict[str, Bed]
    unlisted: dict[str, datetime]
    changed: set[str] = field(default_factory=set)


def apply_events(submission: Submission, draft: BedDraft, resolve: Resolve) -> dict[str, bool]:
    """Gives our id of each facility that the input names, and whether a bed of it changed."""
    client, now = draft.client, draft.now
    listed_beds = (client.beds or BedList()).by_key
    named: dict[str, bool] = {}
    warnings: dict[str, None] = {}
    barred: dict[str, None] = {}
    for message in submission.parsed.bed_messages:
        if message.events and message.time and message.time > now + beds.FAST_CLOCK:
            warnings["the event's time is in the future; check the clock and its offset"] = None
        for event in message.events:
            key = beds.key_of(event.location)
            listed = listed_beds.get(key)
            id = resolve(client.id_prefix + listed.facility) if listed else ""
            if not (listed and client.covers(id)):
                if draft.states.pop(key, None):  # What we knew of it has ceased to be true.
                    draft.changed.add(key)
                if listed:
                    barred[id] = None
                else:
                    warnings[beds.unlisted_warning(event)] = None
                    _note_unlisted(event, draft)
                continue
            effect = beds.effect_of(event, client.bed_statuses)
            if effect is None:
                warnings[beds.unmapped_warning(event, listed)] = None
            named.setdefault(id, False)
            if bed := beds.after(draft.states.get(key), effect or "unknown", message, now):
                draft.states[key], named[id] = bed, True
                draft.changed.add(key)
    for id in barred:
        problem = f"not among the facilities that {client.name} may report"
        submission.refuse(id, problem, Code.APPLICATION_INTERNAL_ERROR)
    for warning in list(warnings)[:_MAX_WARNINGS]:
        submission.warn("", warning)
    return named


def _note_unlisted(event: beds.BedEvent, draft: BedDraft) -> None:
    seen = draft.unlisted.get(event.location)
    if event.is_private or (seen and abs(draft.now - seen) < _SEEN_AGAIN):
        return
    draft.unlisted.pop(event.location, None)
    draft.unlisted[event.location] = draft.now.replace(microsecond=0)
    if len(draft.unlisted) > MAX_UNLISTED:
        del draft.unlisted[next(iter(draft.unlisted))]


def tell_outcome(receipt: Receipt, named: dict[str, bool], stated: dict[str, Receipt]) -> None:
    """Tells one input what became of the counts of the facilities that it named."""
    for id, has_changed in named.items():
        outcome = stated.get(id) or Receipt()
        receipt.refused += outcome.refused
        receipt.warnings += outcome.warnings
        if not outcome.refused:
            receipt.accepted.append(id)
        if has_changed:
            receipt.changed += outcome.changed
