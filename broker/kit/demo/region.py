"""One run of a scenario, step by step. The seed decides everything."""

from collections import deque
from collections.abc import Collection, Iterator
from itertools import islice
from random import Random
from typing import NamedTuple

from msgspec.structs import replace

from broker.kit.demo import parts, places
from broker.kit.demo.actions import TimedAction
from broker.kit.demo.scenarios import Demand, Scenario
from broker.model import EmergencyDepartment, Facility, Service

USUAL = Demand(0.22, 18)
STEP = 2  # Seconds.
_NATION_INTERVAL = 15 * 60  # Seconds in which each hospital outside the home region reports once.


class Update(NamedTuple):
    facility: Facility
    story: str = ""


class Region:
    def __init__(self, scenario: Scenario, seed: int, size: int) -> None:
        self.scenario, self.seed = scenario, seed
        # Two generators, so that the home region's story is the same at any size.
        self._rng, self._nation_rng = Random(f"home {seed}"), Random(f"nation {seed}")
        self._home = {facility.id: facility for facility in places.HOME}
        self._nation = deque(islice(places.nation(self._nation_rng), size - len(self._home)))
        self._events = deque(scenario.events)
        self._actions = deque(scenario.actions)
        self._demand = USUAL
        self._second = 0

    @property
    def facilities(self) -> list[Facility]:
        return [*self._home.values(), *self._nation]

    def step(self) -> list[Update]:
        """What is reported in the next STEP seconds."""
        self._second += STEP
        return [*self._due_events(), *self._home_reports(), *self._nation_reports()]

    def due_actions(self) -> Iterator[TimedAction]:
        """The actions that are due by the end of the latest step."""
        while self._actions and self._actions[0].second <= self._second:
            yield self._actions.popleft()

    def _due_events(self) -> Iterator[Update]:
        while self._events and self._events[0].second <= self._second:
            event = self._events.popleft()
            facility = event.change(self._home)
            self._home[facility.id] = facility
            self._demand = event.demand or self._demand
            yield Update(facility, event.story)

    def _home_reports(self) -> Iterator[Update]:
        others = [id for id in self._home if id not in ("COMM-HOSP", places.SILENT)]
        ids = self._rng.sample(others, 1 if self._demand == USUAL else 4)
        # The standard's example subscribes to this one alone, and should not have long to wait.
        if self._second % (3 * STEP) == 2 * STEP:
            ids.append("COMM-HOSP")
        for id in ids:
            self._home[id] = _drifted(self._home[id], self._rng, self._demand, self.scenario.held)
            yield Update(self._home[id])

    def _nation_reports(self) -> Iterator[Update]:
        size, now = len(self._nation), self._second
        for _ in range(size * now // _NATION_INTERVAL - size * (now - STEP) // _NATION_INTERVAL):
            self._nation.append(_drifted(self._nation.popleft(), self._nation_rng, USUAL, ()))
            yield Update(self._nation[-1])


def _drifted(facility: Facility, rng: Random, demand: Demand, held: Collection[str]) -> Facility:
    """The facility a little later. Closed, uncounted and `held` services do not change."""
    services = list(facility.services)
    moving = [i for i, each in enumerate(services) if _is_counted(each) and each.code not in held]
    for i in rng.sample(moving, min(len(moving), rng.randint(1, 2))):
        services[i] = _admit_or_discharge(services[i], rng, demand)
    department = facility.emergency_department
    return replace(
        facility,
        services=tuple(services),
        emergency_department=department and _drift_offload_time(department, rng, demand),
    )


def _is_counted(service: Service) -> bool:
    return bool(service.beds and service.status and service.status.is_ok)


def _admit_or_discharge(service: Service, rng: Random, demand: Demand) -> Service:
    assert service.beds and service.beds.available is not None
    free, beds = service.beds.available, service.beds.baseline
    size = beds or 6
    is_discharge = rng.random() < 0.5 + 2 * (demand.free - free / size)
    if free >= size or free <= min(0, round(size * demand.free)):
        is_discharge = free < size
    return parts.service(service.code, free + (1 if is_discharge else -1), beds)


def _drift_offload_time(
    was: EmergencyDepartment, rng: Random, demand: Demand
) -> EmergencyDepartment:
    if not was.offloads:  # It is shut.
        return was
    land, *others = was.offloads
    assert land.minutes is not None
    pull = max(-2, min((demand.minutes - land.minutes) / 12, 2))
    return parts.department(max(round(land.minutes + pull + rng.uniform(-3, 3)), 4), *others)
