"""Holds and policies: what they override, what they leave, and when they start and end."""

import asyncio
import csv
import io
from contextlib import suppress
from datetime import UTC, datetime, timedelta
from pathlib import Path
from zoneinfo import ZoneInfo

import pytest

from broker import parse_rtb
from broker.core.coordination.restrictions import RequestedEnd, RestrictionRequest
from broker.errors import ApplicationError, ConfigError
from broker.store.sqlite.store import backup
from tests.support.harness import bearer, client, run
from tests.support.peers import until
from tests.support.samples import public, qsb
from tests.support.sources import CLIENTS, Sources

POLICY = {"region": "City", "longest": "2h", "suspend_at": 3, "suspend_for": "4h"}
NORMAL = {"emergency_department": {"traffic": {"status": "normal"}}}


class City(Sources):
    """H and three more hospitals, of which DUTY speaks for the others."""

    async def open(self):
        for id in "HBCD":
            await self.call("DUTY", "PUT", f"/api/registry/{id}", 201, json={"regions": ["City"]})
            await self.patch(NORMAL, who="DUTY", id=id)
        return self

    async def divert(self, id, expect=201, **more):
        body = {"what": "ed", "reason": "Full", **more}
        return await self.call(
            "DUTY", "POST", f"/api/facilities/{id}/restrictions", expect, json=body
        )

    async def hold(self, expect=201, who="DUTY", **scope):
        body = {"reason": "Surge", "for": "1h", **scope}
        return await self.call(who, "POST", "/api/holds", expect, json=body)

    async def holds(self):
        return await self.broker.get("/api/holds", "DUTY")

    async def answer(self, id="H"):
        await self.broker.core.ageing.catch_up()
        answer = (await self.broker.get(f"/api/facilities/{id}", "DUTY"))["ambulances"]
        return f"{answer['state']} {answer['cause']}"

    async def actions(self):
        page = await self.broker.get("/api/events?facility=H&kind=hold&after=0", "DUTY")
        return [event["action"] for event in page["events"]]


@pytest.fixture
async def city(start):
    clients = [*CLIENTS, client("WARD", "coordinate", facilities=["H"])]
    return await City(await start(clients=clients, policies=[POLICY], overdue_after="6h")).open()


async def test_the_threshold_counts_every_closed_ed_and_lifts_only_diversions(city):
    await city.patch({"status": {"is_ok": False}}, who="DUTY", id="B")
    await city.patch({"emergency_department": {"traffic": {"status": "closed"}}}, 200, "DUTY", "C")
    assert "the region's policy" in (await city.divert("H", 400, **{"for": "3h"}))["error"]
    diversion = await city.divert("H")
    (hold,) = (await city.holds())["holds"]
    assert (hold["automatic"], hold["reason"]) == (True, "3 of 4 EDs in City were closed at once")
    answers = [await city.answer(id) for id in "HBC"]
    assert answers == ["advisory held_open", "closed not_ok", "closed reported"]
    episodes = (await city.broker.get("/api/episodes?facility=H", "DUTY"))["episodes"]
    assert [each["cause"] for each in episodes] == ["held_open"]  # Nobody ever saw it closed.

    peer = await city.broker.connect()
    rtb = await peer.ask(qsb("all", app="DUTY"))
    (held,) = (each for each in parse_rtb(rtb.raw).report.facilities if each.id == "H")
    traffic = held.emergency_department.traffic
    assert traffic.status == "advisory"
    assert traffic.restricted.held_open_until == datetime.fromisoformat(hold["until"])

    assert hold["id"] in (await city.divert("D", 409))["error"]
    await city.divert("D", level="advisory", **{"for": "1m"})
    await city.divert("D", what="facility", **{"for": "1m"})
    assert await city.answer("D") == "closed restriction"
    assert diversion["active"]

    city.wait(121)
    assert await city.answer() == "open reported"
    for _ in range(2):
        await city.broker.core.policies.flag_overlong()
    assert [each["facility"] for each in (await city.holds())["overlong"]] == ["C"]
    flags = await city.broker.get("/api/events?facility=C&kind=hold", "DUTY")
    assert [each["action"] for each in flags["events"]] == ["overlong", "started"]
    assert await city.answer("C") == "closed reported"


async def test_a_hold_ends_once_and_those_that_stay_closed_start_no_other(city):
    city.broker.reload(policies=[{"region": "City", "suspend_at": "75%", "suspend_for": "1h"}])
    for id in "HBC":
        await city.divert(id)
    await city.broker.restart()
    assert await city.answer() == "advisory held_open"
    for kind, query in (("episodes", ""), ("events", "&kind=ed")):
        newest_first = (await city.broker.get(f"/api/{kind}?facility=H{query}", "DUTY"))[kind]
        assert [each.get("who", "") for each in newest_first[:2]] == ["", "DUTY"]
    city.wait(61)
    assert await city.answer() == "closed restriction"
    await asyncio.gather(*(city.broker.core.holds.close_expired() for _ in range(2)))
    assert await city.actions() == ["started", "expired"]
    await city.divert("D")
    assert [each["active"] for each in (await city.holds())["holds"]] == [True, False]


async def test_a_diversion_stands_while_the_ed_would_be_unknown(city):
    city.wait(300)
    diversion = await city.divert("H", **{"for": "100m"})
    hold = await city.hold(region="City", **{"for": "3h"})
    path = f"/api/facilities/H/restrictions/{diversion['id']}"
    await city.call("DUTY", "PATCH", path, 409, json={"for": "110m"})
    city.wait(61)
    assert await city.answer() == "closed restriction"
    await city.traffic("normal")
    assert await city.answer() == "advisory held_open"
    await city.call("WARD", "DELETE", f"/api/holds/{hold['id']}", 403)
    for _ in range(2):
        await city.call("DUTY", "DELETE", f"/api/holds/{hold['id']}", 204)
    assert await city.answer() == "closed restriction"
    assert await city.actions() == ["started", "ended"]


async def test_only_a_named_hold_overrides_a_report_and_only_the_closure_that_stood(city):
    city.wait(1)
    await city.report("closed")
    await city.hold(region="City")
    assert await city.answer() == "closed reported"
    await city.hold(403, "WARD", region="City")
    await city.hold(400, region="Nowhere")
    await city.hold(who="WARD", facilities=["H"])
    city.wait(1)
    await city.report("closed", burnUnit=1)
    assert await city.answer() == "advisory held_open"
    fire = {"emergency_department": {"traffic": {"status": "closed", "reason": "Fire"}}}
    city.wait(1)
    await city.patch(fire)
    assert await city.answer() == "closed reported"
    city.wait(1)
    await city.report("closed")
    assert await city.answer() == "closed reported"


@pytest.mark.parametrize(("overdue_after", "minutes"), [("6h", 61), ("30m", 31)])
async def test_a_broker_downstream_closes_the_ed_again_while_its_link_is_down(
    city, start, overdue_after, minutes
):
    feed = {"name": "city", "type": "upstream", "url": city.broker.mllp_url, "application": "DUTY"}
    second = City(await start(clients=CLIENTS, feeds=[feed], overdue_after=overdue_after))

    async def comes_to(cause):
        statuses = second.broker.core.facilities.by_id
        await until(lambda: "H" in statuses and statuses["H"].ambulances.cause == cause)

    await city.divert("H")
    await comes_to("restriction")
    hold = await city.hold(region="City")
    await comes_to("held_open")
    await city.call("DUTY", "DELETE", f"/api/holds/{hold['id']}", 204)
    await comes_to("restriction")
    await city.hold(region="City")
    await comes_to("held_open")
    assert (await second.shown())["warnings"][0]["words"] == "HELD OPEN ED advisory: Full"
    await city.broker.stop()
    second.wait(minutes)
    assert (await second.answer(), await second.ed()) == ("closed restriction", "closed")


async def test_a_restore_does_not_bring_back_a_hold_that_may_have_been_ended(city, tmp_path):
    db = Path(city.broker.settings["db"])
    await city.divert("H")
    await city.hold(region="City")
    backup(db, tmp_path / "monday.db")
    await city.broker.stop()
    city.broker.settings["db"] = str(tmp_path / "new.db")
    _, out, _ = await run("restore", tmp_path / "monday.db", "--db", tmp_path / "new.db")
    assert "every hold has been ended" in out
    await city.broker.start()
    await city.traffic("normal")
    assert await city.answer() == "closed restriction"
    await city.divert("B")


async def test_the_commands_and_the_tables(city):
    async def command(*arguments):
        token = bearer("DUTY")["Authorization"].removeprefix("Bearer ")
        code, out, err = await run(*arguments, "--broker", city.broker.http_url, "--token", token)
        assert code == 0, err
        return out

    def column(text, name):
        return [row[name] for row in csv.DictReader(io.StringIO(text.removeprefix("\ufeff")))]

    await city.divert("H", reason="=Full")
    said = await command("holds", "start", "--region", "City", "--for", "1h", "--reason", "Surge")
    assert "held open" in await command("facilities", "--ambulances", "advisory")
    await command("holds", "end", said.partition(":")[0])
    assert column(await command("holds", "list", "--format", "csv"), "facilities") == ["B; C; D; H"]
    episodes = await command("episodes", "--id", "H", "--format", "csv")
    assert column(episodes, "state") == ["closed", "advisory", "closed"]
    assert column(await command("restrictions", "list", "--format", "csv"), "reason") == ["'=Full"]

    async def text(path):
        return (await city.broker.http("GET", path, headers=bearer("DUTY"))).text

    assert column(await text("/api/totals?by=region&format=csv"), "ambulances_closed") == ["1"]
    past = await text("/api/totals/history?points=2&format=csv")
    assert column(past, "ambulances_open") == ["0", "3"]
    assert 'have_ambulances{state="closed"} 1.0' in await text("/metrics")
    (entry,) = (await city.broker.get("/fhir/Group?managing-entity=H", "DUTY"))["entry"]
    (answer,) = (e for e in entry["resource"]["extension"] if e["url"].endswith("/ambulances"))
    assert answer["extension"][0] == {"url": "state", "valueString": "closed"}


async def test_two_nodes_start_one_hold(start, postgres):
    settings = {"db": postgres.new_database(), "clients": CLIENTS, "policies": [POLICY]}
    first = await City(await start(**settings)).open()
    second = City(await start(**settings))
    for id in "HB":
        await first.divert(id)
    body = {"what": "ed", "reason": "Full"}
    answers = await asyncio.gather(
        *(
            node.broker.http(
                "POST", f"/api/facilities/{id}/restrictions", json=body, headers=bearer("DUTY")
            )
            for node, id in ((first, "C"), (second, "D"))
        )
    )
    assert sorted(answer.status_code for answer in answers) == [201, 409]
    assert len((await second.holds())["holds"]) == 1
    assert await second.answer() == "advisory held_open"


@pytest.mark.parametrize(
    ("policy", "cause"),
    [
        ({"suspend_at": 4}, "both suspend_at and suspend_for"),
        ({"suspend_at": "0%", "suspend_for": "1h"}, "a number of EDs"),
        ({"suspend_at": 4, "suspend_for": "8d"}, "7 days"),
    ],
)
async def test_a_policy_that_cannot_work_is_refused(start_core, policy, cause):
    with pytest.raises(ConfigError, match=cause):
        await start_core(policies=[{"region": "City", **policy}])


async def test_san_franciscos_september_gives_its_published_suspensions(start):
    def rows(name):
        with public(f"diversions/sf_hospital_{name}_2026-09.csv").open() as file:
            return list(csv.DictReader(file))

    def time(text):
        return (
            datetime.fromisoformat(text)
            .replace(tzinfo=ZoneInfo("America/Los_Angeles"))
            .astimezone(UTC)
        )

    diversions = [row for row in rows("diversions") if row["diversion_category"] == "ED"]
    ids = {name: f"H{n}" for n, name in enumerate({row["hospital_abbrev"] for row in diversions})}
    policies = [POLICY | {"suspend_at": 4}]
    city = City(await start(clients=CLIENTS, policies=policies, overdue_after="999d"))
    core, clock = city.broker.core, city.broker.clock
    # The clock only goes forward, so the month is replayed later by a whole number of seconds.
    shift = clock.now().replace(microsecond=0) + timedelta(days=1) - time("2026-08-31")
    for id in ids.values():
        await city.call("DUTY", "PUT", f"/api/registry/{id}", 201, json={"regions": ["City"]})
        await city.patch(NORMAL, who="DUTY", id=id)
    for row in sorted(diversions, key=lambda row: row["started"]):
        since, until = time(row["started"]) + shift, time(row["ended"]) + shift
        clock.advance(max(0, (since - clock.now()).total_seconds()))
        await core.ageing.catch_up()
        end = RequestedEnd(until=min(until, since + timedelta(hours=2)))
        request = RestrictionRequest("ed", "closed", "Full", "", end)
        with suppress(ApplicationError):  # It lasted no time, or began during a hold.
            duty = core.access.principals["DUTY"]
            await core.restrictions.start(ids[row["hospital_abbrev"]], request, duty)
    ours = [hold.since - shift for hold in core.holds.by_id.values()]
    missed = [
        row["time_added"]
        for row in rows("suspensions")
        if not any(abs(time(row["time_added"]) - each) <= timedelta(minutes=1) for each in ours)
    ]
    assert (len(ours), missed) == (21, ["2026-09-19T19:05:00.000"])


async def test_totals_over_time_count_a_held_diversion_as_advisory(start, db):
    city = await City(await start(db=db, clients=CLIENTS, overdue_after="1d")).open()
    city.wait(60)
    await city.divert("H", **{"for": "3h"})
    await city.divert("B", **{"for": "1h"})
    city.wait(60)
    await city.hold(facilities=["H"])
    for minutes in (60, 60, 30):
        city.wait(minutes)
        await city.broker.core.ageing.catch_up()
    points = (await city.broker.get("/api/totals/history?hours=5&points=6", "DUTY"))["points"]
    assert [point["ambulances"] for point in points] == [
        {},
        {"open": 4},
        {"open": 2, "closed": 2},
        {"open": 3, "advisory": 1},
        {"open": 3, "closed": 1},
        {"open": 4},
    ]
    assert [point["ed"] for point in points[3:5]] == [
        {"normal": 3, "advisory": 1},
        {"normal": 3, "closed": 1},
    ]
