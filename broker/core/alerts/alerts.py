"""Runs every configured alert. Each address has its own progress, so none holds up another."""

import asyncio
import platform
from collections.abc import Mapping, Sequence

from broker.config.settings import Config
from broker.core.alerts.news import AlertProgress, StoredNews, StoreNews, lease_of
from broker.core.alerts.teller import Destination, Teller
from broker.core.alerts.troubles import Lookout, Trouble, Troubles
from broker.core.clock import Clock
from broker.core.commit.changes import Changes
from broker.core.commit.committer import Committer
from broker.core.commit.documents import Documents
from broker.core.commit.leases import Leases
from broker.core.coordination.events import Events
from broker.core.facilities.current import Facilities
from broker.core.scheduler import Scheduler


class Alerts:
    def __init__(
        self,
        config: Config,
        lookouts: Sequence[Lookout],
        documents: Documents,
        events: Events,
        facilities: Facilities,
        committer: Committer,
        leases: Leases,
        clock: Clock,
    ) -> None:
        self._config, self._events, self._facilities = config, events, facilities
        self._committer, self._leases, self._clock = committer, leases, clock
        self._progress = documents.collection("alerts", AlertProgress)
        self._stored_troubles = documents.collection("troubles", Trouble)
        wanted = [each for each in lookouts if any(each.kind in a.on for a in config.alerts)]
        self._troubles = Troubles(self._stored_troubles, wanted, committer, clock)
        self._ids = {_id(a.name, place) for a in config.alerts for place in range(len(a.to))}
        self._tellers: list[Teller] = []
        self._tasks: list[asyncio.Task[None]] = []

    async def start(
        self, destinations: Mapping[str, Sequence[Destination]], scheduler: Scheduler
    ) -> None:
        """`destinations` has those of each alert, by its name."""
        config, committer, leases, clock = self._config, self._committer, self._leases, self._clock
        if self._ids != set(self._progress.by_id):
            await committer.submit(self._match_configuration)
        for alert in config.alerts:
            leases.want(lease_of(alert))
            for place, destination in enumerate(destinations[alert.name]):
                stored = StoredNews(
                    _id(alert.name, place),
                    alert,
                    config.timezone,
                    self._progress,
                    self._stored_troubles,
                    self._events,
                    self._facilities,
                    committer,
                    leases,
                )
                self._tellers.append(Teller(alert, destination, stored, config, clock))
                if "store" in alert.on:  # It has its own teller, as the other may hang on a read.
                    of_store = StoreNews(alert, platform.node(), committer, leases, clock)
                    self._tellers.append(Teller(alert, destination, of_store, config, clock))
        self._tasks = [asyncio.create_task(teller.run()) for teller in self._tellers]
        if config.alerts:
            shortest = min(alert.gather for alert in config.alerts)
            scheduler.every(min(shortest / 2, 1.0), self._troubles.look)

    async def stop(self) -> None:
        for task in self._tasks:
            task.cancel()
        await asyncio.gather(*self._tasks, return_exceptions=True)

    def are_up(self) -> dict[tuple[str, str], bool]:
        """By alert and address: False while a message that this node has tried is still unsent."""
        found: dict[tuple[str, str], bool] = {}
        for teller in self._tellers:
            key = (teller.alert.name, teller.destination.shown)
            found[key] = found.get(key, True) and not teller.failures
        return found

    def _match_configuration(self, batch: Changes) -> None:
        """A new address starts from the present, so that it is not told the past."""
        for id in self._ids - self._progress.by_id.keys():
            self._progress.put(batch, id, AlertProgress(batch.revision, {}))
        for id in self._progress.by_id.keys() - self._ids:
            self._progress.delete(batch, id)


def _id(alert_name: str, place: int) -> str:
    """It goes by place and not by URL, so that mending a password loses nothing."""
    return f"{alert_name}:{place + 1}"
