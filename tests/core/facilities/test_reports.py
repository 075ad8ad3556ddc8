"""Which report becomes the latest, and what its sender is told."""

import asyncio
import itertools
import random
from datetime import UTC, datetime, timedelta

import pytest

from tests.support.harness import bearer, client
from tests.support.peers import until
from tests.support.samples import FULL_REPORT, ago, facility, oru, qsb, report


@pytest.fixture
async def ends(broker):
    hospital, ems = await broker.connect(), await broker.connect()
    await ems.ask(qsb())
    return hospital, ems


async def status(broker):
    return await (await broker.connect()).ask(qsb("status"))


async def test_a_report_replaces_the_facilities_it_names_whole_and_no_others(broker):
    hospital = await broker.connect()
    await hospital.publish(facility("A", 1, more="<remarks>Old</remarks>"), facility("B", 2))
    await hospital.publish(facility("A", 3))
    now = await status(broker)
    assert now.beds == {"A": 3, "B": 2}
    assert b"Old" not in now.raw


async def test_bare_xml_is_acknowledged(broker):
    ack = await (await broker.connect()).ask(b"\xef\xbb\xbf" + report(facility("A", 4)))
    assert (ack["MSH-9"], ack["MSA-1"]) == ("ACK^R01^ACK", "AA")
    assert (await status(broker)).beds == {"A": 4}


async def test_a_refused_facility_keeps_its_report_and_the_others_are_applied(broker):
    hospital = await broker.connect()
    await hospital.publish(facility("A", 1), facility("B", 1), facility("C", 1))
    ack = await hospital.ask(oru(report(facility("A", "x"), facility("B", 2), facility("C", "y"))))
    assert ack["MSA-1"] == "AE"
    assert [(code, text[:19]) for code, _, text in ack.errors] == [
        ("102", "facility A, line 11"),
        ("102", "facility C, line 29"),
    ]
    assert (await status(broker)).beds == {"A": 1, "B": 2, "C": 1}


async def test_an_older_report_is_acknowledged_with_a_warning_and_kept_only_as_history(
    broker, ends
):
    hospital, ems = ends
    await hospital.publish(facility(beds=1, updated=ago(minutes=1)))
    await ems.receive()
    ack = await hospital.publish(facility(beds=2, updated=ago(minutes=2)))
    assert "older" in ack.errors[0][2]
    assert await ems.is_quiet()
    history = await broker.core.store.history("A", None, 10)
    assert [past.facility.services[0].beds.available for past in history] == [1, 2]


async def test_times_compare_as_instants_and_a_tie_goes_to_the_later_arrival(broker):
    hospital = await broker.connect()
    await hospital.publish(facility(beds=1, updated="2026-01-01T12:00:00+02:00"))
    await hospital.publish(facility(beds=2, updated="2026-01-01T05:00:00-05:00"))
    await hospital.publish(facility(beds=3, updated="2026-01-01T23:00:00+14:00"))
    now = await status(broker)
    assert now.beds == {"A": 2}
    assert b"|20260101050000-0500|" in now.raw


async def test_any_order_of_arrival_ends_in_the_same_latest_report(broker):
    times = [ago(minutes=minutes) for minutes in (40, 30, 20, 10)]
    reports = [
        [report(facility(f"F{number}", age, updated=times[age])) for age in order]
        for number, order in enumerate(itertools.permutations(range(4)))
    ]
    shuffled = [each for order in reports for each in order]
    random.Random(1).shuffle(shuffled)

    async def send(documents):
        hospital = await broker.connect()
        for document in documents:
            assert (await hospital.ask(oru(document)))["MSA-1"] == "AA"

    # Each order on its own connection, then all again at random, so commits are shared too.
    await asyncio.gather(*map(send, reports))
    assert (await status(broker)).beds == {f"F{number}": 3 for number in range(24)}
    await asyncio.gather(*(send(shuffled[start::8]) for start in range(8)))
    assert set((await status(broker)).beds.values()) == {3}


async def test_a_wrong_clock_cannot_pin_a_facility(broker):
    hospital = await broker.connect()
    ack = await hospital.publish(facility(beds=1, updated="2999-01-01T00:00:00Z"))
    assert "future" in ack.errors[0][2]
    assert b"2999" not in (await status(broker)).segments("RDT")[2][9].encode()[:4]
    await hospital.publish(facility(beds=2, updated=ago(seconds=0)))
    assert (await status(broker)).beds == {"A": 2}


async def test_the_same_report_again_causes_no_push_also_after_a_restart(broker):
    same = facility(updated=ago(minutes=1))
    await (await broker.connect()).publish(same)
    await broker.restart()
    hospital, ems = await broker.connect(), await broker.connect()
    await ems.ask(qsb())
    await hospital.publish(same)
    assert await ems.is_quiet()


async def test_a_facility_that_falls_silent_is_pushed_as_overdue_with_its_values_untouched(start):
    broker = await start(overdue_after="1h")
    hospital, ems = await broker.connect(), await broker.connect()
    await ems.ask(qsb())
    await hospital.publish(facility(beds=7, updated=ago(minutes=1)))
    fresh = await ems.receive()
    broker.clock.advance(3600)
    await broker.core.ageing.catch_up()
    overdue = await ems.receive()
    (notice,) = (row for row in overdue.segments("RDT") if row[1] == "Comment")
    assert notice[2] == f"OVERDUE: no update since {fresh.segments('RDT')[2][9]}"
    assert [row for row in overdue.segments("RDT") if row != notice] == fresh.segments("RDT")
    await hospital.publish(facility(beds=7))
    assert b"OVERDUE" not in (await ems.receive()).raw


async def test_what_aged_while_the_broker_was_off_is_overdue_in_the_first_answer(broker):
    await (await broker.connect()).publish(facility(updated=ago(hours=2)))
    await broker.restart(overdue_after="1h")
    assert b"OVERDUE" in (await status(broker)).raw
    await broker.restart(overdue_after="3h")
    assert b"OVERDUE" not in (await status(broker)).raw


@pytest.mark.parametrize("mode", ["T", "D"])
async def test_a_live_broker_refuses_test_reports(broker, mode):
    ack = await (await broker.connect()).ask(oru(FULL_REPORT, mode=mode))
    assert (ack["MSA-1"], ack.errors[0][0]) == ("AR", "202")
    response = await broker.http("POST", "/api/reports", content=oru(FULL_REPORT, mode=mode))
    assert response.status_code == 422
    assert (await status(broker)).beds == {}


async def test_a_drill_broker_takes_everything_and_marks_all_it_sends(start):
    broker = await start(mode="drill")
    ack = await (await broker.connect()).publish(mode="P")
    assert ack["MSH-11"] == (await status(broker))["MSH-11"] == "T"


async def test_on_an_open_broker_another_organisation_cannot_take_an_id(broker):
    hospital = await broker.connect()
    await hospital.publish(facility(beds=1), org="NORTH")
    await hospital.ask(f"<HAVE>{facility(beds=2)}</HAVE>".encode())  # Names none, so it may.
    ack = await hospital.ask(oru(report(facility(beds=3), org="SOUTH")))
    assert (ack["MSA-1"], ack.errors[0][0]) == ("AE", "205")
    assert "id_prefix" in ack.errors[0][2]
    assert (await status(broker)).beds == {"A": 2}


@pytest.mark.parametrize(
    ("first", "second", "ids"),
    [
        ({}, {}, None),
        ({"facilities": ["*"]}, {"facilities": ["A*"]}, None),
        ({"facilities": ["*"]}, {"facilities": ["A"]}, {"A": 2}),
        ({}, {"id_prefix": "S-"}, {"A": 1, "S-A": 2}),
        ({"facilities": ["A"]}, {"facilities": ["A", "B"]}, {"A": 2}),
    ],
)
async def test_an_id_belongs_to_the_client_that_first_reported_it(start, first, second, ids):
    clients = [client("N", "publish", **first), client("S", "publish", **second)]
    broker = await start(clients=[*clients, client("EMS", "subscribe")])
    await (await broker.connect()).publish(facility(beds=1), app="N")
    await broker.restart()
    response = await broker.http(
        "POST", "/api/reports", content=report(facility(beds=2)), headers=bearer("S")
    )
    assert response.status_code == (200 if ids else 409)
    assert (await status(broker)).beds == (ids or {"A": 1})


async def test_an_id_is_free_again_when_its_owner_is_removed(start):
    broker = await start(clients=[client("N", "publish"), client("S", "publish")])
    await (await broker.connect()).publish(app="N")
    broker.reload(clients=[client("S", "publish")])
    await (await broker.connect()).publish(facility(beds=2), app="S")
    assert broker.core.facilities.by_id["A"].owner == "S"


async def test_http_says_what_was_accepted_refused_and_doubtful(broker):
    document = report(facility("A", more="<helipad/>"), facility("B", "many"))
    response = await broker.http("POST", "/api/reports", content=document)
    answer = response.json()
    assert (response.status_code, answer["accepted"], answer["changed"]) == (422, ["A"], ["A"])
    assert [(f["facility"], f["line"], f["code"]) for f in answer["refused"]] == [("B", 20, 102)]
    assert [f["facility"] for f in answer["warnings"]] == ["A"]
    unreadable = await broker.http("POST", "/api/reports", content=b"<HAVE>")
    assert (unreadable.status_code, unreadable.json()["accepted"]) == (400, [])


@pytest.mark.parametrize("updated", [None, "2999-01-01T00:00:00Z"])
async def test_a_report_dated_by_its_arrival_beats_one_from_earlier_in_that_second(broker, updated):
    hospital = await broker.connect()
    await hospital.publish(facility(beds=5, updated=datetime.now(UTC).isoformat()))
    await hospital.publish(facility(beds=0, updated=updated))
    assert (await status(broker)).beds == {"A": 0}


@pytest.mark.parametrize("lead", [0.5, 60], ids=["after its time has come", "while still ahead"])
async def test_a_fast_clocks_resend_does_not_bring_back_an_older_status(broker, lead):
    hospital = await broker.connect()
    first, second = (datetime.now(UTC) + timedelta(seconds=lead * n) for n in (1, 2))
    await hospital.publish(facility(beds=5, updated=first.isoformat()))
    await hospital.publish(facility(beds=0, updated=second.isoformat()))
    await until(lambda: lead > 1 or datetime.now(UTC) > second)
    await hospital.publish(facility(beds=5, updated=first.isoformat()))
    assert (await status(broker)).beds == {"A": 0}


async def test_that_a_report_was_set_aside_is_the_first_of_many_warnings(broker):
    hospital = await broker.connect()
    await hospital.publish()
    ack = await hospital.publish(facility(updated=ago(hours=1), more="<vendor/>" * 30))
    assert ("not made current" in ack.errors[0][2], len(ack.errors)) == (True, 21)


@pytest.mark.parametrize(("facilities", "beds"), [(["A"], 0), (["*"], 5)])
async def test_an_rtb_with_the_same_time_is_applied_or_its_sender_is_told(start, facilities, beds):
    clients = [
        client(name, "publish", "subscribe", facilities=facilities) for name in ("HIS", "EMS")
    ]
    broker = await start(clients=clients)
    peer = await broker.connect()
    await peer.publish(facility(beds=5, updated=ago(minutes=1)))
    correction = (
        (await status(broker)).raw.replace(b"|5\r", b"|0\r").replace(b"HAVE-BROKER", b"EMS")
    )
    ack = await peer.ask(correction)
    assert ((await status(broker)).beds, bool(ack.errors)) == ({"A": beds}, beds == 5)
