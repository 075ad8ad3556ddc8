"""Makes one update of a facility's figures. Counts nest, so none is added to another."""

from collections.abc import Sequence
from datetime import UTC, datetime

from msgspec.structs import replace

from broker import model
from broker.errors import Code
from broker.formats.context import Context
from broker.formats.fhir.groups.codes import OURS
from broker.formats.fhir.measures.codes import CountedKind, Role
from broker.formats.fhir.measures.counts import Figure
from broker.formats.fhir.measures.subjects import Subject

_UNDATED = datetime.max.replace(tzinfo=UTC)  # It will be dated by its arrival, so it is the latest.
_DEVICES = f"{OURS}/resource-kind"


def assemble(
    subject: Subject, figures: Sequence[Figure], context: Context, last_update: datetime | None
) -> model.Facility:
    """Without `last_update`, the facility is dated by its newest figure."""
    by_kind: dict[tuple[str, str], list[Figure]] = {}
    for figure in figures:
        counted = figure.meaning.counted
        by_kind.setdefault((counted.section, counted.code), []).append(figure)
    if figures and last_update is None:
        last_update = max(figures, key=_order).at
    services: dict[str, list[model.Service]] = {"services": [], "future_services": []}
    resources = []
    for own in by_kind.values():
        latest = max(own, key=_order)
        counted = latest.meaning.counted
        beds = _beds(_numbers([figure for figure in own if figure.at == latest.at], context))
        if latest.at != last_update:
            beds = replace(beds, as_of=latest.at)
        if counted.section == "resources":
            resources.append(_on_offer(counted, beds))
        else:
            service = model.Service(model.Text(counted.name), counted.code, beds=beds)
            services[counted.section].append(service)
    return model.Facility(
        id=subject.id,
        name=model.Text(subject.name) if subject.name else None,
        last_update=last_update,
        location=subject.location,
        services=tuple(services["services"]),
        future_services=tuple(services["future_services"]),
        resources=tuple(resources),
    )


def _order(figure: Figure) -> datetime:
    return figure.at or _UNDATED


def _numbers(figures: Sequence[Figure], context: Context) -> dict[Role, int | None]:
    numbers: dict[Role, int | None] = {}
    for meaning, number, _ in figures:
        first = numbers.setdefault(meaning.role, number)
        if first != number:
            problem = f"{meaning.name} is given twice for one time, as {first} and {number}"
            context.error(problem, None, Code.DUPLICATE_KEY_IDENTIFIER)
    return numbers


def _beds(numbers: dict[Role, int | None]) -> model.Beds:
    free, occupied, total = numbers.get("unoccupied"), numbers.get("occupied"), numbers.get("total")
    if total is not None and occupied is not None:
        # Where a report disagrees with itself, we take the count that offers less.
        if free is None or total - occupied < free:
            free = total - occupied
    elif total is None and free is not None and occupied is not None:
        total = free + occupied
    return model.Beds(free, total)


def _on_offer(counted: CountedKind, count: model.Beds) -> model.Resources:
    quantity = None
    if count.available is not None:
        quantity = float(max(count.available, 0))
    offer = model.ResourceQuantity(model.ListValue(counted.code, _DEVICES), quantity)
    if count.as_of:
        return model.Resources(model.Status(as_of=count.as_of), offers=(offer,))
    return model.Resources(offers=(offer,))
