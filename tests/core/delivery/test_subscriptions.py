"""QSB, RTB and QSX on the subscriber's own connection."""

from datetime import UTC, datetime, timedelta

import pytest

from tests.support.peers import is_last_rtb, until
from tests.support.samples import CANCEL, FULL_REPORT, SUBSCRIBE, Z08, facility, oru, qsb, qsx


def soon(seconds):
    return f"{datetime.now(UTC) + timedelta(seconds=seconds):%Y%m%d%H%M%S.%f}"[:19] + "+0000"


@pytest.fixture
async def hospital(broker):
    return await broker.connect()


@pytest.fixture
async def ems(broker):
    return await broker.connect()


@pytest.fixture
async def region(hospital):
    await hospital.publish(facility("A"), facility("B", code="surgery.hand"), org="NORTH")
    await hospital.publish(facility("C", code="surgeryPrep", at="37.6 -121.9"), org="SOUTH")


async def test_appendix_b_from_subscription_to_cancel(hospital, ems):
    await hospital.ask(oru(FULL_REPORT))
    await hospital.publish(facility("OTHER"))
    first = await ems.ask(SUBSCRIBE)
    assert [first[f"MSH-{n}"] for n in (3, 5, 9, 11, 12, 18)] == [
        *("COMM-HOSP", "EMS-COMMAND", "RTB^Z09^RTB_Z09", "P", "2.8", "UNICODE UTF-8")
    ]
    assert first.lines[1:4] == [
        "MSA|AA|112233",
        f"QAK|IN20180311-0012|OK|{Z08}|1|1|0",
        f"QPD|{Z08}|IN20180311-0012|",
    ]
    assert first.beds == {"COMM-HOSP": 2}
    await hospital.publish(facility("COMM-HOSP", 0), org="MIDLAND-HEALTH")
    change = await ems.receive()
    assert (change.beds, change["MSH-18"]) == ({"COMM-HOSP": 0}, "")
    assert change["MSH-10"] != first["MSH-10"]
    ack = await ems.ask(CANCEL)
    assert (ack["MSH-9"], ack["MSA-1"], ack["MSA-2"]) == ("ACK^J99^ACK", "AA", "10211211")
    await hospital.publish(facility("COMM-HOSP", 1), org="MIDLAND-HEALTH")
    assert await ems.is_quiet()


async def test_with_nothing_in_scope_the_answer_is_nf_and_the_subscription_stands(hospital, ems):
    first = await ems.ask(qsb(version="2.5.1"))
    assert (first["MSA-1"], first["QAK-2"], first.segments("RD")) == ("AA", "NF", [])
    assert (first["MSH-3"], first["MSH-12"]) == ("HAVE-BROKER", "2.5.1")
    await hospital.publish(facility("A", 3))
    assert (await ems.receive()).beds == {"A": 3}


@pytest.mark.parametrize(
    ("to", "filters", "ids"),
    [
        ("", "", "ABC"),
        ("SOMEONE", "", "ABC"),
        ("B", "", "B"),
        ("NORTH", "", "AB"),
        ("B", "A~C~unknown", "AC"),
        ("", "|SURGERY", "B"),
        ("", "|burnUnit~surgeryPrep", "AC"),
        ("", "||36.6^-121.9^111", "AB"),
        ("", "||36.6^-121.9^112", "ABC"),
        ("", "||36.6^-121.9^9000", "ABC"),
        ("NORTH", "|burnUnit|36.6^-121.9^5", "A"),
    ],
)
async def test_scope(region, ems, to, filters, ids):
    assert list((await ems.ask(qsb(filters=filters, to=to))).beds) == list(ids)


async def test_msh_6_gives_the_scope_when_msh_5_does_not(region, ems):
    assert list((await ems.ask(qsb().replace(b"EMS||||", b"EMS||HIS|C|"))).beds) == ["C"]


async def test_a_later_report_cannot_narrow_a_subscription(hospital, ems):
    await ems.ask(qsb(to="BROKER"))
    await hospital.publish(facility("BROKER"))
    await ems.receive()
    await hospital.publish(facility("A"))
    assert list((await ems.receive()).beds) == ["A"]


async def test_a_change_push_carries_only_what_changed_in_scope(region, hospital, ems):
    await ems.ask(qsb(to="NORTH"))
    await hospital.publish(facility("C", 5), org="SOUTH")
    await hospital.publish(facility("A", 6), org="NORTH")
    assert (await ems.receive()).beds == {"A": 6}


async def test_a_facility_that_stops_matching_is_sent_once_more(region, hospital, ems):
    await ems.ask(qsb(filters="|burnUnit"))
    await hospital.publish(facility("A", 8, code="dialysis"), org="NORTH")
    assert (await ems.receive()).beds == {"A": 8}
    await hospital.publish(facility("A", 9, code="dialysis"), org="NORTH")
    assert await ems.is_quiet()


async def test_one_that_stopped_matching_while_the_subscriber_was_away_too(broker, region, ems):
    await ems.ask(qsb(filters="|burnUnit"))
    await broker.restart()
    await (await broker.connect()).publish(facility("A", 8, code="dialysis"), org="NORTH")
    await broker.restart()
    ems = await broker.connect()
    assert (await ems.ask(qsb(filters="|burnUnit"))).beds == {"A": 8}
    assert (await ems.ask(qsb(filters="|burnUnit"))).beds == {}


async def test_a_message_that_mixes_reports_opens_with_the_broker(hospital, ems):
    await hospital.publish(facility("A"), org="NORTH", more="<remarks>Storm</remarks>")
    await hospital.publish(facility("B"), org="SOUTH", more="<remarks>Calm</remarks>")
    assert ["|".join(row) for row in (await ems.ask(qsb())).segments("RDT")[:3]] == [
        "RDT|HAVE|en",
        r"RDT|Comment|NORTH Health: Storm\X0A\SOUTH Health: Calm",
        "RDT|OrganisationInformation|HAVE broker^^^^^^XX^^^HAVE-BROKER",
    ]


@pytest.mark.parametrize(("every", "filters"), [("200ms", ""), ("off", "|||1")])
async def test_a_scheduled_push_carries_the_whole_scope(start, every, filters):
    broker = await start(push={"every": every})
    await (await broker.connect()).publish(facility("A"), facility("B"))
    ems = await broker.connect()
    await ems.ask(qsb(filters=filters))
    assert [list((await ems.receive()).beds) for _ in range(2)] == [["A", "B"]] * 2


async def test_subscribers_on_one_schedule_share_one_job(broker, ems):
    jobs = broker.core.subscriptions._schedules
    before = len(jobs)
    for tag, every in (("1", 60), ("2", 60), ("3", 90)):
        await ems.ask(qsb(tag, f"|||{every}"))
    assert len(jobs) == before + 2
    await ems.ask(qsx("3"))
    assert len(jobs) == before + 1


@pytest.mark.parametrize("rcp", ["I||||N", "I||||M"])
async def test_the_same_qsb_again_moves_the_subscription(broker, region, hospital, ems, rcp):
    await ems.ask(qsb())
    moved = await broker.connect()
    assert list((await moved.ask(qsb(filters="A~B", rcp=rcp))).beds) == ["A", "B"]
    await hospital.publish(facility("A", 2), org="NORTH")
    assert (await moved.receive()).beds == {"A": 2}
    assert await moved.is_quiet()
    assert is_last_rtb(await ems.receive(), "took over")
    assert await ems.is_quiet()
    assert len(await broker.get("/api/subscriptions")) == 1


async def test_only_the_owner_cancels_and_a_repeated_cancel_is_accepted(broker, ems):
    await ems.ask(qsb("T"))
    for stranger in (qsx("T", app="OTHER"), qsx("never")):
        ack = await ems.ask(stranger)
        assert (ack["MSA-1"], ack.errors[0][0]) == ("AE", "204")
    await broker.restart()
    assert (await (await broker.connect()).ask(qsx("T")))["MSA-1"] == "AA"
    await broker.restart()
    assert (await (await broker.connect()).ask(qsx("T")))["MSA-1"] == "AA"
    assert await broker.get("/api/subscriptions") == []


async def test_an_admin_cancels_over_http(broker, hospital, ems):
    await ems.ask(qsb())
    (listed,) = await broker.get("/api/subscriptions")
    path = f"/api/subscriptions/{listed['id']}"
    assert [(await broker.http("DELETE", path)).status_code for _ in range(2)] == [204, 404]
    await hospital.publish()
    assert is_last_rtb(await ems.receive(), "an admin")
    assert await ems.is_quiet()


async def test_a_deferred_query_gets_an_ack_now_and_its_first_rtb_at_the_time(hospital, ems):
    start = soon(1)
    assert (await ems.ask(qsb("never", rcp=f"D|||{soon(3600)}")))["MSH-9"] == "ACK^Z08^ACK"
    await hospital.publish(facility("A", 4))
    assert (await ems.ask(qsb("soon", rcp=f"D|||{start}")))["MSH-9"] == "ACK^Z08^ACK"
    first = await ems.receive()
    assert (first["QAK-1"], first.beds) == ("soon", {"A": 4})
    assert first["MSH-7"][:14] >= start[:14]


async def test_a_subscription_ends_at_its_expiry(broker, hospital, ems):
    await ems.ask(qsb(filters=f"||||{soon(3600)}"))
    broker.clock.advance(3601)
    await broker.core.expiries.expire_timed()
    assert not broker.core.subscriptions.active
    await hospital.publish()
    assert is_last_rtb(await ems.receive(), "has expired")
    assert await ems.is_quiet()


async def test_a_detached_subscription_expires_and_an_attached_one_does_not(start):
    broker = await start(push={"detached_for": "1h"})
    stays, leaves = await broker.connect(), await broker.connect()
    await stays.ask(qsb("stays"))
    await leaves.ask(qsb("leaves"))
    leaves.close()
    await until(lambda: len(broker.broker.listener.connections) == 1)
    broker.clock.advance(3601)
    await broker.core.expiries.expire_detached()
    (listed,) = await broker.get("/api/subscriptions")
    assert (listed["tag"], listed["state"]) == ("stays", "attached")


@pytest.mark.parametrize(
    ("rcp", "max_message", "fits"),
    [
        ("I|3^RD", "1MiB", lambda part: len(part.beds) <= 3),
        ("I|40^LI", "1MiB", lambda part: len(part.lines) <= 40),
        ("I|40", "1MiB", lambda part: len(part.lines) <= 40),
        ("I|9000^CH&Characters&HL70126", "1MiB", lambda part: len(part.raw) <= 9000),
        ("I", "9000", lambda part: len(part.raw) <= 9000),
        ("I|1^CH", "1MiB", lambda part: len(part.beds) == 1),
    ],
)
async def test_a_large_push_comes_in_parts(start, rcp, max_message, fits):
    broker = await start(push={"max_message": max_message})
    hospital, ems = await broker.connect(), await broker.connect()
    for n in range(10):
        await hospital.publish(facility(f"F{n}", n), more=f"<remarks>{str(n) * 300}</remarks>")
    ems.send(qsb(rcp=rcp))
    beds, parts = {}, 0
    while len(beds) < 10:
        part = await ems.receive()
        beds, parts = beds | part.beds, parts + 1
        assert fits(part)
        assert part.segments("RDT")[0][1] == "HAVE"
        assert part.segments("QAK")[0][4:] == ["10", str(len(part.beds)), str(10 - len(beds))]
    assert list(beds.items()) == [(f"F{n}", n) for n in range(10)]
    assert parts >= 4


@pytest.mark.parametrize(
    ("query", "code", "location"),
    [
        (qsb().replace(b"QPD|Z08", b"QPD|Z99"), "103", "QPD^1^1"),
        (qsb(""), "101", "QPD^1^2"),
        (qsb(filters="||91^0^5"), "102", "QPD^1^5"),
        (qsb(filters="||36.6^-121.9"), "102", "QPD^1^5"),
        (qsb(filters="|||often"), "102", "QPD^1^6"),
        (qsb(filters="||||2001"), "102", "QPD^1^7"),
        (qsb(rcp="X"), "103", "RCP^1^1"),
        (qsb(rcp="I|2^PG"), "102", "RCP^1^2"),
        (qsb(rcp="I||B"), "103", "RCP^1^3"),
        (qsb(rcp="D"), "101", "RCP^1^4"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
async def test_a_wrong_query_gets_an_rtb_that_says_what_to_fix(broker, ems, query, code, location):
    reply = await ems.ask(query)
    assert [line[:3] for line in reply.lines] == ["MSH", "MSA", "ERR", "QAK", "QPD"]
    assert (reply["MSH-9"], reply["MSA-1"], reply["QAK-2"]) == ("RTB^Z09^RTB_Z09", "AE", "AE")
    assert (reply.errors[0][0], reply["ERR-2"]) == (code, location)
    assert location.replace("^1^", "-") in reply["ERR-8"]
    assert await broker.get("/api/subscriptions") == []


async def test_a_subscriber_gets_the_character_set_that_it_declared(hospital, ems):
    await hospital.publish(facility(more="<remarks>Hôpital Łódź</remarks>"))
    latin = await ems.ask(qsb(charset="8859/1"))
    assert latin["MSH-18"] == "8859/1"
    assert "Hôpital Lódz".encode("latin-1") in latin.raw
    assert b"Hopital Lodz" in (await ems.ask(qsb(charset="ASCII"))).raw


async def test_a_test_message_cannot_take_or_cancel_a_production_subscription(
    broker, hospital, ems
):
    await ems.ask(qsb())
    cloned = await broker.connect()
    for request in (qsb(mode="T"), qsx(mode="D")):
        assert (await cloned.ask(request)).errors[0][0] == "202"
    assert (await cloned.ask(qsb("its own", mode="T")))["MSH-11"] == "T"
    await hospital.publish()
    assert (await ems.receive()).beds == {"A": 1}


async def test_a_facility_that_keeps_moving_still_reaches_those_it_left(broker, hospital, ems):
    await hospital.publish(facility("A", 0, at="10 10"), *(facility(f"F{n}") for n in range(9)))
    await ems.ask(qsb(filters="||10^10^5"))
    await broker.restart()
    peer = await broker.connect()
    for step in range(1, 12):
        await peer.publish(facility("A", step, at=f"{10 + step} 20"))
    assert (await peer.ask(qsb(filters="||10^10^5"))).beds == {"A": 11}
