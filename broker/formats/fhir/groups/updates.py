"""Interprets a batch of Groups against the status that the broker already holds.

A Group states a count and nothing else, so two things need the held status: a DELETE, which has
only the sender's id for the Group, and beds that come back into service.
"""

from collections.abc import Callable, Iterable, Iterator
from datetime import datetime

from msgspec.structs import replace

from broker.formats.fhir.bundles import EntryResult, ParsedBundle
from broker.formats.fhir.groups import codes
from broker.formats.fhir.groups.assembly import OUT_OF_SERVICE
from broker.formats.fhir.groups.reader import COPY_REMARK
from broker.model import Facility, Report, Service
from broker.rules import parts
from broker.rules.reading import ParsedInput
from broker.rules.status import CurrentStatus

Lookup = Callable[[str], CurrentStatus | None]  # By the id that the sender uses.


def drop_echoes(reading: ParsedInput, held: Lookup, sender: str, now: datetime) -> None:
    """Drops our own status when it is relayed back. Without logins, the intake cannot tell."""

    def is_echo(facility: Facility) -> bool:
        status = held(facility.id)
        if status is None or status.source.sender != sender:
            return False
        if status.source.header.remarks == COPY_REMARK:
            return False
        is_later = min(facility.last_update or now, now) > status.as_of
        return not is_later and _name(facility) == _name(status.facility)

    for position, report in enumerate(reading.reports):
        if report.remarks == COPY_REMARK:
            kept = tuple(facility for facility in report.facilities if not is_echo(facility))
            reading.reports[position] = replace(report, facilities=kept)
            if reading.is_update:  # The remark would take the place of the hospital's own.
                reading.reports[position] = replace(report, facilities=kept, remarks=None)


def reopen(reading: ParsedInput, held: Lookup, sender: str) -> None:
    """Ends a closure when its beds are back in service, if this sender's Groups had set it."""
    for facility in reading.facilities:
        if status := held(facility.id):
            open_codes = {s.code.lower() for s in facility.services if s.status is None}
            for service in status.known.facility.services:
                if service.code.lower() in open_codes and _was_closed_by(sender, service, status):
                    _withdraw(reading, facility.id, parts.of_service(service.code, "status"))


def delete(parsed: ParsedBundle, held: Iterable[tuple[str, CurrentStatus]], sender: str) -> None:
    """Withdraws the parts that came from a deleted Group. `held` has the sender's facility ids."""
    reading = parsed.reading
    deleted: dict[str, list[EntryResult]] = {}
    for result in parsed.entry_results:
        if result.method == "DELETE" and result.target:
            deleted.setdefault(result.target, []).append(result)
    if not deleted:
        return
    ids: dict[str, None] = {}
    for id, status in held:
        for group_id, names in _parts_by_group(status, sender):
            for result in deleted.get(group_id, ()):
                result.facility, ids[id] = id, None
                _withdraw(reading, id, *names)
    # A DELETE has no time, so its facility is dated by arrival. Each count keeps its own time.
    for position, report in enumerate(reading.reports):
        dated = (replace(f, last_update=None) if f.id in ids else f for f in report.facilities)
        reading.reports[position] = replace(report, facilities=tuple(dated))
    named = {facility.id for facility in reading.facilities}
    named |= {error.facility for error in reading.errors}
    if others := tuple(Facility(id=id) for id in ids if id not in named):
        reading.reports.append(Report(facilities=others))


def _parts_by_group(status: CurrentStatus, sender: str) -> Iterator[tuple[str, list[str]]]:
    facility = status.known.facility
    for service in facility.services:
        for code in service.external_codes:
            if code.list_uri != codes.GROUP_IDS:
                continue
            beds = parts.of_service(service.code, "beds")
            if _is_from(sender, beds, status):
                names = [beds, parts.of_service(service.code, parts.PROFILE)]
                if _was_closed_by(sender, service, status):
                    names.append(parts.of_service(service.code, "status"))
                yield code.value, names
    for resources in facility.resources:
        for extension in resources.extensions:
            if extension.id == codes.GROUP_IDS and _is_from(sender, "resources", status):
                for parameter in extension.parameters:
                    yield from ((id.value, ["resources"]) for id in parameter.values)


def _was_closed_by(sender: str, service: Service, status: CurrentStatus) -> bool:
    if not (service.status and service.status.comment):
        return False
    is_from_groups = set(service.status.comment.text.split(", ")) <= OUT_OF_SERVICE
    return is_from_groups and _is_from(sender, parts.of_service(service.code, "status"), status)


def _is_from(sender: str, part: str, status: CurrentStatus) -> bool:
    stamp = status.known.stamp_of(part)
    return stamp is not None and stamp.sender == sender


def _withdraw(reading: ParsedInput, id: str, *names: str) -> None:
    reading.withdrawn[id] = reading.withdrawn.get(id, frozenset()).union(names)


def _name(facility: Facility) -> str:
    return facility.name.text if facility.name else ""
