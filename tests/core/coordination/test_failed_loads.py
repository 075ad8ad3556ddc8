"""A load of earlier episodes that is cut short leaves nothing of itself, and can be sent again."""

import signal
import sys

import httpx
import pytest

from broker.store import is_postgres
from tests.core.commit.test_store_health import sql
from tests.support.samples import ago

# This broker dies when it has removed the episodes that a load replaces, and written one new one.
DYING = """
import os, runpy, signal
from broker.store import episode_rows

def write_one_and_die(db, changed, write=episode_rows.write):
    write(db, changed[:1])
    if changed and changed[0].cause == "loaded":
        os.kill(os.getpid(), signal.SIGKILL)

episode_rows.write = write_one_and_die
runpy.run_module("broker", run_name="__main__")
"""
# A load's events are written after its episodes.
BEFORE_AN_EVENT = "CREATE TRIGGER fail BEFORE INSERT ON documents FOR EACH ROW"
SQLITE_FAILS = f"{BEFORE_AN_EVENT} BEGIN SELECT abs(-9223372036854775807 - 1); END"
POSTGRES_FAILS = f"""CREATE FUNCTION fail() RETURNS trigger LANGUAGE plpgsql
    AS 'BEGIN RAISE disk_full; END'; {BEFORE_AN_EVENT} EXECUTE FUNCTION fail()"""

HEADER = "id,state,since,until\n"
DAY = {number: ago(days=10 - number) for number in range(1, 5)}
FIRST = f"{HEADER}A,closed,{DAY[2]},{DAY[3]}\n"
SECOND = f"{HEADER}A,closed,{DAY[1]},{DAY[4]}\nB,advisory,{DAY[1]},{DAY[2]}\n"


def load(broker, table):
    return broker.http("POST", "/api/episodes", content=table)


async def recorded(broker):
    episodes = (await broker.get("/api/episodes"))["episodes"]
    return episodes, (await broker.get("/api/events?kind=episodes"))["events"]


@pytest.fixture
async def broker(start, db):
    broker = await start(db=db)
    await broker.http("POST", "/api/registry", json=[{"id": id, "name": id} for id in "AB"])
    assert (await load(broker, FIRST)).json()["changed"] == ["A"]
    return broker


async def check_that_it_loads_whole(broker):
    assert (await load(broker, SECOND)).json()["changed"] == ["A", "B"]
    episodes, events = await recorded(broker)
    spans = {(e["facility"], e["state"], e["since"][:10], e["until"][:10]) for e in episodes}
    days = {number: time[:10] for number, time in DAY.items()}
    assert spans == {("A", "closed", days[1], days[4]), ("B", "advisory", days[1], days[2])}
    assert len(events) == 3


async def test_a_kill_in_the_middle_of_a_load(broker, db, spawn):
    before = await recorded(broker)
    await broker.stop()
    dying = await spawn("serve", "--db", db, program=(sys.executable, "-c", DYING))
    with pytest.raises(httpx.TransportError):
        await load(dying, SECOND)
    assert await dying.process.wait() == -signal.SIGKILL
    await broker.start()
    assert await recorded(broker) == before
    await check_that_it_loads_whole(broker)


async def test_a_store_that_fails_in_the_middle_of_a_load(broker, db):
    before = await recorded(broker)
    fail, mend = SQLITE_FAILS, "DROP TRIGGER fail"
    if is_postgres(db):
        fail, mend = POSTGRES_FAILS, "DROP TRIGGER fail ON documents"
    sql(db, fail)
    refused = await load(broker, SECOND)
    assert refused.status_code == 503, refused.text
    sql(db, mend)
    assert await recorded(broker) == before
    await check_that_it_loads_whole(broker)
