"""Whatever was answered outlasts a kill, together with its events."""

import asyncio
import random
from contextlib import suppress

import httpx

from tests.core.coordination.test_restrictions import NORMAL, call, end, restrict, update
from tests.core.coordination.test_status_requests import ask, triage
from tests.support.peers import until


async def keep_acting(broker, id, done):
    """Notes each thing that the broker has answered, until it is killed."""
    with suppress(httpx.TransportError):
        while True:
            started = await restrict(broker, id=id)
            done.append(("restriction", started["id"], "started"))
            path = await ask(broker, facilities=[id])
            request = path.rpartition("/")[2]
            done.append(("request", request, "opened"))
            await update(broker, triage(red=len(done)), id)
            done.append(("request", request, "answered"))
            await call(broker, "POST", f"{path}/sent", {"facility": id, "sent": {"red": 1}})
            done.append(("request", request, "sent"))
            await call(broker, "POST", f"{path}/close")
            done.append(("request", request, "closed"))
            await end(broker, started)
            done.append(("restriction", started["id"], "ended"))


async def stored(broker):
    """The same facts, as the restrictions and requests themselves have them."""
    facts = set()
    for each in (await broker.get("/api/restrictions"))["restrictions"]:
        steps = {"started": True, "ended": not each["active"]}
        facts |= {("restriction", each["id"], step) for step in steps if steps[step]}
    for each in (await broker.get("/api/requests"))["requests"]:
        (row,) = each["facilities"]
        steps = {"opened": True, "answered": "answered" in row, "sent": row["sent"]}
        steps["closed"] = "closed" in each
        facts |= {("request", each["id"], step) for step in steps if steps[step]}
    return facts


async def test_a_kill_loses_nothing_that_was_answered(spawn, db, pytestconfig):
    chance, done = random.Random(pytestconfig.getoption("--seed")), []
    broker = await spawn("serve", "--db", db)
    for kill in range(max(pytestconfig.getoption("--kills") // 2, 1)):
        ids = [f"{kill}-{number}" for number in range(4)]
        for id in ids:
            await update(broker, NORMAL, id)
        acting = asyncio.gather(*(keep_acting(broker, id, done) for id in ids))
        enough = len(done) + chance.randint(20, 40)
        await until(lambda enough=enough: len(done) >= enough)
        await broker.stop()
        await acting
        await broker.start()

        facts = await stored(broker)
        assert facts >= set(done)
        trail = await broker.get("/api/events?kind=restriction&kind=request&limit=10000")
        assert sorted((e["kind"], e["about"], e["action"]) for e in trail["events"]) == sorted(
            facts
        )
        active = (await broker.get("/api/restrictions?active=true"))["restrictions"]
        diverting = (await broker.get("/api/facilities?ed=closed"))["facilities"]
        assert {each["id"] for each in diverting} == {each["facility"] for each in active}
