"""Pushes that must be acknowledged, and the options for stock peers."""

import asyncio
from datetime import UTC, datetime, timedelta

import pytest

from broker.core.access import ANONYMOUS
from tests.support.harness import client
from tests.support.peers import is_last_rtb, until
from tests.support.samples import facility, qsb, qsx, report

HIS = client("HIS", "publish", "admin")
QUICK = {"max_backoff": "50ms"}


@pytest.fixture
def dialling(start, endpoint):
    """A broker that knows facility A, with a subscription that goes to the endpoint."""

    async def make(push=None, query=None, **options):
        ems = client("EMS", "subscribe", endpoint=endpoint.url, **options)
        broker = await start(clients=[HIS, ems], push=QUICK | (push or {}))
        hospital, asking = await broker.connect(), await broker.connect()
        await hospital.publish(facility("A", 0))
        first = await asking.ask(query or qsb())
        assert (await asking.receive() if first.raw == b"\x06" else first).beds == {"A": 0}
        asking.close()
        return broker, hospital

    return make


async def standing(broker):
    (subscription,) = await broker.get("/api/subscriptions", "HIS")
    return subscription


def logged(caplog, action):
    return caplog.messages.count(action)


async def test_later_pushes_are_dialled_one_at_a_time_and_carry_the_newest_state(
    dialling, endpoint
):
    await endpoint.start()
    broker, hospital = await dialling()
    await hospital.publish(facility("A", 1))
    ems = await endpoint.accept()
    first = await ems.receive()
    for beds in (2, 3):
        await hospital.publish(facility("A", beds), facility("B", beds))
    assert (await standing(broker))["lag_seconds"] > 0
    second = await ems.ask(first.ack())
    assert (first.beds, second.beds) == ({"A": 1}, {"A": 3, "B": 3})
    ems.send(second.ack("CA"))
    await until(lambda: broker.core.record.counts["in", "accepted"] == 7)
    assert (await standing(broker))["lag_seconds"] == 0


async def test_only_a_matching_ack_counts_and_the_operator_sees_what_came(dialling, endpoint):
    await endpoint.start()
    broker, hospital = await dialling(push={"ack_timeout": "500ms"})
    await hospital.publish(facility("A", 1))
    ems = await endpoint.accept()
    push = await ems.receive()
    ems.send(push.ack(control_id="EARLIER"))
    ems.send(push.ack("OK"))
    ems.send(b"thanks")
    ems.writer.write(push.ack())
    assert await ems.is_closed()
    assert (await (await endpoint.accept()).receive()).raw == push.raw
    assert "no ACK" in (await standing(broker))["last_error"]
    records = await broker.get("/api/messages?direction=in&client=EMS", "HIS")
    seen = ["outside any MLLP frame", "not an ACK", "not an acknowledgement code", "in flight is"]
    assert all(text in record["reason"] for text, record in zip(seen, records[:4], strict=True))


async def test_newer_state_replaces_an_unconfirmed_push_under_a_new_id(dialling, endpoint):
    await endpoint.start()
    _, hospital = await dialling()
    await hospital.publish(facility("A", 1))
    ems = await endpoint.accept()
    lost = await ems.receive()
    await hospital.publish(facility("B", 2))
    ems.close()
    again = await (await endpoint.accept()).receive()
    assert again.beds == {"A": 1, "B": 2}
    assert again["MSH-10"] != lost["MSH-10"]


async def test_an_ae_is_shown_and_not_repeated_and_later_changes_flow(dialling, endpoint):
    await endpoint.start()
    broker, hospital = await dialling()
    await hospital.publish(facility("A", 1))
    ems = await endpoint.accept()
    ems.send((await ems.receive()).ack("AE", "ERR|||207|E||||No such ward"))
    await hospital.publish(facility("B", 2))
    assert (await ems.receive()).beds == {"B": 2}
    assert "No such ward" in (await standing(broker))["last_error"]


async def test_a_message_that_is_rejected_for_ever_is_retried_and_holds_nothing_up(
    dialling, endpoint
):
    await endpoint.start()
    _, hospital = await dialling()
    await hospital.publish(facility("A", 1))
    ems = await endpoint.accept()
    first = await ems.receive()
    push = await ems.ask(first.ack("AR"))
    assert push.raw == first.raw
    await hospital.publish(facility("B", 2))
    while "A" in push.beds:
        push = await ems.ask(push.ack("AR"))
    assert push.beds == {"B": 2}
    assert (await ems.ask(push.ack())).beds == {"A": 1}


@pytest.mark.parametrize("answer", ["AE", "AR", "hang up"])
async def test_a_facility_that_an_endpoint_cannot_take_keeps_no_other_back(
    dialling, endpoint, answer
):
    await endpoint.start()
    _, hospital = await dialling()
    await hospital.publish(*(facility(id, 1) for id in ("A", "BAD", "C", "D")))
    ems, held = await endpoint.accept(), {}
    for _ in range(20):
        push = await ems.receive()
        if "BAD" not in push.beds:
            held |= push.beds
            ems.send(push.ack())
        elif answer == "hang up":
            ems.close()
            ems = await endpoint.accept()
        else:
            ems.send(push.ack(answer))
        if len(held) == 3:
            break
    assert held == {"A": 1, "C": 1, "D": 1}


async def test_a_receiver_that_is_off_costs_two_log_lines_and_misses_nothing(
    dialling, endpoint, caplog
):
    broker, hospital = await dialling()
    await hospital.publish(facility("A", 1))
    (subscriber,) = broker.core.subscriptions.active.values()
    await until(lambda: subscriber.channel._failures_in_a_row > 3)
    await hospital.publish(facility("B", 2))
    assert (await standing(broker))["state"] == "unreachable"
    await endpoint.start()
    ems = await endpoint.accept()
    push = await ems.receive()
    assert push.beds == {"A": 1, "B": 2}
    ems.send(push.ack())
    await until(lambda: subscriber.state.reported_state == "attached")
    assert (logged(caplog, "subscriber.down"), logged(caplog, "subscriber.up")) == (1, 1)


async def test_a_receiver_that_closes_after_each_ack_is_not_down(dialling, endpoint, caplog):
    await endpoint.start()
    _, hospital = await dialling()
    for beds in (1, 2, 3):
        await hospital.publish(facility("A", beds))
        ems = await endpoint.accept()
        push = await ems.receive()
        assert push.beds == {"A": beds}
        ems.send(push.ack())
        ems.close()
    assert logged(caplog, "subscriber.down") == 0


async def test_delivery_resumes_after_a_restart_with_only_what_is_owed(dialling, endpoint):
    broker, hospital = await dialling()
    await hospital.publish(facility("B", 2))
    await broker.restart()
    await endpoint.start()
    assert (await (await endpoint.accept()).receive()).beds == {"B": 2}


async def test_the_later_parts_of_the_first_answer_go_to_the_endpoint(dialling, endpoint):
    await endpoint.start()
    broker, hospital = await dialling(query=qsb(filters="A"))
    await hospital.publish(facility("B", 2))
    asking = await broker.connect()
    assert (await asking.ask(qsb(rcp="I|1^RD"))).beds == {"A": 0}
    assert (await (await endpoint.accept()).receive()).beds == {"B": 2}


async def test_a_cancel_stops_the_repeats(dialling, endpoint):
    await endpoint.start()
    broker, hospital = await dialling()
    await hospital.publish(facility("A", 1))
    ems = await endpoint.accept()
    await ems.receive()
    asking = await broker.connect()
    await asking.ask(qsx())
    await asking.ask(qsb("second"))
    ems.close()
    await hospital.publish(facility("B", 1))
    assert (await (await endpoint.accept()).receive())["QAK-1"] == "second"


async def test_an_endpoint_need_not_acknowledge(dialling, endpoint):
    await endpoint.start()
    _, hospital = await dialling(ack="none")
    await hospital.publish(facility("A", 1))
    ems = await endpoint.accept()
    await ems.receive()
    await hospital.publish(facility("A", 2))
    assert (await ems.receive()).beds == {"A": 2}


@pytest.fixture
def own(start):
    async def make(push=None, **options):
        clients = [HIS, client("EMS", "subscribe", **options)]
        broker = await start(clients=clients, push=QUICK | (push or {}))
        hospital = await broker.connect()
        await hospital.publish(facility("A", 0), facility("B", 0, more="<remarks>é</remarks>"))
        return hospital, await broker.connect()

    return make


async def test_acks_can_be_required_on_the_subscribers_own_connection(own):
    hospital, ems = await own(push={"ack_timeout": "200ms"}, ack="required")
    await ems.ask(qsb())
    await hospital.publish(facility("A", 1))
    assert (await ems.receive()).raw == (await ems.receive()).raw


async def test_an_ack_that_was_not_needed_is_recorded_and_a_refusal_is_seen(start):
    broker = await start(clients=[HIS, client("EMS", "subscribe")])
    ems = await broker.connect()
    push = await ems.ask(qsb())
    plain, id = push.ack(), push["MSH-10"]
    ems.send(plain)
    ems.send(plain + b"PID|1||12345||DOE^JANE\r")
    ems.send(push.ack(control_id="12345").replace(b"ACK^Z09", b"ACK^A01"))
    ems.send(push.ack("AE"))
    await until(lambda: broker.core.record.counts["in", "refused"] == 1)
    assert f"AE for {id}" in (await standing(broker))["last_error"]
    records = await broker.get("/api/messages?direction=in&client=EMS&limit=4", "HIS")
    assert [each["outcome"] for each in records] == ["refused", *["accepted"] * 3]
    texts = [(await broker.get(f"/api/messages/{each['id']}", "HIS"))["text"] for each in records]
    assert (records[3]["control_id"], id in texts[3]) == (id, True)
    assert not any("12345" in text or "DOE" in text for text in texts)


@pytest.mark.parametrize(
    ("on_change", "ids"), [("changed", ["A"]), ("all", ["A", "B"]), ("off", None)]
)
async def test_on_change(own, on_change, ids):
    hospital, ems = await own(on_change=on_change)
    await ems.ask(qsb())
    await hospital.publish(facility("A", 1))
    assert await ems.is_quiet() if ids is None else list((await ems.receive()).beds) == ids


async def test_without_msa_the_reply_to_the_qsb_still_has_one(own):
    hospital, ems = await own(msa=False)
    assert (await ems.ask(qsb()))["MSA-2"] == "1"
    await hospital.publish(facility("A", 1))
    assert (await ems.receive()).segments("MSA") == []


async def test_msa_ack_first_and_charset(own):
    _, ems = await own(msa=False, ack_first=True, charset="8859/1")
    ack, first = await ems.ask(qsb()), await ems.receive()
    assert (ack["MSH-9"], ack["MSA-1"]) == ("ACK^Z08^ACK", "AA")
    assert (first.segments("MSA"), first["MSH-18"]) == ([], "8859/1")
    assert b"|\xe9\r" in first.raw


async def test_release_2_commits_each_frame_and_waits_for_its_own(own):
    hospital, ems = await own(mllp_release=2)
    assert (await ems.ask(qsb())).raw == b"\x06"
    first = await ems.receive()
    await hospital.publish(facility("A", 1))
    assert (await ems.ask(b"\x15")).raw == first.raw
    await hospital.publish(facility("A", 2))
    assert (await ems.ask(b"\x06")).beds == {"A": 2}


async def test_release_2_to_an_endpoint_repeats_what_was_never_committed(dialling, endpoint):
    await endpoint.start()
    _, hospital = await dialling(mllp_release=2, ack="none")
    await hospital.publish(facility("A", 1))
    ems = await endpoint.accept()
    lost = await ems.receive()
    ems.close()
    ems = await endpoint.accept()
    assert (await ems.receive()).raw == lost.raw
    await hospital.publish(facility("B", 2))
    assert (await ems.ask(b"\x06")).beds == {"B": 2}


async def test_a_restart_with_wider_bounds_sends_what_is_new_in_them(dialling, endpoint):
    await endpoint.start()
    broker, hospital = await dialling(facilities=["A"])
    await hospital.publish(facility("B", 2))
    await broker.restart(clients=[HIS, client("EMS", "subscribe", endpoint=endpoint.url)])
    assert (await (await endpoint.accept()).receive()).beds == {"A": 0, "B": 2}


async def test_what_expired_while_the_broker_was_off_is_not_pushed(dialling, endpoint):
    expiry = (datetime.now(UTC) + timedelta(seconds=3)).replace(microsecond=0)
    broker, hospital = await dialling(query=qsb("brief", f"||||{expiry:%Y%m%d%H%M%S}"))
    await (await broker.connect()).ask(qsb("lasting"))
    await hospital.publish(facility("A", 1))
    await broker.stop()
    await until(lambda: datetime.now(UTC) > expiry)
    await endpoint.start()
    await broker.start()
    ems, heard = await endpoint.accept(), {}
    for _ in range(2):
        message = await ems.receive()
        ems.send(message.ack())
        heard[message["QAK-1"]] = message
    assert is_last_rtb(heard["brief"], "has expired")
    assert heard["lasting"].beds == {"A": 1}


async def test_a_change_is_not_pushed_past_a_cancel_in_the_same_commit(broker):
    leaving, staying = await broker.connect(), await broker.connect()
    await leaving.ask(qsb("leaving"))
    (id,) = broker.core.subscriptions.active
    await staying.ask(qsb("staying"))
    change = broker.core.inbox.receive(report(facility("A", 1)), ANONYMOUS)
    await asyncio.gather(change, broker.core.subscription_requests.cancel(id))
    assert (await staying.receive()).beds == {"A": 1}
    assert is_last_rtb(await leaving.receive(), "an admin")
    assert await leaving.is_quiet()


async def test_a_fault_in_one_push_costs_neither_the_report_nor_the_others(broker, caplog):
    broken, sound, hospital = [await broker.connect() for _ in range(3)]
    await broken.ask(qsb("broken"))
    (subscriber,) = broker.core.subscriptions.active.values()
    subscriber.recipient.encoder._envelope = None
    await sound.ask(qsb("sound"))
    await hospital.publish(facility("A", 1))
    assert (await sound.receive()).beds == {"A": 1}
    assert logged(caplog, "push.bug") == 1
    caplog.clear()
