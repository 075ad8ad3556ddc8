"""Status requests, from the question to the close."""

import csv
import io
from datetime import timedelta

import pytest
from lxml import etree

from tests.core.coordination.test_restrictions import NORMAL, call, restrict, shown, update
from tests.support.harness import client
from tests.support.peers import until
from tests.support.samples import facility, qsb, report

BURNS = {"services": [{"code": "burnUnit", "beds": {"available": 2}}]}


def triage(**counts):
    counts = [{"code": code, "count": count} for code, count in counts.items()]
    return {"emergency_department": {"triage": counts}}


async def ask(broker, expect=201, who="duty", **body):
    if not {"region", "near"} & set(body):
        body = {"facilities": ["A"]} | body
    opened = await call(broker, "POST", "/requests", {"title": "Bus crash"} | body, expect, who)
    return f"/requests/{opened['id']}" if expect == 201 else opened["error"]


async def states(broker, path, who="duty"):
    return {row["id"]: row["state"] for row in (await broker.get(f"/api{path}", who))["facilities"]}


async def test_a_hospital_that_says_it_is_closed_has_answered(broker):
    closed = {"emergency_department": {"traffic": {"status": "closed"}}}
    for id in "ABCDEF":
        await update(broker, closed if id == "E" else NORMAL, id)
    broker.clock.advance(2)
    path = await ask(broker, facilities=list("ABCDEF"), ask=["triage", "burnUnit"])
    beds = await ask(broker, facilities=list("ABC"), ask=["burnUnit"])
    await update(broker, closed, "A")
    await update(broker, {"status": {"is_ok": False}}, "B")
    for id, level in (("C", "closed"), ("D", "advisory")):
        body = {"what": "ed", "reason": "Full", "level": level}
        await call(broker, "POST", f"/facilities/{id}/restrictions", body, 201)
    await update(broker, {"remarks": "Its closure is older than the request"}, "E")
    assert list((await states(broker, path)).values()) == ["answered"] * 3 + ["waiting"] * 3
    assert list((await states(broker, beds)).values()) == ["waiting", "answered", "waiting"]
    await call(broker, "POST", "/facilities/E/confirm")
    totals = (await broker.get(f"/api{path}"))["totals"]
    burns = totals["beds"]["burnUnit"]
    assert (totals["answered"], burns["closed"], burns["silent"]) == (4, 4, 2)


async def test_a_whole_request_across_a_restart(start, db):
    broker = await start(db=db)
    for id in "ABCD":
        await call(broker, "PUT", f"/registry/{id}", {"name": id, "regions": ["north"]}, 201)
    await update(broker, triage(red=9) | BURNS, "C")
    await update(broker, BURNS, "elsewhere")
    path = await ask(broker, region="north", ask=["triage", "burnunit"], due="10m")
    await update(broker, triage(red=3, yellow=0) | BURNS)
    await update(broker, triage(red=1), "B")
    await update(broker, {"remarks": "busy"}, "C")
    await call(broker, "POST", f"{path}/acknowledge", {"facility": "B"})
    for _ in range(2):
        await call(broker, "POST", f"{path}/sent", {"facility": "A", "sent": {"Red": 2}})
    await broker.restart()
    table = await broker.get(f"/api{path}")
    assert [(r["state"], r["reported"], r["triage"], r["sent"]) for r in table["facilities"]] == [
        ("answered", True, {"red": 3, "yellow": 0}, {"red": 2}),
        ("acknowledged", True, {"red": 1}, {}),
        ("waiting", True, {}, {}),
        ("waiting", False, {}, {}),
    ]
    totals = table["totals"]
    assert totals["triage"]["red"] == {
        "count": 4,
        "counted": 2,
        "closed": 0,
        "silent": 2,
        "sent": 2,
    }
    assert [totals["triage"][code]["count"] for code in ("yellow", "green")] == [0, None]
    assert (totals["beds"]["burnUnit"]["count"], totals["beds"]["burnUnit"]["silent"]) == (2, 3)

    broker.clock.advance(601)
    await until(lambda: broker.core.status_requests.by_id[table["id"]].is_past_due)
    assert list((await states(broker, path)).values()) == ["answered", "late", "late", "late"]
    before, ems = await shown(broker), await broker.connect()
    assert b"|Triage|" in (await ems.ask(qsb(filters="A"))).raw
    closed = await call(broker, "POST", f"{path}/close")
    assert closed["totals"]["triage"] == totals["triage"]
    assert b"|Triage|" not in (await ems.receive()).raw
    assert (await shown(broker))["last_update"] == before["last_update"]
    assert (await broker.get("/api/facilities/C"))["emergency_department"]["triage"]
    await call(broker, "POST", f"{path}/acknowledge", {"facility": "C"}, 410)
    events = (await broker.get("/api/events?after=0&kind=request&facility=B"))["events"]
    assert [event["action"] for event in events] == ["opened", "acknowledged", "late", "closed"]


@pytest.mark.parametrize("offset", [-60, 3600])
async def test_a_resent_statement_is_no_answer(broker, offset):
    time = (broker.clock.now() + timedelta(seconds=offset)).isoformat()
    await update(broker, triage(red=3) | {"last_update": time})
    path = await ask(broker)
    broker.clock.advance(5)
    await update(broker, triage(red=3) | {"last_update": time})
    assert await states(broker, path) == {"A": "waiting"}
    await update(broker, triage(red=3))
    assert await states(broker, path) == {"A": "answered"}


@pytest.mark.parametrize(
    ("asked", "body", "state"),
    [
        ("triage", {"emergency_department": {"triage": None}}, "waiting"),
        ("triage", triage(red=None), "waiting"),
        ("ed", NORMAL, "answered"),
        ("ed", {"emergency_department": {"status": {"is_ok": False}}}, "answered"),
        ("burnUnit", {"services": [{"code": "burnUnit", "status": {"is_ok": True}}]}, "waiting"),
        ("burnUnit", {"services": [{"code": "burnUnit", "status": {"is_ok": False}}]}, "answered"),
        ("ct", {"services": [{"code": "ct", "status": {"is_ok": True}}]}, "answered"),
    ],
)
async def test_what_answers(broker, asked, body, state):
    await update(broker, triage(red=3) | BURNS)
    path = await ask(broker, ask=asked)
    await update(broker, body)
    (row,) = (await broker.get(f"/api{path}"))["facilities"]
    assert (row["state"], row["triage"], row["beds"]) == (state, {}, {})


async def test_a_diversion_answers_for_the_ed_and_takes_its_counts_out_of_the_total(broker):
    await update(broker, NORMAL)
    path = await ask(broker, ask=["triage", "ed"])
    await update(broker, triage(red=3))
    await restrict(broker)
    totals = (await broker.get(f"/api{path}"))["totals"]
    assert totals["answered"] == 1
    assert (totals["triage"]["red"]["count"], totals["triage"]["red"]["closed"]) == (None, 1)


async def test_closing_leaves_another_requests_answer_and_a_resend_brings_nothing_back(broker):
    await update(broker, NORMAL)
    first, second = await ask(broker), await ask(broker)
    answer = triage(red=3) | {"last_update": broker.clock.now().isoformat()}
    await update(broker, answer)
    broker.clock.advance(5)
    await call(broker, "POST", f"{first}/close")
    assert "triage" in (await shown(broker))["emergency_department"]
    await call(broker, "POST", f"{second}/close")
    await update(broker, answer)
    assert "triage" not in (await shown(broker))["emergency_department"]


async def test_the_node_that_runs_a_feed_polls_it_at_once(start, postgres):
    hospital = await start()
    await update(hospital, BURNS)
    feed = {"name": "page", "type": "http", "url": f"{hospital.http_url}/api/have", "every": "1d"}
    db = postgres.new_database()
    one, two = await start(db=db, feeds=[feed]), await start(db=db)
    await until(lambda: "A" in two.core.facilities.by_id)
    for node in (hospital, one):
        node.clock.advance(3)
    await update(hospital, triage(red=4))
    path = await ask(two)
    await until(lambda: two.core.status_requests.progress(path.rpartition("/")[2], "A").answered)
    (row,) = (await two.get(f"/api{path}"))["facilities"]
    assert (row["triage"], row["answered_by"]) == ({"red": 4}, "page")


async def test_a_hospital_sees_only_its_own_row_and_the_coordinator_answers_for_it(start):
    clients = [client("nurse", "publish"), client("other", "publish"), client("duty", "coordinate")]
    broker = await start(clients=[*clients, client("west", "coordinate", facilities=["A"])])
    await update(broker, NORMAL)
    await broker.http(
        "POST",
        "/api/reports",
        content=report(facility("B")),
        headers={"Authorization": "Bearer other-token"},
    )
    path = await ask(broker, facilities=["A", "B"])
    await call(broker, "POST", f"{path}/acknowledge", {"facility": "B"}, 409)
    await call(broker, "POST", f"{path}/close", None, 403, "west")
    await update(broker, triage(red=1), who="duty")
    assert (
        await states(broker, path, "nurse")
        == await states(broker, path, "west")
        == {"A": "answered"}
    )


async def test_a_circle_takes_in_the_registered_and_not_the_retired(broker):
    for id, latitude in (("A", 45), ("B", 45.01), ("far", 46)):
        await call(broker, "PUT", f"/registry/{id}", {"name": id, "position": [latitude, 7]}, 201)
    await call(broker, "DELETE", "/registry/B", expect=204)
    for near in ("45,7,20", [45, 7, 20]):
        assert await states(broker, await ask(broker, near=near)) == {"A": "waiting"}
    assert "0 facilities match" in await ask(broker, 400, region="nowhere")
    assert "near: expected" in await ask(broker, 400, near="45,7")
    assert "give one of" in await ask(broker, 400, near="45,7,20", facilities=["A"])
    assert "due:" in await ask(broker, 400, due="8d")
    assert "no such facility" in await ask(broker, 404, facilities=["Z"])
    assert "retired" in await ask(broker, 410, facilities=["B"])


@pytest.mark.parametrize("envelope", ["de1", "de2"])
async def test_the_envelope_is_a_request_and_keeps_text_as_text(start, envelope):
    broker = await start(mode="drill")
    await update(broker, NORMAL)
    path = await ask(broker, title="<b> & ]]>")
    assert (await broker.get(f"/api{path}"))["drill"]
    root = etree.fromstring(
        (await broker.http("GET", f"/api/requests?envelope={envelope}")).content
    )
    assert {"Request", "Exercise", "<b> & ]]>", "A"} <= set(root.itertext())


async def test_a_restriction_answers_for_all_that_it_covers_even_if_never_reported(broker):
    for id in "AB":
        await update(broker, BURNS, id)
    asked = ["traumaCenter", "surgery.hand"]
    path = await ask(broker, facilities=["A", "B"], ask=asked)
    for id, what in (("A", "trauma"), ("A", "surgery"), ("B", "facility")):
        await restrict(broker, {"what": what, "reason": "flood"}, id)
    table = await broker.get(f"/api{path}")
    assert [(row["state"], row["down"], row["ed"]) for row in table["facilities"]] == [
        ("answered", asked, "unknown"),
        ("answered", asked, "closed"),
    ]
    assert [(s["closed"], s["silent"]) for s in table["totals"]["beds"].values()] == [(2, 0)] * 2


@pytest.mark.parametrize("updates", [False, True])
@pytest.mark.parametrize("route", ["upstream", "http"])
async def test_a_broker_downstream_drops_the_counts_that_a_close_withdraws(start, route, updates):
    broker = await start()
    await update(broker, BURNS)
    path = await ask(broker)
    await update(broker, triage(red=3))
    urls = {"upstream": broker.mllp_url, "http": f"{broker.http_url}/api/have"}
    feed = {"name": "region", "type": route, "url": urls[route], "updates": updates}
    state = await start(feeds=[feed | {"every": "100ms"}])

    def counts():
        department = state.core.facilities.by_id["A"].facility.emergency_department
        return [each.count for each in department.triage] if department else []

    await until(lambda: "A" in state.core.facilities.by_id)
    assert counts() == [3]
    await call(broker, "POST", f"{path}/close")
    await until(lambda: counts() == [])
    assert (await shown(state))["availability"][0]["free"] == 2


async def test_the_csv_gives_no_number_for_a_silent_or_closed_facility(broker):
    for id in "ABCD":
        await update(broker, NORMAL | triage(red=9) | BURNS, id)
    broker.clock.advance(5)
    path = await ask(broker, title="=Crash", facilities=list("ABCD"), ask=["triage", "burnUnit"])
    broker.clock.advance(5)
    for id in "ABC":
        await update(broker, triage(red=3, yellow=0) | BURNS, id)
    await restrict(broker, id="B")
    await restrict(broker, {"what": "burnUnit", "reason": "Flooded"}, "C")
    await call(broker, "POST", f"{path}/sent", {"facility": "A", "sent": {"red": 2}})
    text = (await broker.http("GET", f"/api{path}?format=csv")).content.decode("utf-8-sig")
    rows = {row["id"]: row for row in csv.DictReader(io.StringIO(text))}
    columns = ("red_can_take", "yellow_can_take", "burnUnit_can_take", "red_sent")
    assert {id: [row[each] for each in columns] for id, row in rows.items()} == {
        "A": ["3", "0", "2", "2"],
        "B": ["", "", "2", "0"],
        "C": ["3", "0", "", "0"],
        "D": ["", "", "", "0"],
    }
    assert (rows["B"]["request"], rows["B"]["ambulances"]) == ("'=Crash", "closed")
