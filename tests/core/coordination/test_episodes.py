"""Episodes follow the answer for ambulances, by every route and on both stores."""

import json
from datetime import UTC, datetime, timedelta

import pytest

from broker.core.commit.store import EpisodeFilter
from broker.model import EmergencyDepartment, Facility, Report, Traffic
from broker.rules import episodes
from broker.rules.merging import Known
from broker.rules.restrictions import Restriction
from broker.rules.status import CurrentStatus, HistoryEntry, ReceivedReport
from broker.store import open_store
from tests.support import dumps
from tests.support.harness import bearer, client
from tests.support.sources import CLIENTS, Sources

STATES = ("open", "advisory", "closed", "unknown")
OTHER = client("OTHER", "subscribe", facilities=["ELSE"])


@pytest.fixture
async def h(start, db):
    return Sources(await start(db=db, clients=[*CLIENTS, OTHER], overdue_after="6h"))


async def listed(h, query="", who="DUTY"):
    return (await h.broker.get(f"/api/episodes{query}", who))["episodes"][::-1]


def minutes(episode):
    since, until = (datetime.fromisoformat(episode[key]) for key in ("since", "until"))
    return round((until - since) / timedelta(minutes=1))


async def test_a_state_is_one_episode_whatever_its_causes(h):
    await h.report("normal")
    h.wait(10)
    await h.restrict("ed", **{"for": "30m"})
    h.wait(20)
    await h.report("closed")
    h.wait(25)
    await h.traffic("advisory")
    closed, advisory = await listed(h)
    assert minutes(closed) == 45
    assert [closed[key] for key in ("state", "cause", "reason", "who")] == [
        *("closed", "restriction", "Flood", "NURSE")
    ]
    assert advisory["since"] == closed["until"] == (await h.shown())["ambulances"]["since"]
    assert "until" not in advisory

    assert await listed(h, "?state=closed&facility=H") == [closed]
    assert await listed(h, f"?since={h.time(1):%FT%TZ}") == [advisory]
    assert await listed(h, f"?until={h.time(-1):%FT%TZ}") == [closed]
    assert await listed(h, who="OTHER") == []
    await h.call("DUTY", "GET", "/api/episodes?region=North", 400)
    await h.call(
        "DUTY", "PUT", "/api/registry/H", 201, json={"name": "General", "regions": ["North"]}
    )
    assert await listed(h, "?region=North") == [closed, advisory]
    assert (await h.broker.get("/api/episodes?limit=1", "DUTY"))["more"]
    table = await h.broker.http("GET", "/api/episodes?format=csv", headers=bearer("DUTY"))
    assert '"H","closed","restriction","Flood"' in table.text

    h.wait(5)
    await h.call("DUTY", "DELETE", "/api/registry/H", 204)
    assert list(map(minutes, await listed(h))) == [45, 5]  # Retirement is no closure.


async def test_what_time_did_during_an_outage_is_dated_when_it_was_due(h):
    await h.report("normal")
    await h.restrict("ed", **{"for": "1h"})
    await h.broker.stop()
    h.wait(3 * 24 * 60)
    h = Sources(await h.broker.start())
    closed, unknown = await listed(h)
    assert minutes(closed) == 60
    assert minutes({"since": closed["until"], "until": unknown["since"]}) == 300
    assert (unknown["cause"], unknown.get("who")) == ("overdue", None)

    await h.report("normal")
    for days, kept in ((1090, 2), (4, 1), (3, 0)):
        h.broker.clock.advance(days * 86400)
        await h.broker.core.prune()
        assert len([each for each in await listed(h) if "until" in each]) == kept


async def test_a_report_that_comes_before_ageing_does_not_lengthen_a_diversion(h):
    await h.broker.core.scheduler.stop()
    await h.report("normal")
    await h.restrict("ed", **{"for": "2h"})
    h.wait(178)
    await h.report("advisory")
    closed, advisory = await listed(h)
    assert (minutes(closed), advisory["who"]) == (120, "HIS")


def test_the_past_is_made_from_history_and_restrictions_as_far_as_they_reach():
    def at(hour):
        return datetime(2026, 1, 1, tzinfo=UTC) + timedelta(hours=hour)

    def stated(hour, traffic, received=None):
        facility = Facility("H", emergency_department=EmergencyDepartment(traffic=Traffic(traffic)))
        return HistoryEntry(at(hour), at(received or hour), facility), "HIS"

    def diversion(start, end):
        return Restriction("r", "H", "ed", "closed", "Full", at(start), client="RN", ended=at(end))

    history = [stated(5, "normal"), stated(7, "closed"), stated(6, "normal", 8)]
    history += [stated(9, "normal"), stated(30, "normal")]
    known = Known(history[-1][0].facility, at(30), None, None)
    status = CurrentStatus(known, ReceivedReport(Report(), at(30), "HIS")).decided(None, at(30))
    past = episodes.of_past(status, history, [diversion(1, 2), diversion(9, 10)], at(12) - at(0))
    assert [(each.state, each.since, each.until, each.who) for each in past] == [
        ("closed", at(1), at(2), "RN"),
        ("open", at(5), at(7), "HIS"),
        ("closed", at(7), at(10), "HIS"),
        ("open", at(10), at(21), ""),
        ("unknown", at(21), at(30), ""),
        ("open", at(30), None, "HIS"),
    ]


@pytest.mark.parametrize("format", ["0001", "0002"])
async def test_an_upgrade_makes_them_once_and_changes_no_revision(db, format):
    dumps.load(format, db)
    revisions = dumps.query(db, "SELECT id, revision FROM facilities ORDER BY id")
    store = await open_store(db, "live")
    try:
        made = []
        for _ in range(2):
            await store.make_past_episodes(86400)
            statuses = (await store.changes(0)).facilities
            made.append(await store.episodes(EpisodeFilter(list(statuses), STATES)))
    finally:
        await store.close()
    assert made[0] == made[1]
    assert dumps.query(db, "SELECT id, revision FROM facilities ORDER BY id") == revisions
    running = {e.facility: (e.state, e.since) for e in made[0] if e.until is None}
    answers = {id: each.running_answer for id, each in statuses.items() if each.running_answer}
    assert running == {id: (each.state, each.since) for id, each in answers.items()}
    if format == "0002":
        bodies = dumps.query(db, "SELECT body FROM documents WHERE kind = 'restrictions'")
        diversions = [json.loads(body) for (body,) in bodies if '"what":"ed"' in body]
        since = min(datetime.fromisoformat(each["since"]) for each in diversions)
        (closed,) = [e for e in made[0] if (e.facility, e.state) == ("PARTS", "closed")]
        assert (closed.cause, closed.since) == ("restriction", since)
