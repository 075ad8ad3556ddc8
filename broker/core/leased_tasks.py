"""Work that runs on one node at a time: feeds, and pushes to collectors."""

import asyncio
from abc import ABC, abstractmethod
from collections.abc import Awaitable, Callable, Sequence
from contextlib import suppress
from datetime import datetime
from typing import Literal

from msgspec import Struct

from broker import logs
from broker.core.clock import Clock
from broker.core.commit.leases import Leases
from broker.core.scheduler import Schedule, Scheduler
from broker.errors import BrokerError, Refusal, unquoted


class FeedHealth(Struct):
    name: str
    type: str
    source: str  # Without any secret.
    # Standby: this node is not running it, though another may be.
    state: Literal["standby", "starting", "ok", "failing"] = "standby"
    reports: int = 0
    last_success: datetime | None = None
    last_error: str | None = None
    last_error_at: datetime | None = None


class Task(ABC):
    """A feed or a collector push. It logs once when it starts failing, and once on recovery."""

    def __init__(
        self, origin: object, health: FeedHealth, scheduler: Scheduler, clock: Clock
    ) -> None:
        self.origin = origin  # Its settings. While a reload leaves them as they are, it runs on.
        self.health = health
        self.clock = clock
        self._scheduler = scheduler
        self._due = asyncio.Event()

    @abstractmethod
    async def run(self) -> None:
        """Runs until it is cancelled."""

    def succeed(self) -> None:
        health = self.health
        if health.state == "failing":
            logs.info("feed.recovered", feed=health.name)
        health.state, health.last_success = "ok", self.clock.now()

    def fail(self, reason: str) -> None:
        health = self.health
        if health.state != "failing":
            logs.warning("feed.failing", feed=health.name, reason=reason[:300])
        health.state = "failing"
        health.last_error, health.last_error_at = reason[:2000], self.clock.now()

    async def repeat(self, schedule: Schedule, turn: Callable[[], Awaitable[None]]) -> None:
        """Takes a turn now, and then on the schedule. A turn that raises has failed."""
        due = self._due
        due.clear()

        async def mark_due() -> None:
            due.set()

        end = self._scheduler.every(schedule, mark_due)
        try:
            while True:
                try:
                    await turn()
                except Refusal as refusal:
                    self.fail(unquoted(str(refusal)))
                except BrokerError as error:
                    self.fail(str(error))
                await due.wait()
                due.clear()
        finally:
            end()

    async def pause(self, seconds: float) -> None:
        """For a task that keeps no schedule. `run_now` ends the pause."""
        with suppress(TimeoutError):
            async with asyncio.timeout(seconds):
                await self._due.wait()
        self._due.clear()

    def run_now(self) -> None:
        """Brings the next turn forward to now, if this node is running the task."""
        self._due.set()

    async def run_while_leased(self) -> None:
        self.health.state = "starting"
        try:
            await self.run()
        except asyncio.CancelledError:
            self.health.state = "standby"
            raise
        except Exception:
            self.fail("the broker failed on this feed; its log has the cause")
            raise


class LeasedTasks:
    """Runs each task whenever this node holds its lease, and keeps its health for the API."""

    def __init__(self, leases: Leases) -> None:
        self.health: dict[str, FeedHealth] = {}
        self._leases = leases
        self._tasks: dict[str, Task] = {}

    def use(self, tasks: Sequence[Task]) -> None:
        """Starts those that are new or changed, and stops any other."""
        running, self._tasks = self._tasks, {}
        for task in tasks:
            name = task.health.name
            old = running.pop(name, None)
            if old and old.origin == task.origin:
                self._tasks[name] = old
            else:
                self._tasks[name] = task
                self._leases.want(f"feed:{name}", task.run_while_leased)
        for name in running:
            self._leases.drop(f"feed:{name}")
        self.health = {name: task.health for name, task in self._tasks.items()}

    def run_now(self, name: str) -> None:
        if task := self._tasks.get(name):
            task.run_now()

    def poll_feeds(self) -> None:
        """Makes each feed that polls a server do so now."""
        for task in self._tasks.values():
            if task.health.type in ("http", "fhir"):
                task.run_now()
