"""The wall clock may be put back, and cron lines mean what they mean to cron."""

import asyncio
import time
from datetime import UTC, datetime, timedelta
from itertools import islice
from zoneinfo import ZoneInfo

import pytest

from broker.config import units
from broker.core.clock import Clock
from broker.core.scheduler import CronTrigger, Scheduler
from tests.support.peers import PATIENCE, until
from tests.support.samples import ago, facility, qsb


@pytest.fixture
def wall(monkeypatch):
    """`wall(seconds)` sets how far ahead the broker's wall clock is."""

    def ahead(seconds):
        monkeypatch.setattr(Clock, "time", lambda _: time.time() + seconds)

    return ahead


async def dated(broker):
    return datetime.fromisoformat((await broker.get("/api/facilities/A"))["last_update"])


async def test_scheduled_pushes_go_on_when_the_clock_is_put_back(start, wall):
    wall(3600)
    broker = await start(push={"every": "100ms"})
    ems = await broker.connect()
    await ems.ask(qsb())
    wall(0)
    assert [(await ems.receive())["QAK-2"] for _ in range(3)] == ["NF"] * 3


@pytest.mark.parametrize("first", [{}, {"updated": ago(minutes=-59)}])
async def test_a_facility_dated_by_a_fast_clock_takes_the_next_report(start, wall, first):
    wall(3600)
    broker = await start()
    await broker.core.scheduler.stop()  # So that the report comes before the jump is noticed.
    his = await broker.connect()
    await his.publish(facility("A", 5, **first))
    wall(0)
    await his.publish(facility("A", 0, updated=ago(seconds=30)))
    assert (await (await broker.connect()).ask(qsb())).beds == {"A": 0}


async def test_a_time_left_in_the_future_is_moved_back_with_the_clock(start, wall):
    wall(3600)
    broker = await start()
    await (await broker.connect()).publish(facility("A", updated=ago(minutes=-40)))
    ahead = await dated(broker)
    wall(0)

    async def is_moved():
        return await dated(broker) != ahead

    await until(is_moved)
    assert await dated(broker) == ahead - timedelta(hours=1)


async def test_no_time_is_in_the_future_after_a_restart(start, wall):
    wall(3600)
    broker = await start()
    await (await broker.connect()).publish(facility("A"))
    await broker.stop()
    wall(0)
    await broker.start()
    assert await dated(broker) <= datetime.now(UTC)


async def test_a_cron_job_is_planned_again_when_the_clock_is_put_back(wall):
    wall(3600)
    scheduler, ran = Scheduler(Clock(), UTC), asyncio.Event()

    async def work():
        ran.set()

    scheduler.start()
    scheduler.every("* * * * *", work)
    (job,) = scheduler._calendar.get_jobs()
    job.modify(next_run_time=datetime.now(UTC) + timedelta(hours=1))  # As the fast clock had it.
    wall(0)
    await scheduler.check_clock()
    (job,) = scheduler._calendar.get_jobs()
    assert job.next_run_time <= datetime.now(UTC) + timedelta(minutes=1)
    job.modify(next_run_time=datetime.now(UTC))
    await asyncio.wait_for(ran.wait(), PATIENCE)
    await scheduler.stop()


@pytest.mark.parametrize(
    ("weekdays", "days"),
    [
        ("0", "Sun"),
        ("7", "Sun"),
        ("1-5", "Mon Tue Wed Thu Fri"),
        ("sun-thu", "Sun Mon Tue Wed Thu"),
        ("5-1,3", "Sun Mon Wed Fri Sat"),
        ("fri-sun", "Sun Fri Sat"),
        ("*/2", "Sun Tue Thu Sat"),
    ],
)
def test_cron_counts_weekdays_from_sunday(weekdays, days):
    saturday = datetime(2026, 1, 3, 12, tzinfo=UTC)
    times = units.cron_times(units.schedule(f"30 6 * * {weekdays}"), saturday)
    assert {f"{moment:%a}" for moment in islice(times, 14)} == set(days.split())


def test_a_cron_line_runs_through_the_hour_that_is_repeated():
    trigger = CronTrigger("*/30 * * * *", ZoneInfo("America/Los_Angeles"))
    times = [datetime(2026, 11, 1, 8, tzinfo=UTC)]
    for _ in range(4):
        times.append(trigger.get_next_fire_time(times[-1], times[-1]))
    assert times == [times[0] + timedelta(minutes=30 * step) for step in range(5)]


def test_a_wrong_cron_line_names_its_field():
    with pytest.raises(ValueError, match="bad day-of-month"):
        units.schedule("0 0 31 2 *")


async def test_ending_a_cron_job_leaves_the_others_and_may_come_after_the_stop():
    scheduler = Scheduler(Clock(), UTC)
    scheduler.start()
    end_first = scheduler.every("0 0 1 1 *", scheduler.check_clock)
    end_second = scheduler.every("0 0 1 7 *", scheduler.check_clock)
    end_first()
    assert [job.next_run_time.month for job in scheduler._calendar.get_jobs()] == [7]
    await scheduler.stop()
    end_second()
    assert scheduler._calendar.get_jobs() == []
