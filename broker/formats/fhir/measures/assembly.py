"""Makes one update of a facility's counts. Counts nest, so none is added to another."""

from collections.abc import Sequence
from datetime import UTC, datetime

from msgspec.structs import replace

from broker import model
from broker.errors import Code
from broker.formats.common.context import Context
from broker.formats.fhir.groups.codes import OURS
from broker.formats.fhir.measures.codes import WITHIN, CountedKind, Role
from broker.formats.fhir.measures.counts import MeasureCount
from broker.formats.fhir.measures.subjects import Subject
from broker.rules.availability import lineage

_UNDATED = datetime.max.replace(tzinfo=UTC)  # It will be dated by its arrival, so it is the latest.
_DEVICES = f"{OURS}/resource-kind"


def assemble(
    subject: Subject, counts: Sequence[MeasureCount], context: Context, last_update: datetime | None
) -> model.Facility:
    """Without `last_update`, the facility is dated by its newest count."""
    by_kind: dict[tuple[str, str], list[MeasureCount]] = {}
    for count in counts:
        counted = count.meaning.counted
        by_kind.setdefault((counted.section, counted.code), []).append(count)
    is_relayed = last_update is not None
    if counts and last_update is None:
        last_update = max(counts, key=_order).at
    services: dict[str, list[model.Service]] = {"services": [], "future_services": []}
    resources = []
    for own in by_kind.values():
        latest = max(own, key=_order)
        counted = latest.meaning.counted
        numbers = _numbers([count for count in own if count.at == latest.at], context)
        beds = _beds(counted, numbers, context)
        if subject.is_closed and (beds.available or 0) > 0:
            context.warn(f"{counted.name}: the subject is not active, so none is free")
            beds = replace(beds, available=0)
        if latest.at != last_update:
            beds = replace(beds, as_of=latest.at)
        if counted.section == "resources":
            resources.append(_on_offer(counted, beds))
        else:
            service = model.Service(model.Text(counted.name), counted.code, beds=beds)
            services[counted.section].append(service)
    if not is_relayed:  # A broker's counts may be from several sources, and so need not nest.
        services["services"] = _within_totals(services["services"], context)
    return model.Facility(
        id=subject.id,
        name=model.Text(subject.name) if subject.name else None,
        last_update=last_update,
        location=subject.location,
        services=tuple(services["services"]),
        future_services=tuple(services["future_services"]),
        resources=tuple(resources),
    )


def _order(count: MeasureCount) -> datetime:
    return count.at or _UNDATED


def _numbers(counts: Sequence[MeasureCount], context: Context) -> dict[Role, int | None]:
    numbers: dict[Role, int | None] = {}
    for meaning, number, _ in counts:
        first = numbers.setdefault(meaning.role, number)
        if first != number:
            problem = f"{meaning.name} is given twice for one time, as {first} and {number}"
            context.error(problem, None, Code.DUPLICATE_KEY_IDENTIFIER)
    return numbers


def _beds(counted: CountedKind, numbers: dict[Role, int | None], context: Context) -> model.Beds:
    free, occupied, total = numbers.get("unoccupied"), numbers.get("occupied"), numbers.get("total")
    if total is None:
        return model.Beds(free, None if free is None or occupied is None else free + occupied)
    left = total - (occupied or 0)
    if free is not None and free > left:
        problem = f"{counted.name}: {free} are said to be free, but the other counts leave {left}"
        context.warn(f"{problem}; the lesser is read")
        return model.Beds(left, total)
    if free is None and occupied is not None:
        return model.Beds(left, total)
    return model.Beds(free, total)


def _within_totals(services: list[model.Service], context: Context) -> list[model.Service]:
    """No count has more free beds than a total of the same time that includes it."""
    by_code = {service.code: service.beds or model.Beds() for service in services}
    kept = []
    for service in services:
        beds = by_code[service.code]
        totals = (by_code[code] for code in _totals_over(service.code) if code in by_code)
        limits = [t.available for t in totals if t.available is not None and t.as_of == beds.as_of]
        if limits and (beds.available or 0) > (most := max(min(limits), 0)):
            problem = f"{service.code} has more free beds than a total that includes it"
            context.warn(f"{problem}; it is read as {most}")
            service = replace(service, beds=replace(beds, available=most))
        kept.append(service)
    return kept


def _totals_over(code: str) -> list[str]:
    codes = lineage(code)
    return [*codes[:-1], *(total for each in codes for total in WITHIN.get(each, ()))]


def _on_offer(counted: CountedKind, count: model.Beds) -> model.Resources:
    quantity = float(max(count.available, 0)) if count.available is not None else None
    offer = model.ResourceQuantity(model.ListValue(counted.code, _DEVICES), quantity)
    if count.as_of:
        return model.Resources(model.Status(as_of=count.as_of), offers=(offer,))
    return model.Resources(offers=(offer,))
