"""The counts that a file of ADT or Locations leads to, worked out with no broker."""

from datetime import UTC, datetime

from broker.errors import Code
from broker.formats.common.context import MAX_WARNINGS
from broker.model import Facility, Report, Service, Text
from broker.rules import beds
from broker.rules.beds import Bed, BedList
from broker.rules.reading import Finding, ParsedInput


def add_counts(reading: ParsedInput, listed: BedList) -> None:
    """Adds a report of each facility in the list, dated by the latest event."""
    if not reading.bed_messages:
        return
    now = datetime.now(UTC).replace(microsecond=0)
    states: dict[str, Bed] = {}
    warnings: dict[str, None] = {}
    for message in reading.bed_messages:
        for event in message.events:
            key = beds.key_of(event.location)
            if key not in listed.by_key:
                if not event.is_incidental:
                    warnings[beds.unlisted_warning(event)] = None
                continue
            effect = beds.effect_of(event, {})
            if effect is None:
                warnings[beds.unmapped_warning(event, listed.by_key[key])] = None
            if bed := beds.after(states.get(key), effect or "unknown", message, now):
                states[key] = bed
    reading.warnings += [Finding(w, Code.MESSAGE_ACCEPTED) for w in list(warnings)[:MAX_WARNINGS]]
    latest = max((message.time for message in reading.bed_messages if message.time), default=now)
    facilities = []
    for id, by_service in listed.keys_by_service.items():
        counts = {
            code: beds.count(map(states.get, keys), None, now) for code, keys in by_service.items()
        }
        services = tuple(Service(Text(code), code, beds=count) for code, count in counts.items())
        facilities.append(Facility(id, name=Text(id), last_update=latest, services=services))
    reading.reports.append(Report(facilities=tuple(facilities)))
