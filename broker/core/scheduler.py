"""Runs work on a schedule. Putting the wall clock back or forward holds none of it up.

An interval is timed by the event loop, which is monotonic. A cron line names times of day, so
APScheduler runs it, and plans it afresh whenever the wall clock has jumped.
"""

import asyncio
from collections.abc import Awaitable, Callable
from contextlib import suppress
from datetime import UTC, datetime, tzinfo
from typing import Any

from apscheduler.jobstores.base import JobLookupError
from apscheduler.schedulers.asyncio import AsyncIOScheduler
from apscheduler.triggers.base import BaseTrigger

from broker import logs
from broker.config.units import cron_times
from broker.core.clock import Clock
from broker.errors import Unavailable

Schedule = float | str  # Seconds, a cron line or "off".
Work = Callable[[], Awaitable[None]]
_LOOK_EVERY = 0.5
_JUMP = 2.0  # Seconds. A smaller step of the wall clock delays nothing that matters.


class Scheduler:
    def __init__(self, clock: Clock, zone: tzinfo) -> None:
        self._clock, self._zone = clock, zone
        # By default APScheduler skips a job that is a second late.
        defaults = {"misfire_grace_time": None, "coalesce": True}
        self._calendar = AsyncIOScheduler(timezone=zone, job_defaults=defaults)
        self._started = asyncio.Event()
        self._stopped = False
        self._tasks: set[asyncio.Task[Any]] = set()
        self._offset = clock.time() - clock.monotonic()
        self._on_jump: list[Callable[[float], Awaitable[None]]] = []

    def start(self) -> None:
        self._calendar.start()
        self._started.set()
        self.every(_LOOK_EVERY, self.check_clock)

    async def stop(self) -> None:
        self._stopped = True
        if self._calendar.running:
            self._calendar.pause()
            await asyncio.sleep(0)  # This lets a job that is just starting reach `_tasks`.
        for task in self._tasks:
            task.cancel()
        await asyncio.gather(*self._tasks, return_exceptions=True)
        if self._calendar.running:
            self._calendar.shutdown(wait=False)
            await asyncio.sleep(0)  # The shutdown itself is queued on the loop.

    def every(self, schedule: Schedule, work: Work) -> Callable[[], object]:
        """Runs `work` on a schedule, never two turns at once. Returns a function that stops it."""
        if schedule == "off" or self._stopped:
            return lambda: None
        if not isinstance(schedule, str):
            task = asyncio.create_task(self._repeat(schedule, work))
            self._track(task)
            return task.cancel
        job = self._calendar.add_job(self._run_job, CronTrigger(schedule, self._zone), [work])

        def end() -> None:
            with suppress(JobLookupError):  # Stopping the scheduler has ended it already.
                job.remove()

        return end

    def on_jump(self, work: Callable[[float], Awaitable[None]]) -> None:
        """`work` is given the seconds by which the wall clock jumped, negative when put back."""
        self._on_jump.append(work)

    async def check_clock(self) -> None:
        offset = self._clock.time() - self._clock.monotonic()
        jump, self._offset = offset - self._offset, offset
        if abs(jump) < _JUMP:
            return
        logs.warning("clock.jumped", seconds=round(jump))
        for job in self._calendar.get_jobs() if jump < 0 else ():
            job.reschedule(job.trigger)
        self._calendar.wakeup()
        for work in self._on_jump:
            await work(jump)

    async def _repeat(self, seconds: float, work: Work) -> None:
        await self._started.wait()
        loop = asyncio.get_running_loop()
        due = loop.time() + seconds
        while True:
            await asyncio.sleep(due - loop.time())
            await _run(work)
            # Turns that were missed are not made up for.
            due += seconds * (1 + max(loop.time() - due, 0) // seconds)

    async def _run_job(self, work: Work) -> None:
        if task := asyncio.current_task():
            self._track(task)
        with suppress(asyncio.CancelledError):  # APScheduler would log a shutdown as a failure.
            await _run(work)

    def _track(self, task: asyncio.Task[Any]) -> None:
        self._tasks.add(task)
        task.add_done_callback(self._tasks.discard)


class CronTrigger(BaseTrigger):  # type: ignore[misc]
    """APScheduler's own trigger counts weekdays from Monday, unlike cron."""

    def __init__(self, line: str, zone: tzinfo) -> None:
        self._line, self._zone = line, zone

    def get_next_fire_time(self, previous: datetime | None, now: datetime) -> datetime | None:
        times = cron_times(self._line, (previous or now).astimezone(self._zone))
        # In UTC, as two local times compare wrongly in the hour that is repeated each autumn.
        return next((moment.astimezone(UTC) for moment in times), None)


async def _run(work: Work) -> None:
    try:
        await work()
    except Unavailable as error:
        logs.debug("job.postponed", reason=str(error))  # The commit path reports the store.
    except Exception:
        logs.bug("job.bug")
