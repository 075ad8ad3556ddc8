"""Single beds where things go wrong: awkward feeds, refusals, lost writes and other sources."""

import asyncio
import json
import resource
from pathlib import Path

import pytest

from broker.core.facilities.bed_counts import BedCounter
from broker.formats.hl7v2 import batches
from broker.store.restoring import mark_restored
from tests.support.beds import (
    BED_LIST,
    BURN,
    A,
    B,
    C,
    adt,
    clients,
    counts,
    dtm,
    location,
    send,
    states,
)
from tests.support.harness import bearer
from tests.support.peers import until
from tests.support.saner_samples import bundle

FAULTS = Path(__file__).parents[2] / "data" / "faults"
ICU = "intensiveCare"


def held(broker):
    return broker.core.facilities.by_id["H"]


async def started(start, tmp_path, rows=BED_LIST, **more):
    """A broker whose four beds were reported free a minute ago, and the feed's connection."""
    db = {"db": more.pop("db")} if "db" in more else {}
    settings = clients(tmp_path, rows, facilities=["H"], **more)
    settings[1]["facilities"] = ["H"]
    broker = await start(clients=settings, **db)
    feed = await broker.connect()
    await send(feed, *(adt("A20", bed, "U", at=dtm(-60)) for bed in (A, B, C, BURN)))
    return broker, feed


async def call(broker, method, path, body=None):
    answer = await broker.http(method, path, json=body, headers=bearer("EMS"))
    assert answer.is_success, answer.text


async def form(broker, code, available):
    body = {"services": [{"code": code, "beds": {"available": available}}]}
    await call(broker, "PATCH", "/api/facilities/H", body)


@pytest.mark.parametrize("is_batch", [False, True])
@pytest.mark.parametrize(
    ("name", "expected"),
    [
        ("a13_after_cleaning", ["occupied", "occupied"]),
        ("backdated_admission", ["occupied", "occupied"]),
        ("swap_as_two_a02", ["occupied", "occupied"]),
        ("discharge_keyed_late", ["occupied", "occupied"]),
        ("housekeeping_then_discharge", ["housekeeping", "occupied"]),
        ("a08_new_bed", ["occupied", "unknown"]),
        ("a15_reserved_bed", ["occupied", "reserved"]),
        ("adt_version_2_2", ["occupied", "occupied"]),
    ],
)
async def test_an_awkward_feed_leaves_no_bed_free(start, tmp_path, name, expected, is_batch):
    rows = (FAULTS / "beds.csv").read_text()
    broker = await start(clients=clients(tmp_path, rows, turnaround="2h"))
    data = (FAULTS / f"{name}.hl7").read_bytes().replace(b"|BEDS|", b"|ADT|")
    await send(await broker.connect(), *([data] if is_batch else batches.split(data)))
    assert list((await states(broker)).values()) == expected
    assert not counts(broker, "H1")[ICU]


@pytest.mark.parametrize("route", ["mllp", "http"])
@pytest.mark.parametrize(
    ("spoil", "state"),
    [
        (lambda m: m.replace(b"|2.5.1", b"|2.1"), "unknown"),
        (lambda m: m.replace(b"|2.5.1", b"|2.5.1|||XX"), "unknown"),
        (lambda m: m.replace(b"|2.5.1", b"|2.5.1||more"), "unknown"),
        (lambda m: m.replace(b"|2.5.1", b"|2.5.1||||||KLINGON"), "unknown"),
        (lambda m: m.replace(b"^A01", b"").replace(b"|A01", b"|"), "unknown"),
        (lambda m: b"BHS|^~\\&\r" + m + b"BTS|2\r", "unknown"),
        (lambda m: adt("A08", "HALL") + m.replace(b"|2.5.1", b"|2.1"), "unknown"),
        (lambda m: m.replace(b"|P|2.5.1", b"|T|2.1"), "free"),
        (lambda m: adt("A08", "HALL") + m.replace(b"|P|", b"|T|"), "free"),
    ],
)
async def test_a_live_message_that_is_refused_makes_its_beds_unknown(
    start, tmp_path, route, spoil, state
):
    broker, feed = await started(start, tmp_path)
    admission = adt("A01", A)
    if route == "mllp":
        assert (await feed.ask(spoil(admission)))["MSA-1"] not in ("AA", "CA")
    else:
        await broker.http("POST", "/api/reports", content=spoil(admission), headers=bearer("ADT"))
    assert (await states(broker))[A] == state
    assert counts(broker)[ICU] == (3 if state == "free" else 2)
    await send(feed, admission)
    assert (await states(broker))[A] == "occupied"
    await send(feed, adt("A03", A))
    assert (await states(broker))[A] == "housekeeping"


async def test_so_does_one_in_xml_and_a_location(start, tmp_path):
    broker, feed = await started(start, tmp_path)
    xml = f"""<ADT_A01 xmlns="urn:hl7-org:v2xml"><MSH><MSH.1>|</MSH.1><MSH.2>^~\\&amp;</MSH.2>
    <MSH.3><HD.1>ADT</HD.1></MSH.3><MSH.7>{dtm()}</MSH.7>
    <MSH.9><MSG.1>ADT</MSG.1><MSG.2>A01</MSG.2></MSH.9><MSH.10>1</MSH.10>
    <MSH.11><PT.1>P</PT.1></MSH.11><MSH.12><VID.1>9</VID.1></MSH.12></MSH>
    <PV1><PV1.3><PL.1>ICU</PL.1><PL.2>1</PL.2><PL.3>A</PL.3></PV1.3></PV1></ADT_A01>"""
    assert (await feed.ask(xml.encode()))["MSA-1"] == "AR"
    answer = await broker.http("POST", "/fhir/Location", json=location(B, 5), headers=bearer("ADT"))
    assert answer.status_code == 422
    assert await states(broker) == {A: "unknown", B: "unknown", C: "free", BURN: "free"}


async def test_a_bed_with_two_statuses_in_one_input_is_unknown(start, tmp_path):
    broker, feed = await started(start, tmp_path)
    ack = await send(feed, adt("A20", A, "O").rstrip() + f"\rNPU|{A}|U\r".encode())
    assert b"two statuses" in ack.raw
    twice = bundle(location(B, "O"), location(B, "U"), location(BURN, "U"), type="collection")
    repeated = json.dumps(location(C, "U")).replace('"code":', '"code": "O", "code":')
    for body, cause in ((twice, "two statuses"), (repeated, "given twice")):
        answer = await broker.http("POST", "/api/reports", content=body, headers=bearer("ADT"))
        assert cause in answer.text
    assert await states(broker) == {A: "unknown", B: "unknown", C: "unknown", BURN: "free"}


async def test_a_refusal_names_its_true_cause(start, tmp_path):
    broker, feed = await started(start, tmp_path)
    for sent, cause in (
        (adt("A01", A, app="ATD"), "no client on this connection has the application 'ATD'"),
        (adt("A01", A, app="EMS"), "unless the client has a bed list"),
        (adt("A01", B, version="2.1"), "ADT is accepted from 2.2"),
    ):
        assert cause in (await feed.ask(sent)).raw.decode()
    assert (await states(broker))[A] == "free"


async def test_an_admission_that_could_not_be_stored_leaves_its_bed_unknown(start, tmp_path):
    broker, feed = await started(start, tmp_path)
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (1, limits[1]))
    try:
        ack = await feed.ask(adt("A01", A))
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert ack["MSA-1"] == "AR"
    await until(lambda: counts(broker)[ICU] == 2)
    assert await states(broker) == {A: "unknown", B: "free", C: "free", BURN: "free"}


async def test_a_fault_in_one_message_spoils_no_other_in_its_commit(start, tmp_path, monkeypatch):
    broker, feed = await started(start, tmp_path)
    recount = BedCounter.recount

    def faulty(self, batch, draft, *more):
        outcome = recount(self, batch, draft, *more)
        if draft.states["icu^1^a"].effect == "closed":
            raise RuntimeError("injected")
        return outcome

    monkeypatch.setattr(BedCounter, "recount", faulty)
    monkeypatch.setattr("broker.logs.bug", lambda *_, **__: None)
    other = await broker.connect()
    acks = await asyncio.gather(feed.ask(adt("A20", A, "C")), other.ask(adt("A01", B)))
    assert [ack["MSA-1"] for ack in acks] == ["AR", "AA"]
    await until(lambda: counts(broker)[ICU] == 1)
    assert await states(broker) == {A: "unknown", B: "occupied", C: "free", BURN: "free"}


async def test_another_service_and_a_renewal_leave_the_forms_count(start, tmp_path):
    broker, feed = await started(start, tmp_path)
    await form(broker, "burnUnit", 0)
    await send(feed, adt("A01", A), adt("A20", BURN, "U"))
    assert counts(broker) == {ICU: 2, "burnUnit": 0}
    before = held(broker).as_of
    broker.clock.advance(400)
    await send(feed, adt("A08", A))
    assert held(broker).as_of > before
    assert counts(broker) == {ICU: 2, "burnUnit": 0}


@pytest.mark.parametrize("is_batch", [False, True])
@pytest.mark.parametrize(
    ("stated", "events", "expected"),
    [
        (0, [("A01", A, "", 0)], 0),
        (9, [("A01", A, "", 0)], 2),
        (0, [("A01", A, "", 0), ("A20", A, "U", 0), ("A01", B, "", 0)], 2),
        (0, [("A01", A, "", -40), ("A20", A, "U", -30), ("A01", B, "", 0)], 0),
    ],
)
async def test_only_a_bed_that_has_come_free_since_raises_the_forms_count(
    start, tmp_path, stated, events, expected, is_batch
):
    broker, feed = await started(start, tmp_path)
    await form(broker, ICU, stated)
    messages = [adt(*event, at=dtm(seconds)) for *event, seconds in events]
    await send(feed, *([b"".join(messages)] if is_batch else messages))
    assert counts(broker)[ICU] == expected


async def test_a_turnaround_does_not_undo_what_the_form_said_after_the_discharge(start, tmp_path):
    broker, feed = await started(start, tmp_path, turnaround="30m")
    await send(feed, adt("A03", A), adt("A03", BURN))
    await form(broker, ICU, 0)
    broker.clock.advance(1801)
    await until(lambda: counts(broker)["burnUnit"] == 1)
    assert counts(broker)[ICU] == 0


async def test_a_recount_ends_no_doubt_about_the_ed(start, tmp_path):
    db = str(tmp_path / "beds.db")
    broker, _ = await started(start, tmp_path, db=db)
    normal = {"emergency_department": {"traffic": {"status": "normal"}}}
    await call(broker, "PATCH", "/api/facilities/H", normal)
    await broker.stop()
    await mark_restored(db)
    await broker.start()
    await until(lambda: counts(broker) == {ICU: None, "burnUnit": None})
    await send(await broker.connect(), adt("A20", A, "U"))
    assert held(broker).marks.restored
    await call(broker, "PATCH", "/api/facilities/H", normal)
    assert not held(broker).marks.restored


async def test_a_facility_that_is_registered_again_starts_unknown(start, tmp_path):
    broker, feed = await started(start, tmp_path)
    await call(broker, "DELETE", "/api/registry/H")
    assert (await feed.ask(adt("A20", B, "U")))["MSA-1"] == "AE"
    await call(broker, "PUT", "/api/registry/H", {"name": "General", "retired": False})
    await send(feed, adt("A01", A))
    assert await states(broker) == {A: "occupied", B: "unknown", C: "unknown", BURN: "unknown"}
    assert counts(broker) == {ICU: None, "burnUnit": None}


async def test_a_list_may_call_a_service_by_its_everyday_name(start, tmp_path):
    rows = f"location,facility,service\n{A},H,Adult ICU\n{B},H,intensiveCare.adult\n"
    broker = await start(clients=clients(tmp_path, rows))
    await send(await broker.connect(), adt("A20", A, "U"), adt("A20", B, "U"))
    assert counts(broker) == {"intensiveCare.adult": 2}


async def test_beds_follow_an_alias_that_moves(start, tmp_path):
    broker = await start(clients=clients(tmp_path, f"{BED_LIST}X^1,ANNEX,{ICU}\n"))
    await call(broker, "PUT", "/api/registry/H", {"name": "General", "aliases": ["ANNEX"]})
    feed = await broker.connect()
    await send(feed, adt("A20", A, "U"), adt("A20", "X^1", "U"))
    assert counts(broker)[ICU] == 2
    await call(broker, "PUT", "/api/registry/H", {"name": "General", "aliases": []})
    await send(feed, adt("A08", "HALL"))
    assert (counts(broker)[ICU], counts(broker, "ANNEX")[ICU]) == (1, 1)
