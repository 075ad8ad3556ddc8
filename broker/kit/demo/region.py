"""One run of a scenario, step by step. The seed decides everything."""

from collections import deque
from collections.abc import Iterator
from itertools import islice
from random import Random
from typing import NamedTuple

from broker.kit.demo import places
from broker.kit.demo.deeds import Cue
from broker.kit.demo.drift import USUAL, drifted
from broker.kit.demo.scenarios import Scenario
from broker.model import Facility

STEP = 2  # Seconds.
_ROUND = 15 * 60  # Seconds in which each hospital outside the home region reports once.


class Update(NamedTuple):
    facility: Facility
    story: str = ""


class Region:
    def __init__(self, scenario: Scenario, seed: int, size: int) -> None:
        self.scenario = scenario
        # Two generators, so that the home region's story is the same at any size.
        self._chance, self._far_chance = Random(f"home {seed}"), Random(f"nation {seed}")
        self._home = {facility.id: facility for facility in places.HOME}
        self._far = deque(islice(places.nation(self._far_chance), size - len(self._home)))
        self._events = deque(scenario.events)
        self._cues = deque(scenario.cues)
        self._demand = USUAL
        self._second = 0

    @property
    def facilities(self) -> list[Facility]:
        return [*self._home.values(), *self._far]

    def step(self) -> list[Update]:
        """What is reported in the next STEP seconds."""
        self._second += STEP
        return [*self._happenings(), *self._home_reports(), *self._far_reports()]

    def cues(self) -> Iterator[Cue]:
        """What people do in the step that was last taken."""
        while self._cues and self._cues[0].second <= self._second:
            yield self._cues.popleft()

    def _happenings(self) -> Iterator[Update]:
        while self._events and self._events[0].second <= self._second:
            event = self._events.popleft()
            facility = event.change(self._home)
            self._home[facility.id] = facility
            self._demand = event.demand or self._demand
            yield Update(facility, event.story)

    def _home_reports(self) -> Iterator[Update]:
        others = [id for id in self._home if id not in ("COMM-HOSP", places.SILENT)]
        count = 4
        if self._demand == USUAL:
            count = 1
        ids = self._chance.sample(others, count)
        # The standard's example subscribes to this one alone, and should not have long to wait.
        if self._second % (3 * STEP) == 2 * STEP:
            ids.append("COMM-HOSP")
        for id in ids:
            self._home[id] = drifted(self._home[id], self._chance, self._demand, self.scenario.held)
            yield Update(self._home[id])

    def _far_reports(self) -> Iterator[Update]:
        size, now = len(self._far), self._second
        for _ in range(size * now // _ROUND - size * (now - STEP) // _ROUND):
            self._far.append(drifted(self._far.popleft(), self._far_chance, USUAL, ()))
            yield Update(self._far[-1])
