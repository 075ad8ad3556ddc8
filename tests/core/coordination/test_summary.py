"""The summary of a period, and the loading of earlier episodes."""

import asyncio
import csv
import io
import json
from datetime import UTC, datetime, timedelta
from pathlib import Path

import openpyxl
import pytest
from hypothesis import given
from hypothesis import strategies as st

from broker.core.access import ANONYMOUS
from broker.formats.table.writer import Table, write_workbook
from broker.kit.demo import past, player, senders
from broker.rules.earlier_episodes import STATES, joined
from broker.rules.episodes import Episode
from broker.rules.periods import of_month
from broker.store import copying
from broker.store.restoring import restore
from broker.store.sqlite.store import backup
from tests.core.coordination.test_holds import City
from tests.support.harness import bearer, client, run
from tests.support.samples import public
from tests.support.sources import CLIENTS

SETTINGS = {
    "clients": [*CLIENTS, client("WARD", "admin", facilities=["H"])],
    "timezone": "America/Los_Angeles",
    "retention": {"episodes": "9999d"},
}
HEADER = "id,state,since,until,reason\n"
GOOD = "H,closed,2025-09-01 10:00,2025-09-01 12:00,Full\n"
STATE_HOURS = [f"{each}_hours" for each in ("closed", "advisory", "unknown", "open", "unrecorded")]


class County(City):
    async def register(self, *ids):
        entries = [{"id": id, "name": f"{id} General", "regions": ["City"]} for id in ids]
        await self.call("DUTY", "POST", "/api/registry", json=entries)
        return self

    async def load(self, rows, expect=200, who="DUTY", header=HEADER):
        return await self.call(who, "POST", "/api/episodes", expect, content=header + rows)

    async def summary(self, query, who="DUTY"):
        summary = await self.broker.get(f"/api/summary?{query}", who)
        return summary | {each["id"]: each for each in summary["facilities"]}

    async def episodes(self):
        return (await self.broker.get("/api/episodes", "DUTY"))["episodes"][::-1]


@pytest.fixture
async def county(start):
    return await County(await start(**SETTINGS)).register("H", "B")


async def test_a_month_is_local_and_overlaps_count_once(start, db):
    county = await County(await start(db=db, **SETTINGS)).register("H", "B", "GONE")
    await county.call("DUTY", "DELETE", "/api/registry/GONE", 204)
    rows = """H,closed,2025-10-31 23:00,2025-11-01 01:00,Full
        H,Closed,2025-11-02 00:00,2025-11-02 03:00,=Flood
        h,closed,2025-11-02 02:00,2025-11-02 04:00,Full
        H,advisory,2025-11-02 03:00,2025-11-02 06:00,Busy
        H,unknown,2025-12-01T07:00:00Z,2025-12-02T00:00:00Z,
        H,open,2025-11-01,2025-11-03,
        H,closed,2025-11-20 10:00,2025-11-20 10:00,Slip
    """
    outcome = await county.load(rows)
    assert outcome["changed"] == ["H"]
    assert outcome["warnings"] == ["left out, as they last no time: row 8"]
    revision, episodes = county.broker.core.committer.revision, await county.episodes()
    assert (await county.load(rows))["changed"] == []
    assert (county.broker.core.committer.revision, await county.episodes()) == (revision, episodes)
    (event,) = (await county.broker.get("/api/events?kind=episodes", "DUTY"))["events"]
    assert (event["facility"], event["who"]) == ("H", "DUTY")

    november = await county.summary("month=2025-11&region=City")
    assert (november["hours"], november["until"]) == (721, "2025-12-01T00:00:00-08:00")
    assert [each["name"] for each in november["facilities"]] == ["H General", "B General"]
    h = november["H"]
    assert [h[key] for key in STATE_HOURS] == [6, 2, 1, 41, 671]
    assert (h["closed_percent"], h["episodes"], h["longest_hours"]) == (0.83, 2, 5)
    assert h["hours_by_reason"] == {"=Flood": 5, "Full": 1}
    assert [november["B"][key] for key in STATE_HOURS] == [0, 0, 0, 0, 721]
    assert (await county.summary("month=2025-03"))["hours"] == 743
    assert (await county.summary("since=2025-10-31&until=2025-11-01"))["H"]["closed_hours"] == 1
    assert "B" not in await county.summary("month=2025-11", "WARD")

    # A later table joins what is stored.
    await county.load("H,closed,2025-11-01 01:00,2025-11-02 00:00,Gap")
    h = (await county.summary("month=2025-11"))["H"]
    assert (h["episodes"], h["hours_by_reason"]) == (1, {"Full": 29})


async def test_holds_answers_and_offloads_outlast_the_history(start, db):
    county = await County(await start(db=db, **SETTINGS | {"retention": {}})).open()
    core, since = county.broker.core, county.time()
    for minutes in (10, 40):
        offloads = [{"kind": "air", "minutes": 99}, {"kind": "land", "minutes": minutes}]
        await county.patch({"emergency_department": {"offloads": offloads}}, who="DUTY")
    await county.confirm()
    wanted = {"title": "Crash", "facilities": ["H", "B"], "ask": ["ed"], "due": "10m"}
    await county.call("DUTY", "POST", "/api/requests", 201, json=wanted)
    county.wait(6)
    await county.divert("H", **{"for": "3h"})
    county.wait(30)
    await core.committer.submit(core.status_requests._record_late)
    await county.hold(region="City")
    county.wait(30)
    await county.hold(facilities=["H"])
    for minutes in (120, 40 * 24 * 60):
        county.wait(minutes)
        await core.ageing.catch_up()
        await core.holds.close_expired()
    await core.prune()
    await core.forget_old()
    assert len(core.holds.by_id) == 2
    await county.broker.restart()

    period = f"since={since:%FT%TZ}&until={since + timedelta(hours=4):%FT%TZ}"
    summary = await county.summary(period)
    h, b = summary["H"], summary["B"]
    assert [hold["hours"] for hold in summary["holds"]] == [1, 1]
    assert (h["held_hours"], b["held_hours"]) == (1.5, 1)
    assert (h["closed_hours"], h["advisory_hours"]) == pytest.approx((1.5, 1.5), abs=0.02)
    assert h["offload"] == {"reports": 2, "mean_minutes": 25, "longest_minutes": 40}
    assert h["requests"]["mean_minutes"] == pytest.approx(6, abs=0.5)
    counts = [[each["requests"][key] for key in ("asked", "answered", "late")] for each in (h, b)]
    assert counts == [[1, 1, 0], [1, 0, 1]]
    assert "APOT" in summary["notes"][-1]
    assert "on record from before" in (await county.summary("month=2025-01"))["notes"][-3]

    county.wait(1096 * 24 * 60)
    await county.broker.core.prune()
    await county.broker.core.forget_old()
    summary = await county.summary(period)
    assert (summary["holds"], summary["H"]["offload"]["reports"]) == ([], 0)
    assert "too old to be kept" in summary["notes"][0]


async def test_a_load_leaves_the_present_alone_and_time_to_come_is_unrecorded(county):
    await county.report("normal")
    county.wait(60)
    await county.traffic("advisory")
    county.wait(60)
    status, (running,) = await county.shown(), await county.episodes()
    outcome = await county.load(f"H,closed,{county.time(-90)},{county.time(-30)},Full")
    assert outcome["warnings"] == ["left out from where the facility's present state began: row 2"]
    loaded, still_running = await county.episodes()
    assert (await county.shown(), still_running) == (status, running)
    assert (loaded["cause"], loaded["who"], loaded["until"]) == ("loaded", "DUTY", running["since"])
    summary = await county.summary(
        f"since={county.time(-180):%FT%TZ}&until={county.time(120):%FT%TZ}"
    )
    hours = [summary["H"][key] for key in STATE_HOURS]
    assert hours == pytest.approx([0.5, 1, 0, 0.5, 3], abs=0.02)
    assert "not over" in summary["notes"][0]


async def test_a_bad_row_is_named_and_nothing_is_loaded(county):
    for row, words in {
        "X,closed,2025-09-02 10:00,2025-09-02 12:00,": "no such facility",
        ",closed,2025-09-02 10:00,2025-09-02 12:00,": "id is empty",
        "H,shutt,2025-09-02 10:00,2025-09-02 12:00,": "expected one of closed",
        "H,closed,2025-09-02 10:00,,": "until is empty",
        "H,closed,2025-09-02 10:00,2025-09-02 09:00,": "until is before since",
        "H,closed,02/09/2025 10:00,2025-09-02 12:00,": "day and month",
        "H,closed,2025-09-02 10:00,2199-01-01,": "in the future",
        "H,closed,2025-03-09 02:30,2025-03-09 04:00,": "the clocks skipped",
        "H,closed,2025-11-02 00:30,2025-11-02 01:30,": "01:30:00-07:00 or 2025-11-02T01:30:00-08",
        "H,closed,2025-09-02 10:00,2025-09-02 12:00,Full, very": "it has 6 cells",
    }.items():
        error = (await county.load(f"{GOOD}{row}\n{GOOD}", 400))["error"]
        assert "row 3: " in error and words in error, error
    assert "row 3" in (await county.load(GOOD + GOOD.replace("H", "B"), 403, "WARD"))["error"]
    exported = "facility,state,since,until,mode\n"
    assert (
        "mode" in (await county.load(GOOD.replace("Full", "drill"), 400, header=exported))["error"]
    )
    assert "20000 rows" in (await county.load(GOOD * 20_001, 413))["error"]
    assert await county.episodes() == []

    # Only one reading of this repeated hour ends after it begins.
    await county.load("H,closed,2025-11-02 01:50,2025-11-02 01:20,")
    assert (await county.summary("month=2025-11"))["H"]["closed_hours"] == 0.5
    for query in ("month=2025-13", "since=2025-01-01", "since=x&until=y", "region=Nowhere"):
        await county.call("DUTY", "GET", f"/api/summary?{query}", 400)


async def test_two_nodes_load_at_once_with_no_overlap(start, postgres):
    db = postgres.new_database()
    nodes = [County(await start(db=db, **SETTINGS)) for _ in range(2)]
    await nodes[0].register("H")
    rows = (f"H,closed,2025-09-01 1{n}:00,2025-09-01 1{n + 2}:00,Full" for n in range(6))
    await asyncio.gather(*(nodes[n % 2].load(row) for n, row in enumerate(rows)))
    h = (await nodes[1].summary("month=2025-09"))["H"]
    assert (h["episodes"], h["closed_hours"]) == (1, 7)


async def test_a_restore_keeps_what_was_loaded_and_tallied_since_the_backup(county, tmp_path):
    await county.report("normal")
    county.wait(1)
    db, copy = county.broker.settings["db"], tmp_path / "backup.db"
    backup(Path(db), copy)
    county.wait(60)
    await county.traffic("advisory")
    await county.patch({"emergency_department": {"offloads": [{"kind": "land", "minutes": 9}]}})
    await county.load(f"{GOOD}H,closed,{county.time(-90)},{county.time(-30)},Full")
    period = f"since=2025-01-01&until={county.time():%FT%TZ}"
    before = (await county.summary(period))["H"]
    await county.broker.stop()
    await restore(copy, db, 86400, db)
    await county.broker.start()
    after = (await county.summary(period))["H"]
    assert (before["closed_hours"], before["offload"]["reports"]) == (3, 1)
    for key in ("closed_hours", "episodes", "open_hours", "offload"):
        assert after[key] == before[key]


async def test_copy_carries_more_episodes_and_tallies_than_it_reads_at_once(postgres, start_core):
    old, url = await start_core(mode="drill"), postgres.new_database()
    old.core.access.use_demo(senders.CLIENTS.values())
    await old.core.registry.amend(list(player.registry_entries()), senders.COORDINATOR)
    await past.invent(old.core, 1, UTC)
    month = of_month("last", old.clock.now(), UTC)
    before = await old.core.summaries.of(month, "", ANONYMOUS)
    await old.stop()
    counts = await copying.copy(old.settings["db"], url)
    assert min(counts["episodes"], counts["tallies"]) > 200
    new = await start_core(mode="drill", db=url)
    assert await new.core.summaries.of(month, "", ANONYMOUS) == before


def at(hour):
    return datetime(2025, 1, 1, tzinfo=UTC) + timedelta(hours=hour)


_ROWS = st.tuples(st.sampled_from(STATES), st.integers(0, 12), st.integers(1, 6), st.integers(0, 9))
_TABLES = st.lists(_ROWS, max_size=6).map(
    lambda rows: [Episode("H", s, "", str(why), at(a), at(a + n)) for s, a, n, why in rows]
)


@given(_TABLES, _TABLES)
def test_each_hour_has_its_least_open_state_once_and_a_second_load_changes_nothing(one, other):
    result = joined(joined([], one), other)
    assert joined(result, other) == joined(result, one) == result
    for time in map(at, range(18)):
        stated = [each.state for each in one + other if each.since <= time < each.until]
        kept = [each.state for each in result if each.since <= time < each.until]
        assert kept == sorted(stated, key=STATES.index)[:1]


async def test_the_commands_load_a_workbook_and_write_each_format_in_a_drill(start, tmp_path):
    county = await County(await start(mode="drill", **SETTINGS)).register("H")
    row = ("H", "closed", "2025-09-01 10:00", "2025-09-01 12:00", "=1+1")
    file = tmp_path / "earlier.xlsx"
    file.write_bytes(write_workbook(Table("Sheet", HEADER.strip().split(","), [row])))
    reach = ("--broker", county.broker.http_url, "--token", "DUTY-token")
    code, out, err = await run("load-episodes", str(file), *reach)
    assert (code, "facilities changed: 1" in out, "DRILL" in err) == (0, True, True)
    table, as_json, as_csv = await asyncio.gather(
        *(
            run("summary", "--month=2025-09", f"--format={f}", *reach)
            for f in ("table", "json", "csv")
        )
    )
    assert "H General 2.0 0.3 1 0.0 0.0 718.0" in " ".join(table[1].split())
    assert json.loads(as_json[1])["drill"]
    (row,) = csv.DictReader(io.StringIO(as_csv[1]))
    assert (row["closed_hours"], row["hours_by_reason"]) == ("2.0", "'=1+1: 2.0")
    assert row["mode"] == "drill" and "APOT" in row["notes"]

    path = "/api/summary?month=2025-09&format=xlsx"
    answer = await county.broker.http("GET", path, headers=bearer("DUTY"))
    assert "DRILL-summary-2025-09-01-to-2025-09-30.xlsx" in answer.headers["content-disposition"]
    book = openpyxl.load_workbook(io.BytesIO(answer.content))
    assert [cell.value for cell in book["Facilities"][2][:3]] == ["H", "H General", 2]
    assert (book["Reasons"]["C2"].value, book["Reasons"]["C2"].data_type) == ("=1+1", "s")


async def test_san_franciscos_september(county):
    with public("diversions/sf_hospital_diversions_2026-09.csv").open() as file:
        rows = [row for row in csv.DictReader(file) if row["diversion_category"] == "ED"]
    await county.register(*{row["hospital_abbrev"] for row in rows})
    county.broker.clock.advance(max(0, (at(24 * 730) - county.time()).total_seconds()))
    lines = (f"{row['hospital_abbrev']},closed,{row['started']},{row['ended']},\n" for row in rows)
    await county.load("".join(lines))
    summary = await county.summary("month=2026-09")
    zsfg, kaiser = summary["ZSFG"], summary["Kaiser"]
    figures = (zsfg["closed_hours"], zsfg["closed_percent"], kaiser["closed_hours"])
    assert figures == pytest.approx((216.2, 30.0, 77.8), abs=0.05)
