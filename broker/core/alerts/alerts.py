"""Runs every configured alert. Each address has its own progress, so none holds up another."""

import asyncio
import platform
from collections.abc import Callable, Mapping, Sequence
from functools import partial

from broker.config.settings import Alert, Config
from broker.core.alerts.incidents import HealthCheck, Incident, Incidents
from broker.core.alerts.sender import AlertSender, Destination
from broker.core.alerts.sources import AlertProgress, EventSource, StoreFailureSource, lease_of
from broker.core.clock import Clock
from broker.core.commit.changes import Changes
from broker.core.commit.committer import Committer
from broker.core.commit.documents import Documents
from broker.core.commit.leases import Leases
from broker.core.coordination.events import Events
from broker.core.coordination.holds import Holds
from broker.core.facilities.registry import Registry
from broker.core.scheduler import Scheduler


class Alerts:
    def __init__(
        self,
        checks: Sequence[HealthCheck],
        documents: Documents,
        events: Events,
        registry: Registry,
        holds: Holds,
        committer: Committer,
        leases: Leases,
        clock: Clock,
    ) -> None:
        self._checks, self._events, self._registry = checks, events, registry
        self._committer, self._leases, self._clock = committer, leases, clock
        self._holds = holds
        self._progress = documents.collection("alerts", AlertProgress)
        self._stored_incidents = documents.collection("troubles", Incident)
        self._alerts: tuple[Alert, ...] = ()
        self._end_checks: Callable[[], object] = lambda: None
        self._senders: list[AlertSender] = []
        self._tasks: list[asyncio.Task[None]] = []

    async def start(
        self,
        config: Config,
        destinations: Mapping[str, Sequence[Destination]],
        scheduler: Scheduler,
    ) -> None:
        """`destinations` has the recipients of each alert, by the alert's name.

        After a reload it is called again. What is unsent is stored, so it loses nothing.
        """
        committer, leases, clock = self._committer, self._leases, self._clock
        ids = {each.id for own in destinations.values() for each in own}
        if ids != set(self._progress.by_id):
            await committer.submit(partial(self._match_configuration, ids))
        await self.stop()
        old, self._alerts = set(map(lease_of, self._alerts)), config.alerts
        for lease in old.difference(map(lease_of, config.alerts)):
            leases.drop(lease)
        for alert in config.alerts:
            if lease_of(alert) not in old:
                leases.want(lease_of(alert))
            for destination in destinations[alert.name]:
                stored = EventSource(
                    destination.id,
                    alert,
                    config.timezone,
                    self._progress,
                    self._stored_incidents,
                    self._events,
                    self._registry,
                    self._holds,
                    committer,
                    leases,
                )
                self._senders.append(AlertSender(alert, destination, stored, config, clock))
                if "store" in alert.on:  # The sender above may hang while it reads the store.
                    of_store = StoreFailureSource(alert, platform.node(), committer, leases, clock)
                    self._senders.append(AlertSender(alert, destination, of_store, config, clock))
        self._tasks = [asyncio.create_task(sender.run()) for sender in self._senders]
        if config.alerts:
            shortest = min(alert.gather for alert in config.alerts)
            wanted = [c for c in self._checks if any(c.kind in a.on for a in config.alerts)]
            incidents = Incidents(self._stored_incidents, wanted, committer, clock)
            self._end_checks = scheduler.every(min(shortest / 2, 1.0), incidents.run)

    async def stop(self) -> None:
        self._end_checks()
        self._senders = []
        for task in self._tasks:
            task.cancel()
        await asyncio.gather(*self._tasks, return_exceptions=True)

    def are_up(self) -> dict[tuple[str, str], bool]:
        """By alert and address: False while a message that this node has tried is still unsent."""
        found: dict[tuple[str, str], bool] = {}
        for sender in self._senders:
            key = (sender.alert.name, sender.destination.label)
            found[key] = found.get(key, True) and not sender.failures
        return found

    def _match_configuration(self, ids: set[str], batch: Changes) -> None:
        """A new address starts from the present, so that it is sent no past events."""
        for id in ids - self._progress.by_id.keys():
            # A recipient that is added to an address takes over that address's progress.
            first = self._progress.by_id.get(id.partition("#")[0])
            self._progress.put(batch, id, first or AlertProgress(batch.revision, {}))
        for id in self._progress.by_id.keys() - ids:
            self._progress.delete(batch, id)
