"""Single beds on a real broker: counts, pushes, ages, reloads, restarts and nodes."""

import asyncio
import json

import pytest

from broker.config.loading import load
from broker.errors import ConfigError
from broker.store.restoring import mark_restored
from tests.support.beds import BED_LIST, BURN, A, B, C, adt, clients, counts, dtm, send, states
from tests.support.examples import examples
from tests.support.harness import bearer, client
from tests.support.peers import until
from tests.support.samples import facility, message, oru, qsb, report

ICU = "intensiveCare"


def held(broker, id="H"):
    return broker.core.facilities.by_id[id]


async def test_only_beds_known_to_be_free_count_and_an_unchanged_count_is_not_pushed(
    start, tmp_path
):
    broker = await start(clients=clients(tmp_path))
    hospital, subscriber = await broker.connect(), await broker.connect()
    await send(hospital, adt("A01", A, version="2.3"))
    assert counts(broker) == {ICU: None, "burnUnit": None}
    assert b"2 of 3 beds unknown" in (await subscriber.ask(qsb())).raw
    await send(hospital, adt("A20", B, "U"))
    assert (await subscriber.receive()).beds == {"H": 1}
    await send(hospital, adt("A08", A), adt("A03", A), adt("A01", A), adt("A01", "HALL^1"))
    assert await subscriber.is_quiet()
    await send(hospital, adt("A20", C, "C"), adt("A02", B, A))
    assert counts(broker) == {ICU: 0, "burnUnit": None}
    assert await states(broker) == {A: "housekeeping", B: "occupied", C: "closed", BURN: "unknown"}


async def test_messages_that_share_a_commit_each_get_their_own_answer(start, tmp_path):
    rows = "".join(f"W^{n},F{n % 2},surgery\n" for n in range(20))
    broker = await start(clients=clients(tmp_path, "location,facility,service\n" + rows))
    peers = [await broker.connect() for _ in range(21)]
    asks = (peer.ask(adt("A20", f"W^{n}", "U")) for n, peer in enumerate(peers))
    acks = await asyncio.gather(*asks)
    assert [len(ack.errors) for ack in acks] == [0] * 20 + [1]
    assert counts(broker, "F0") == counts(broker, "F1") == {"surgery": 10}


async def test_site_codes_are_mapped_and_any_other_is_unknown(start, tmp_path):
    broker = await start(clients=clients(tmp_path, bed_statuses={"clean": "free", "U": "closed"}))
    hospital = await broker.connect()
    await send(hospital, adt("A20", A, "CLEAN"), adt("A20", B, "CLEAN"), adt("A20", C, "U"))
    ack = await send(hospital, adt("A20", B, "X"))
    assert "'X'" in ack.errors[0][2]
    assert await states(broker) == {A: "free", B: "unknown", C: "closed", BURN: "unknown"}


async def test_beds_survive_a_restart_and_a_repeat_still_changes_nothing(start, tmp_path, db):
    broker = await start(db=db, clients=clients(tmp_path))
    freed = adt("A20", A, "U", at=dtm(-60))
    await send(await broker.connect(), freed, adt("A01", A), adt("A20", B, "U"))
    await broker.restart()
    await send(await broker.connect(), freed, adt("A20", C, "U"))
    assert counts(broker)[ICU] == 2
    assert (await states(broker))[A] == "occupied"


async def test_a_restore_makes_every_bed_unknown(start, tmp_path, db):
    broker = await start(db=db, clients=clients(tmp_path))
    await send(await broker.connect(), adt("A20", A, "U"))
    await broker.stop()
    await mark_restored(db)
    await broker.start()
    await send(await broker.connect(), adt("A08", A))
    await until(lambda: counts(broker)[ICU] is None)
    assert (await states(broker))[A] == "unknown"


async def test_adt_may_come_in_the_xml_encoding(start, tmp_path):
    broker = await start(clients=clients(tmp_path))
    xml = f"""<ADT_A20 xmlns="urn:hl7-org:v2xml"><MSH><MSH.1>|</MSH.1><MSH.2>^~\\&amp;</MSH.2>
    <MSH.3><HD.1>ADT</HD.1></MSH.3><MSH.7>{dtm()}</MSH.7>
    <MSH.9><MSG.1>ADT</MSG.1><MSG.2>A20</MSG.2></MSH.9><MSH.10>1</MSH.10>
    <MSH.11><PT.1>P</PT.1></MSH.11><MSH.12><VID.1>2.5</VID.1></MSH.12></MSH>
    <NPU><NPU.1><PL.1>ICU</PL.1><PL.2>1</PL.2><PL.3>A</PL.3></NPU.1><NPU.2>U</NPU.2></NPU>
    </ADT_A20>"""
    await send(await broker.connect(), xml.encode())
    assert counts(broker)[ICU] == 1


async def test_a_feed_may_move_between_nodes(start, tmp_path, postgres):
    settings = {"db": postgres.new_database(), "clients": clients(tmp_path)}
    one, two = await start(**settings), await start(**settings)
    first, second = await one.connect(), await two.connect()
    await asyncio.gather(send(first, adt("A20", A, "U")), send(second, adt("A20", B, "U")))
    await send(first, adt("A20", C, "U"))
    await one.stop()
    await send(second, adt("A01", C))
    assert counts(two)[ICU] == 2


async def test_what_was_acknowledged_survives_a_kill(spawn, tmp_path):
    sender, _ = clients(tmp_path)
    config = tmp_path / "broker.toml"
    tables = (
        "[[clients]]\n" + "".join(f"{key} = {json.dumps(value)}\n" for key, value in each.items())
        for each in (sender, client("EMS", "admin", "subscribe"))
    )
    config.write_text('db = "beds.db"\n' + "".join(tables))
    broker = await spawn("serve", "--config", config)
    await send(await broker.connect(), adt("A20", A, "U"), adt("A20", B, "U"), adt("A01", A))
    await broker.stop()
    await broker.start()
    assert await states(broker) == {A: "occupied", B: "free", C: "unknown", BURN: "unknown"}
    assert (await (await broker.connect()).ask(qsb())).beds == {"H": 1}


async def test_any_message_keeps_the_counts_fresh_and_silence_ends_that(start, tmp_path):
    broker = await start(clients=clients(tmp_path), overdue_after="1h")
    hospital = await broker.connect()
    await send(hospital, adt("A20", A, "U"))
    first = held(broker).as_of
    broker.clock.advance(200)
    await send(hospital, adt("A08", A))
    assert held(broker).as_of == first
    # The counts are owed the time of that message, though no other follows it.
    broker.clock.advance(3000)
    await until(lambda: held(broker).as_of > first)
    assert 200 <= (held(broker).as_of - first).total_seconds() < 300
    for _ in range(3):
        await send(hospital, adt("A08", A))
        broker.clock.advance(3000)
        await broker.core.ageing.catch_up()
        assert not held(broker).overdue
    broker.clock.advance(700)
    await until(lambda: held(broker).overdue)


async def test_a_turnaround_frees_a_bed_but_makes_no_silent_feed_fresh(start, tmp_path):
    settings = clients(tmp_path, turnaround="30m", facilities=["H"])
    settings[1]["facilities"] = ["H"]
    broker = await start(clients=settings, overdue_after="1h")
    await send(await broker.connect(), adt("A03", A), adt("A20", B, "H"))
    before = held(broker)
    assert counts(broker)[ICU] is None
    broker.clock.advance(1801)
    await until(lambda: counts(broker)[ICU] == 1)
    assert held(broker).as_of == before.as_of
    assert held(broker).received <= before.received
    broker.clock.advance(1801)
    nurse = {"emergency_department": {"traffic": {"status": "normal"}}}
    answer = await broker.http("PATCH", "/api/facilities/H", json=nurse, headers=bearer("EMS"))
    assert answer.status_code == 200
    assert counts(broker)[ICU] is None


async def test_a_reload_changes_the_counts_and_forgets_beds_that_left(start, tmp_path):
    broker = await start(clients=clients(tmp_path))
    await send(await broker.connect(), *(adt("A20", bed, "U") for bed in (A, B, BURN)))
    as_of = held(broker).as_of
    broker.clock.advance(100)
    broker.reload(clients=clients(tmp_path, f"location,facility,service\n{A},H,{ICU}\n"))
    await until(lambda: counts(broker) == {ICU: 1})
    assert held(broker).as_of == as_of
    with pytest.raises(ConfigError, match=r"beds.csv: row 6: the location .* is also in row 2"):
        broker.reload(clients=clients(tmp_path, BED_LIST + "icu^1^a,H,surgery\n"))
    broker.reload(clients=clients(tmp_path))
    await until(lambda: counts(broker) == {ICU: 1, "burnUnit": None})
    broker.reload(clients=[client("ADT", "publish"), client("EMS", "admin")])
    await until(lambda: counts(broker) == {})


async def test_bounds_prefixes_aliases_and_ownership_hold(start, tmp_path):
    rows = f"{BED_LIST}X^1,OLD,{ICU}\nX^2,TAKEN,{ICU}\nX^3,BARRED,{ICU}\n"
    settings = clients(tmp_path, rows, id_prefix="P-", facilities=["P-H", "P-T*"])
    broker = await start(clients=[*settings, client("local", "admin", facilities=["P-TAKEN"])])
    entry = {"name": "General", "aliases": ["P-OLD"]}
    await broker.http("PUT", "/api/registry/P-H", json=entry, headers=bearer("EMS"))
    peer = await broker.connect()
    await peer.publish(facility("P-TAKEN", 5), app="EMS")
    await send(peer, adt("A20", A, "U"), adt("A20", "X^1", "U"), adt("A01", "HALL"))
    assert counts(broker, "P-H")[ICU] == 2
    assert held(broker, "P-H").facility.name.text == "General"
    for bed, code in (("X^2", "205"), ("X^3", "207")):
        ack = await peer.ask(adt("A20", bed, "U"))
        assert (ack["MSA-1"], ack.errors[0][0]) == ("AE", code)
    assert counts(broker, "P-TAKEN") == {"burnUnit": 5}
    assert set(broker.core.facilities.by_id) == {"P-H", "P-TAKEN"}
    seen = await broker.get("/api/beds", "local")
    assert ([bed["location"] for bed in seen["beds"]], seen["unlisted"]) == (["X^2"], [])
    assert "another sender" in str((await broker.get("/api/beds", "EMS"))["clients"])


async def test_a_test_message_and_another_clients_adt_are_refused(start, tmp_path):
    broker = await start(clients=clients(tmp_path))
    peer = await broker.connect()
    for sent, code in ((adt("A20", A, "U", mode="T"), "202"), (adt("A01", A, app="EMS"), "200")):
        ack = await peer.ask(sent)
        assert (ack["MSA-1"], ack.errors[0][0]) == ("AR", code)
    answer = await broker.http("POST", "/api/reports", content=adt("A01", A), headers=bearer("EMS"))
    assert "holds no report" in answer.json()["error"]
    assert set((await states(broker)).values()) == {"unknown"}


async def test_batches_large_messages_and_http_carry_adt(start, tmp_path):
    broker = await start(clients=clients(tmp_path))
    peer = await broker.connect()
    batch = adt("A20", A, "U") + oru(report(facility("OTHER", 4)), app="ADT") + adt("A20", B, "U")
    await send(peer, b"BHS|^~\\&\r" + batch + b"BTS|3\r")
    assert (counts(broker)[ICU], counts(broker, "OTHER")) == (2, {"burnUnit": 4})
    await send(peer, adt("A01", A) + message("OBX|1|TX|||" + "x" * 2**21))
    assert counts(broker)[ICU] == 1
    body = adt("A20", C, "U") + b"".join(adt("A01", f"HALL^{n}") for n in range(250))
    answer = await broker.http("POST", "/api/reports", content=body, headers=bearer("ADT"))
    assert (answer.json()["changed"], counts(broker)[ICU]) == (["H"], 2)
    unlisted = (await broker.get("/api/beds", "EMS"))["unlisted"]
    assert [each["location"] for each in unlisted] == [f"HALL^{n}" for n in range(50, 250)]


async def test_the_how_to_works_as_written(start, tmp_path):
    blocks = {kind: examples("adt.md", kind)[0][0] for kind in ("csv", "toml", "hl7")}
    ((location, _),) = examples("fhir.md", "json")
    (tmp_path / "beds.csv").write_text(blocks["csv"])
    (tmp_path / "broker.toml").write_text(blocks["toml"])
    (sender,) = load(tmp_path / "broker.toml", environ={}).clients
    broker = await start(clients=[sender, client("web", "publish", beds=sender.beds)])
    await send(await broker.connect(), blocks["hl7"].encode())
    beds = held(broker, "COMM-HOSP").facility.services[0].beds
    assert (beds.available, beds.remarks.text) == (1, "1 of 2 beds unknown")
    broker = await start(clients=[client("web", "publish", beds=sender.beds)])
    await broker.http("POST", "/fhir/Location", content=location, headers=bearer("web"))
    assert counts(broker, "COMM-HOSP")[ICU] == 1
