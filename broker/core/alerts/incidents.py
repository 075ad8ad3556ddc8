"""What is wrong with feeds, subscribers and certificates.

Only the node that runs a feed knows that it fails, and another node may send the alerts. So each
node stores the incidents that it sees.
"""

from collections.abc import Mapping, Sequence
from functools import partial
from typing import Protocol

from broker.config.settings import AlertKind
from broker.core.clock import Clock
from broker.core.commit.changes import Changes
from broker.core.commit.committer import Committer
from broker.core.commit.documents import Collection
from broker.model import Value


class Incident(Value, frozen=True):
    """Stored as JSON."""

    kind: AlertKind
    subject: str  # Such as "Feed county".
    state: str  # Such as "is failing". A change of this is a new alert.
    reason: str = ""
    is_over: bool = False


class HealthCheck(Protocol):
    kind: AlertKind

    async def run(self, ongoing: Mapping[str, Incident]) -> dict[str, Incident]:
        """By id, what this node knows to be wrong or over. `ongoing` is what is not over yet."""


class Incidents:
    def __init__(
        self,
        stored: Collection[Incident],
        checks: Sequence[HealthCheck],
        committer: Committer,
        clock: Clock,
    ) -> None:
        self._stored, self._checks = stored, checks
        self._committer, self._clock = committer, clock

    async def run(self) -> None:
        if self._committer.failure:
            return  # Every feed fails then, and the alert about the store says why.
        for check in self._checks:
            ongoing = {
                id: incident
                for id, incident in self._stored.by_id.items()
                if incident.kind == check.kind and not incident.is_over
            }
            seen = await check.run(ongoing)
            changed = {id: now for id, now in seen.items() if _is_change(ongoing.get(id), now)}
            if changed:
                await self._committer.submit(partial(self._put, changed))

    def _put(self, incidents: dict[str, Incident], batch: Changes) -> None:
        for id, incident in incidents.items():
            finished = self._clock.now() if incident.is_over else None
            self._stored.put(batch, id, incident, finished)


def ended(incident: Incident, state: str) -> Incident:
    return Incident(incident.kind, incident.subject, state, is_over=True)


def _is_change(ongoing: Incident | None, seen: Incident) -> bool:
    if ongoing is None:
        return not seen.is_over
    return ongoing.state != seen.state
