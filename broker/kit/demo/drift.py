"""How a facility changes by itself: a patient at a time, and a few minutes at a time."""

from collections.abc import Collection
from random import Random
from typing import NamedTuple

from msgspec.structs import replace

from broker.kit.demo import parts
from broker.model import EmergencyDepartment, Facility, Service


class Demand(NamedTuple):
    """What the numbers drift towards."""

    free: float  # The share of beds. Below 0, patients lie in corridors.
    minutes: int  # To offload an ambulance.


USUAL = Demand(0.22, 18)


def drifted(facility: Facility, chance: Random, demand: Demand, held: Collection[str]) -> Facility:
    """The facility a little later. What is closed, unknown or among the `held` codes stays so."""
    services = list(facility.services)
    moving = [i for i, each in enumerate(services) if _is_counted(each) and each.code not in held]
    for i in chance.sample(moving, min(len(moving), chance.randint(1, 2))):
        services[i] = _one_patient(services[i], chance, demand)
    department = facility.emergency_department
    return replace(
        facility,
        services=tuple(services),
        emergency_department=department and _a_few_minutes(department, chance, demand),
    )


def _is_counted(service: Service) -> bool:
    return bool(service.beds and service.status and service.status.is_ok)


def _one_patient(service: Service, chance: Random, demand: Demand) -> Service:
    assert service.beds and service.beds.available is not None
    free, beds = service.beds.available, service.beds.baseline
    size = beds or 6
    is_discharge = chance.random() < 0.5 + 2 * (demand.free - free / size)
    if free >= size or free <= min(0, round(size * demand.free)):
        is_discharge = free < size
    if is_discharge:
        return parts.service(service.code, free + 1, beds)
    return parts.service(service.code, free - 1, beds)


def _a_few_minutes(was: EmergencyDepartment, chance: Random, demand: Demand) -> EmergencyDepartment:
    if not was.offloads:  # It is shut.
        return was
    land, *others = was.offloads
    assert land.minutes is not None
    pull = max(-2, min((demand.minutes - land.minutes) / 12, 2))
    return parts.department(max(round(land.minutes + pull + chance.uniform(-3, 3)), 4), *others)
