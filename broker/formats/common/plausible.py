"""Plausibility checks, which every format's facilities pass through.

A number that cannot be a count, such as -999999 for a hidden one, becomes unknown. Where a facility
contradicts itself, the less open reading wins. docs/reference/reports.md states the rules.
"""

from collections.abc import Callable, Iterable
from typing import Any, NamedTuple, TypeVar

from msgspec.structs import replace

from broker import model
from broker.errors import quoted
from broker.formats.common import values
from broker.rules.availability import is_not_ok

T = TypeVar("T", bound=model.Value)
_ALL_NINES = frozenset(10**digits - 1 for digits in range(4, 21))
# HAVE 1.0 has counts that HAVE 2.0 has no place for. They are the parameters of these extensions.
_COUNTING_EXTENSIONS = {
    f"urn:have-broker:{name}" for name in ("decontamination", "morgue", "triageCensus")
}


class Range(NamedTuple):
    least: float
    most: float

    def allows(self, number: float) -> bool:
        return self.least <= number <= self.most and number not in _ALL_NINES


# No hospital has 30,000 beds, and the limit keeps out the largest 16-bit numbers.
PLACES = Range(0, 30_000)
FREE_PLACES = Range(-998, PLACES.most)  # Below 0 it counts the patients beyond capacity.
MINUTES = Range(0, 7 * 24 * 60)
EVENTS = Range(0, 1_000_000)  # Such as admissions, whose period may be a year.
SUPPLIES = Range(FREE_PLACES.least, 1_000_000_000)


def implausible_message(what: str, number: float) -> str:
    return f"{what} is {number:.15g}, which cannot be a real count; it is read as unknown"


def checked(facility: model.Facility, warn: Callable[[str], None]) -> model.Facility:
    check = _Check(warn)
    services = check.closures_applied(tuple(map(check.service, facility.services)))
    return replace(
        facility,
        services=check.counted_once(services),
        future_services=tuple(map(check.service, facility.future_services)),
        activity=tuple(map(check.activity, facility.activity)),
        operations=tuple(map(check.operation, facility.operations)),
        resources=tuple(map(check.resources, facility.resources)),
        staffing=tuple(map(check.resources, facility.staffing)),
        emergency_department=check.department(facility.emergency_department),
    )


class _Check:
    """Each method returns its part of a facility, without the numbers that cannot be."""

    def __init__(self, warn: Callable[[str], None]) -> None:
        self._warn = warn

    def service(self, service: model.Service) -> model.Service:
        if given := service.beds:
            code = service.code
            beds = self._number(given, "available", FREE_PLACES, "the available count", code)
            beds = self._number(beds, "baseline", PLACES, "the baseline count", code)
            if beds is not given:
                # Beds with no count are kept, because they state that the count is unknown.
                service = replace(service, beds=beds)
        capacity = service.capacity
        if capacity and not self._allows_text(capacity.value, SUPPLIES, "capacity", service.code):
            service = replace(service, capacity=values.unless_empty(replace(capacity, value="")))
        return service

    def closures_applied(self, services: tuple[model.Service, ...]) -> tuple[model.Service, ...]:
        """A closure holds for each entry of the same code, name and other codes.

        Wards that have no names are still told apart by having each its own count.
        """
        closures = {
            _ward(each): each.status
            for each in services
            if is_not_ok(each.status) and (_has_own_name(each) or each.beds is None)
        }
        if not closures:
            return services
        kept = []
        for service in services:
            if not is_not_ok(service.status) and (closure := closures.get(_ward(service))):
                problem = f"service {quoted(service.code)} is given twice, and once as not OK"
                self._warn(f"{problem}; it is read as not OK")
                service = replace(service, status=closure)
            kept.append(service)
        return tuple(kept)

    def counted_once(self, services: tuple[model.Service, ...]) -> tuple[model.Service, ...]:
        """Wards are added up, so a named one that is listed twice would double its beds."""
        kept: dict[object, tuple[int, model.Service]] = {}
        for position, service in enumerate(services):
            free = service.beds.available if service.beds else None
            key = _ward(service) if free is not None and _has_own_name(service) else position
            if key in kept:
                problem = f"a ward of service {quoted(service.code)} is given twice"
                self._warn(f"{problem}; the lesser count is read. Give each ward its own name")
            if key not in kept or (free or 0) < kept[key][0]:
                kept[key] = (free or 0, service)
        return tuple(service for _, service in kept.values())

    def activity(self, activity: model.Activity) -> model.Activity:
        for name in ("admissions", "discharges", "deaths"):
            activity = self._number(activity, name, EVENTS, f"the count of {name}")
        return activity

    def operation(self, operation: model.Operation) -> model.Operation:
        if not operation.extensions:
            return operation
        return replace(operation, extensions=self._extensions(operation.extensions))

    def resources(self, resources: model.Resources) -> model.Resources:
        needs = tuple(map(self._quantity, resources.needs))
        offers = tuple(map(self._quantity, resources.offers))
        return replace(resources, needs=needs, offers=offers)

    def department(
        self, department: model.EmergencyDepartment | None
    ) -> model.EmergencyDepartment | None:
        if department is None:
            return None
        offloads = tuple(
            self._number(offload, "minutes", MINUTES, "the offload time", offload.kind)
            for offload in department.offloads
        )
        triage = self._least_of_each(
            self._number(count, "count", FREE_PLACES, "the triage count", count.code)
            for count in department.triage
        )
        extensions = self._extensions(department.offload_extensions)
        return replace(department, offloads=offloads, triage=triage, offload_extensions=extensions)

    def _least_of_each(self, counts: Iterable[model.TriageCount]) -> tuple[model.TriageCount, ...]:
        kept: dict[object, model.TriageCount] = {}
        for position, count in enumerate(counts):
            kind = (count.code, count.alternate_codes)
            if (first := kept.get(kind)) is None:
                kept[kind if any(kind) else position] = count
            else:
                problem = f"the triage count of {quoted(count.code)} is given twice"
                self._warn(f"{problem}; the lesser is read")
                if first.count is None or (count.count is not None and count.count < first.count):
                    kept[kind] = count
        return tuple(kept.values())

    def _quantity(self, item: model.ResourceQuantity) -> model.ResourceQuantity:
        kind = item.kind or model.ListValue()
        return self._number(item, "quantity", SUPPLIES, "the quantity", kind.value)

    def _extensions(self, extensions: tuple[model.Extension, ...]) -> tuple[model.Extension, ...]:
        kept = []
        for extension in extensions:
            if extension.id not in _COUNTING_EXTENSIONS:
                kept.append(extension)
            elif parameters := tuple(filter(self._allows_parameter, extension.parameters)):
                kept.append(replace(extension, parameters=parameters))
        return tuple(kept)

    def _allows_parameter(self, parameter: model.Parameter) -> bool:
        texts = (each.value for each in parameter.values)
        return all(self._allows_text(t, FREE_PLACES, "count", parameter.name) for t in texts)

    def _allows_text(self, text: str, limits: Range, what: str, owner: str) -> bool:
        try:
            number = values.count(text)
        except ValueError:
            return True
        if limits.allows(number):
            return True
        self._warn(implausible_message(f"the {what} of {quoted(owner)}", number))
        return False

    def _number(self, holder: T, attr: str, limits: Range, what: str, owner: str = "") -> T:
        number = getattr(holder, attr)
        if number is None or limits.allows(number):
            return holder
        if owner:
            what = f"{what} of {quoted(owner)}"
        self._warn(implausible_message(what, number))
        unknown: dict[str, Any] = {attr: None}
        return replace(holder, **unknown)


def _has_own_name(service: model.Service) -> bool:
    """A broker gives a service that has no name its code for one."""
    return service.name not in (None, model.Text(service.code))


def _ward(service: model.Service) -> tuple[object, ...]:
    return service.code.lower(), service.name, service.external_codes
