import asyncio
import signal
from collections import Counter
from itertools import pairwise

import pytest

from broker.cli.serve import ScenarioName
from broker.formats import inputs
from broker.kit.demo import player, senders
from broker.kit.demo.places import HOME, SILENT
from broker.kit.demo.region import Region
from broker.kit.demo.scenarios import SCENARIOS
from broker.kit.demo.senders import document
from tests.support.forks import BROKER, launch
from tests.support.harness import run
from tests.support.peers import PATIENCE
from tests.support.samples import FULL_REPORT, SUBSCRIBE, facility, oru, qsb


@pytest.fixture(autouse=True)
def _own_temporary_folder(tmp_path, monkeypatch):
    """A demo that a test kills cannot remove its database."""
    monkeypatch.setenv("TMPDIR", str(tmp_path))


def history(scenario="day", seed=1, size=12, steps=400):
    region = Region(SCENARIOS[scenario], seed, size)
    return region.facilities + [update.facility for _ in range(steps) for update in region.step()]


def free(facility):
    return {s.code: s.beds.available for s in facility.services if s.beds and s.status.is_ok}


def test_the_command_offers_every_scenario():
    assert list(ScenarioName) == list(SCENARIOS)


def test_the_region_shows_what_a_board_has_to_cope_with():
    services = [service for each in HOME for service in each.services]
    assert len({each.address.state for each in HOME}) == 2
    assert len({each.address.county for each in HOME}) == 4
    assert all(abs(f.position[0] - 36.58) < 0.4 and -121.92 < f.position[1] < -121.3 for f in HOME)
    assert {service.status.is_ok for service in services} == {True, False}
    assert any(service.beds is None for service in services)
    assert any(service.beds and service.beds.baseline is None for service in services)


@pytest.mark.parametrize("scenario", SCENARIOS)
def test_every_report_reads_without_a_finding(scenario):
    for each in history(scenario, size=60, steps=310):
        reading = inputs.read(document([each], 86400))
        assert (reading.errors, reading.warnings) == ([], [])
        assert reading.facilities[0].services == each.services


@pytest.mark.parametrize("scenario", SCENARIOS)
def test_the_seed_decides_the_sequence(scenario):
    assert history(scenario, 7, 100) == history(scenario, 7, 100) != history(scenario, 8, 100)
    at_home = [each for each in history(scenario, 7, 100) if not each.id.startswith("HOSP-")]
    assert at_home == history(scenario, 7)


@pytest.mark.parametrize("scenario", SCENARIOS)
def test_counts_drift_and_never_jump(scenario):
    reports = sorted(history(scenario, steps=3000), key=lambda each: each.id)
    moves = Counter()
    for before, after in pairwise(reports):
        if before.id == after.id:
            moves.update(n - free(before).get(code, n) for code, n in free(after).items())
            waits = [each.emergency_department for each in (before, after)]
            if all(wait and wait.offloads for wait in waits):
                assert abs(waits[0].offloads[0].minutes - waits[1].offloads[0].minutes) <= 5
    assert set(moves) == {-1, 0, 1}
    beds = [service.beds for each in reports for service in each.services if service.beds]
    assert all(b.available <= b.baseline for b in beds if b.baseline)
    assert any(b.available < 0 for b in beds) == (scenario == "earthquake")


def test_the_fire_takes_five_burn_beds_and_fills_the_nearest_unit():
    before = {each.id: free(each).get("burnUnit", 0) for each in HOME}
    after = {each.id: free(each).get("burnUnit", 0) for each in history("fire")}
    assert (before["COMM-HOSP"], after["COMM-HOSP"]) == (2, 0)
    assert sum(before.values()) - sum(after.values()) == 5


def test_the_earthquake_closes_a_hospital_and_opens_temporary_ones():
    latest = {each.id: each for each in history("earthquake")}
    evacuated = latest["DUNES-MED"]
    assert (free(evacuated), evacuated.emergency_department.traffic.status) == ({}, "closed")
    temporary = [each for each in latest.values() if each.kind == "temporaryFacility"]
    codes = {service.code for each in temporary for service in each.services}
    assert len(temporary) == 2
    assert codes >= {"choleraTreatment", "choleraVaccination"}


def test_a_nation_has_fifty_states_and_all_but_one_facility_report_in_a_quarter_hour():
    reports = history(size=7500, steps=450)
    assert len({each.address.state for each in reports}) == 50
    times = Counter(each.id for each in reports)
    assert len(times) == 7500
    assert [id for id, count in times.items() if count == 1] == [SILENT]


async def test_the_standards_example_gets_burn_beds_in_its_first_answer(spawn):
    demo = await spawn("demo", "--speed", 0.001, "--size", 250)
    ems = await demo.connect()
    first = await ems.ask(SUBSCRIBE)
    assert (first.beds, first["MSH-11"]) == ({"COMM-HOSP": 2}, "T")
    everything = await ems.ask(qsb())
    assert everything["QAK-4"] == "250"
    assert (await ems.ask(qsb("SILENT", SILENT))).raw.count(b"OVERDUE") == 1
    assert everything.raw.count(b"OVERDUE") == 1


async def test_a_subscriber_sees_the_fire_fill_the_burn_unit(spawn):
    demo = await spawn("demo", "--scenario", "fire", "--speed", 10)
    ems = await demo.connect()
    push = await ems.ask(SUBSCRIBE)
    while push.beds != {"COMM-HOSP": 0}:
        push = await ems.receive()
    assert b"Burn unit full" in push.raw
    assert "apartment fire" in (await demo.logged("demo.event"))["story"]
    assert [line for line in demo.log if line["level"] != "info"] == []


async def test_someone_who_reports_a_demo_facility_takes_it_over(spawn):
    demo = await spawn("demo", "--speed", 100)
    hospital, ems = await demo.connect(), await demo.connect()
    assert (await hospital.ask(oru(FULL_REPORT)))["MSA-1"] == "AA"
    for beds in (41, 42):
        await hospital.publish(facility("COMM-HOSP", beds))
    await ems.ask(qsb())
    for _ in range(20):
        assert "COMM-HOSP" not in (await ems.receive()).beds
    assert (await hospital.ask(SUBSCRIBE)).beds == {"COMM-HOSP": 42}


async def test_it_says_what_to_try_next_and_leaves_nothing_behind(spawn, tmp_path):
    demo = await spawn("demo", stdout=asyncio.subprocess.PIPE, cwd=tmp_path)
    said = (await asyncio.wait_for(demo.process.stdout.readuntil(b"Ctrl-C"), PATIENCE)).decode()
    assert f"{demo.http_url}/" in said
    command = said.partition("have-broker ")[2].splitlines()[0].split()
    status, table, _ = await run(*command, "--count", 1)
    assert (status, "COMM-HOSP" in table) == (0, True)
    assert list(tmp_path.glob("*/demo.db"))
    assert await demo.stop(kill=False) == 0
    assert list(tmp_path.iterdir()) == []


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
async def test_it_can_be_stopped_while_it_fills_a_nation(tmp_path, number):
    process = await launch(
        *(*BROKER, "demo", "--size", "7500"),
        *("--mllp-port", "0", "--http-port", "0"),
        stderr=asyncio.subprocess.PIPE,
    )
    assert b"demo.filling" in await process.stderr.readline()
    process.send_signal(number)
    assert (await process.stderr.read(), await process.wait()) == (b"", 0)
    assert list(tmp_path.iterdir()) == []


@pytest.mark.parametrize(
    "flag", ["--speed=0", "--speed=nan", "--size=3", "--scenario=flood", "--seed=x"]
)
async def test_a_bad_flag_is_named(flag):
    status, _, error = await run("demo", flag, "--mllp-port=0", "--http-port=0")
    assert status == 2
    assert f"Invalid value for '{flag.partition('=')[0]}'" in error


async def test_the_registry_has_regions_phones_and_a_hospital_that_never_reported(spawn):
    demo = await spawn("demo", "--speed", 0.001)
    entries = await demo.get("/api/registry")
    assert [each["id"] for each in entries if not each["reported"]] == ["STONEGATE-MEM"]
    assert all(each["phone"] and each["regions"] for each in entries)
    assert (await demo.get("/api/facilities?region=Trauma network"))["total"] == 6
    assert "Marshlands" in str(await demo.get("/api/facilities/MARSH-BH"))


@pytest.mark.parametrize("scenario", ["day", "earthquake"])
async def test_counts_sent_as_a_spreadsheet_a_measure_report_and_adt_arrive_whole(
    start_core, scenario
):
    core = (await start_core(mode="drill")).core
    core.access.use_demo(senders.CLIENTS.values())
    await core.registry.amend(list(player.registry_entries()), senders.COORDINATOR)
    routes = {"MARSH-BH": "spreadsheet", "VALLEY-KIDS": "MeasureReport", "RIVERBEND": "ADT"}
    for each in history(scenario, steps=150):
        if each.id not in routes:
            continue
        states = core.beds.states(senders.ADT.name)
        for data, sender in senders.inputs_for([each], states, 86400):
            receipt = await core.inbox.receive(data, sender)
            assert (receipt.refused, receipt.warnings) == ([], [])
        status = core.facilities.by_id[each.id]
        expected = free(each)
        if each.id != "MARSH-BH":  # Only the spreadsheet can count patients in corridors.
            expected |= {c: 0 for c, count in expected.items() if count < 0 and c != "burnUnit"}
        assert free(status.facility) == expected
        assert f"(demo {routes[each.id]})" in {part.sender for part in status.part_ages()}


async def test_the_bus_crash_plays_the_whole_story(spawn):
    demo = await spawn("demo", "--scenario", "bus-crash", "--speed", 60)
    ems = await demo.connect()
    push = await ems.ask(SUBSCRIBE)
    while b"RESTRICTED" not in push.raw:
        push = await ems.receive()
    while b"RESTRICTED" in push.raw:
        push = await ems.receive()
    while "closed" not in (request := (await demo.get("/api/requests"))["requests"][0]):
        await ems.receive()
    rows = {row["id"]: row for row in request["facilities"]}
    assert rows.pop("NORTHSHORE-REG")["state"] == "late"
    assert [row["state"] for row in rows.values()] == ["answered"] * 5
    assert rows["RIVERBEND"]["answered_by"] == "(demo coordinator)"
    assert sum(colour["sent"] for colour in request["totals"]["triage"].values()) == 31
    (diversion,) = (await demo.get("/api/restrictions"))["restrictions"]
    assert diversion["ended"] == diversion["until"]
    assert [line for line in demo.log if line["level"] != "info"] == []


async def test_the_surge_suspends_diversion_and_there_is_a_month_to_show(spawn):
    demo = await spawn("demo", "--scenario", "surge", "--speed", 20)
    ems = await demo.connect()
    push = await ems.ask(SUBSCRIBE)
    while b"HELD OPEN" not in push.raw:
        push = await ems.receive()
    newest, *earlier = (await demo.get("/api/holds"))["holds"]
    assert newest["reason"] == earlier[0]["reason"] == "3 of 5 EDs in Coast were closed at once"
    summary = await demo.get("/api/summary?region=Coast")
    worst = summary["facilities"][0]
    assert (worst["id"], worst["unrecorded_hours"]) == ("DUNES-MED", 0)
    assert worst["held_hours"] and worst["offload"]["reports"] and worst["requests"]["answered"]
    assert [line["action"] for line in demo.log if line["level"] != "info"] == []


async def test_someone_who_updates_a_demo_facility_takes_it_over(spawn):
    demo = await spawn("demo", "--speed", 100)
    update = {"services": [{"code": "burnUnit", "beds": {"available": 42}}]}
    ems = await demo.connect()
    for _ in range(2):  # The demo may have had a report on its way.
        answer = await demo.http("PATCH", "/api/facilities/COMM-HOSP", json=update)
        assert answer.status_code == 200
    await ems.ask(qsb())
    for _ in range(20):
        await ems.receive()
    assert (await (await demo.connect()).ask(SUBSCRIBE)).beds == {"COMM-HOSP": 42}
