"""The audit trail, as it is read over HTTP."""

import asyncio
import csv
import io

from tests.support.harness import bearer, client
from tests.support.peers import until

CLIENTS = [
    client("nurse", "publish"),
    client("duty", "coordinate"),
    client("north", "coordinate", facilities=["N*"]),
]


async def update(broker, id, who="nurse", **body):
    body = {"name": {"text": id}, **body}
    answer = await broker.http("PATCH", f"/api/facilities/{id}", json=body, headers=bearer(who))
    assert answer.status_code == 200, answer.text


def beds(count):
    return [{"code": "burnUnit", "beds": {"available": count}}]


def traffic(status):
    return {"traffic": {"status": status}}


async def trail(broker, query="after=0", who="duty"):
    events = (await broker.get(f"/api/events?{query}", who))["events"]
    return [(event["kind"], event["action"], event["who"]) for event in events]


async def test_each_change_says_who_made_it_and_outlasts_a_restart(start, db):
    broker = await start(db=db, clients=CLIENTS)
    await update(broker, "N1", services=beds(3), emergency_department=traffic("normal"))
    await update(broker, "N1", services=beds(2))
    await update(broker, "N1", services=beds(2))
    await update(broker, "N1", "duty", emergency_department=traffic("closed"))
    await broker.restart()
    assert await trail(broker) == [
        ("report", "first", "nurse"),
        ("beds", "changed", "nurse"),
        ("ed", "closed", "duty"),
        ("report", "changed", "duty"),
    ]
    (counts,) = (await broker.get("/api/events?kind=beds", "duty"))["events"]
    assert counts["text"] == "burnUnit 3 to 2"


async def test_changes_that_share_a_commit_keep_their_own_authors(start):
    broker = await start(clients=CLIENTS)
    await update(broker, "N1", services=beds(0))
    authors = {count: ("nurse", "duty")[count % 2] for count in range(1, 9)}
    await asyncio.gather(*(update(broker, "N1", by, services=beds(n)) for n, by in authors.items()))
    events = (await broker.get("/api/events?kind=beds", "duty"))["events"]
    assert {int(event["text"].split()[-1]): event["who"] for event in events} == authors


async def test_two_nodes_record_going_overdue_once(start, postgres):
    settings = {"db": postgres.new_database(), "clients": CLIENTS, "overdue_after": "1h"}
    one, two = await start(**settings), await start(**settings)
    await update(one, "N1", services=beds(3))
    for node in (one, two):
        node.clock.advance(3700)
    await until(
        lambda: all(getattr(n.core.facilities.by_id.get("N1"), "overdue", 0) for n in (one, two))
    )
    await update(two, "N1", services=beds(3))
    expected = [("overdue", "overdue", ""), ("overdue", "recovered", "nurse")]
    assert await trail(one, "after=0&kind=overdue") == expected


async def test_pages_keep_to_the_bounds_in_both_directions(start):
    broker = await start(clients=CLIENTS)
    for id in ("N1", "S1", "S2", "N2", "S3", "N3"):
        await update(broker, id, services=beds(1))
    for way, first, expected in (("after", 0, "N1 N2 N3"), ("before", 10**6, "N3 N2 N1")):
        seen, page = [], {"next": first}
        while "next" in page:
            page = await broker.get(f"/api/events?limit=1&{way}={page['next']}", "north")
            seen += [event["facility"] for event in page["events"]]
        assert seen == expected.split()
    assert await trail(broker, "facility=S1", "north") == []


async def test_the_csv_keeps_text_as_text_and_says_that_it_is_a_drill(start):
    broker = await start(mode="drill")
    await update(broker, "=1+1", services=beds(1))
    answer = await broker.http("GET", "/api/events?format=csv")
    (row,) = csv.DictReader(io.StringIO(answer.content.decode("utf-8-sig")))
    assert (row["facility"], row["mode"]) == ("'=1+1", "drill")
    assert (await broker.get("/api/events"))["drill"]


async def test_retention_drops_old_events(start, db):
    broker = await start(db=db, clients=CLIENTS, retention={"history": "1h"})
    await update(broker, "N1", services=beds(1))
    broker.clock.advance(3700)
    await update(broker, "N1", services=beds(2))
    await until(lambda: broker.core.leases.holds("housekeeping"))
    await broker.core.prune()
    assert await trail(broker) == [("beds", "changed", "nurse")]
