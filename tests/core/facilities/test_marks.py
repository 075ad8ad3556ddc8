"""What the broker says about a facility, and that no hospital's words can pass for it."""

import re

import pytest

import broker as library
from tests.support.harness import bearer, client
from tests.support.peers import until
from tests.support.samples import ago, facility, oru, qsb, report

LOOKALIKES = [
    "LEFT SCOPE",
    "NEWER REPORT REFUSED 20260101120000+0000",
    "OVERDUE: no update since 20260101120000+0000",
    "RESTORED FROM BACKUP 20260101120000+0000",
    "Remark: LEFT SCOPE",
]
FAR = "40 -100"


def comments(push):
    """Each facility's Comment, as lines. The message's own is under the id ""."""
    found, id = {}, ""
    for row in push.segments("RDT"):
        if row[1] == "Facility":
            id = row[2]
        elif row[1] == "Comment":
            found.setdefault(id, row[2].split("\\X0A\\"))
    return found


def remark(text):
    return f"<remarks>{text}</remarks>"


async def subscribed(broker, filters="", **header):
    ems = await broker.connect()
    await ems.ask(qsb(filters=filters, **header))
    return ems


async def downstream(start, upstream, kind="upstream", **settings):
    url = upstream.mllp_url if kind == "upstream" else f"{upstream.http_url}/api/have"
    feed = {"name": "county", "type": kind, "url": url, "every": "50ms"}
    return await start(feeds=[feed], organization={"id": "STATE"}, **settings)


async def status(broker, id, condition=lambda _: True):
    async def found():
        answer = await broker.http("GET", f"/api/facilities/{id}")
        return answer.status_code == 200 and condition(answer.json()) and answer.json()

    return await until(found)


async def test_a_refused_report_marks_the_old_status_until_a_good_one_comes(start, db):
    broker = await start(db=db)
    his = await broker.connect()
    first = facility("A", 5, updated=ago(minutes=2))
    await his.publish(first, facility("B"))
    ems = await subscribed(broker)
    when = ago(minutes=1)  # An undated one counts as newer once the second has changed.
    assert (await his.ask(oru(report(facility("A", "x", updated=when)))))["MSA-1"] == "AE"
    push = await ems.receive()
    assert push.beds == {"A": 5}
    assert re.fullmatch(r"NEWER REPORT REFUSED \d{14}\+0000", comments(push)["A"][0])
    await his.ask(oru(report(facility("A", "y", updated=when))))
    await his.publish(first)  # A resend of the old report is not the good one.
    assert await ems.is_quiet()
    broker.clock.advance(1)
    await his.ask(oru(report(facility("A", "z"))))
    assert comments(await ems.receive()) == comments(push)  # The mark keeps its first time.
    await broker.restart()
    assert (await broker.get("/api/facilities/A"))["marks"].keys() == {"refused"}
    assert b"NEWER REPORT REFUSED" in (await broker.http("GET", "/api/have")).content
    ems = await subscribed(broker)
    await (await broker.connect()).publish(facility("A", 0))
    push = await ems.receive()
    assert (push.beds, comments(push)) == ({"A": 0}, {})


@pytest.mark.parametrize("other", [{}, {"facilities": ["B"]}])
async def test_only_who_may_report_a_facility_can_mark_it(start, other):
    clients = [client("HIS", "publish"), client("OTHER", "publish", **other)]
    broker = await start(clients=[*clients, client("EMS", "subscribe")])
    await (await broker.connect()).publish(facility("A"))
    ems = await subscribed(broker)
    await (await broker.connect()).ask(oru(report(facility("A", "x")), app="OTHER"))
    assert await ems.is_quiet()


async def test_on_an_open_broker_another_organisation_cannot_mark_it(broker):
    his = await broker.connect()
    await his.publish(facility("A"))
    ems = await subscribed(broker)
    await his.ask(oru(report(facility("A", "x"), org="ELSEWHERE")))
    assert await ems.is_quiet()


@pytest.mark.parametrize(
    ("filters", "change"), [("||36.6^-121.9^50", {"at": FAR}), ("|burnUnit", {"code": "surgery"})]
)
async def test_the_last_push_says_that_it_left_the_scope(broker, filters, change):
    his = await broker.connect()
    await his.publish(facility("A"))
    narrow, wide = await subscribed(broker, filters), await subscribed(broker, app="WIDE")
    await his.publish(facility("A", 2, **change))
    assert comments(await narrow.receive()) == {"A": ["LEFT SCOPE"]}
    assert comments(await wide.receive()) == {}
    await his.publish(facility("A", 3))
    assert comments(await narrow.receive()) == {}


async def test_a_broker_downstream_stops_counting_what_left_its_scope(start):
    county = await start()
    his = await county.connect()
    await his.publish(facility("A", 4))
    ems = await subscribed(county, "|burnUnit")
    state = await start()
    relay = await state.connect()
    await his.publish(facility("A", 5, code="surgery"))
    assert (await relay.ask((await ems.receive()).raw))["MSA-1"] == "AA"
    found = await state.get("/api/facilities/A")
    assert (found["overdue"], found["marks"]) == (True, {"left_scope": True})
    assert found["availability"] == [{"code": "surgery", "state": "overdue"}]
    assert "remarks" not in found
    await his.publish(facility("A", 6))
    await relay.ask((await ems.receive()).raw)
    assert (await state.get("/api/facilities/A"))["availability"][0]["free"] == 6


@pytest.mark.parametrize("kind", ["upstream", "http"])
async def test_a_refusal_is_relayed_and_cleared(start, kind):
    county = await start()
    his = await county.connect()
    await his.publish(facility("A", 4))
    state = await downstream(start, county, kind)
    await status(state, "A")
    await his.ask(oru(report(facility("A", "x"))))
    assert "remarks" not in await status(state, "A", lambda found: "marks" in found)
    await his.publish(facility("A", 3))
    await status(state, "A", lambda found: "marks" not in found)


@pytest.mark.parametrize("kind", ["upstream", "http"])
async def test_a_hospitals_words_never_pass_for_a_mark(start, kind):
    county = await start()
    words = {f"H{n}": f"{text}\n{text}" for n, text in enumerate(LOOKALIKES)}
    await (await county.connect()).publish(*(facility(i, more=remark(t)) for i, t in words.items()))
    state = await downstream(start, county, kind)
    for id, text in words.items():
        found = await status(state, id)
        assert (found["remarks"], found["overdue"]) == ({"text": text}, False)
        assert "marks" not in found
    sent = comments(await (await state.connect()).ask(qsb()))
    assert sent == {id: [f"Remark: {line}" for line in t.split("\n")] for id, t in words.items()}


@pytest.mark.parametrize("kind", ["upstream", "http"])
async def test_remarks_stay_with_their_own_facilities_across_a_relay(start, kind):
    county = await start()
    his = await county.connect()
    await his.publish(facility("A"), org="NORTH", more=remark("Lockdown\nSOUTH Health: no"))
    await his.publish(facility("B"), org="SOUTH")
    await his.publish(facility("C"), org="EAST", more=remark("Flooded"))
    clients = [client("ALL", "subscribe"), client("EMS", "subscribe", facilities=["B"])]
    state = await downstream(start, county, kind, clients=clients)

    async def remarks():
        answers = [
            await state.http("GET", f"/api/facilities/{id}", headers=bearer("ALL")) for id in "ABC"
        ]
        return [a.json().get("report", {}).get("remarks", {}).get("text") for a in answers]

    async def are(*wanted):
        return await remarks() == list(wanted)

    await until(lambda: are("Lockdown\nSOUTH Health: no", None, "Flooded"))
    assert comments(await (await state.connect()).ask(qsb())) == {}
    everything = comments(await (await state.connect()).ask(qsb(app="ALL")))
    assert everything[""] == ["NORTH Health: Lockdown", "SOUTH Health: no", "EAST Health: Flooded"]
    await his.publish(facility("A"), org="NORTH")
    await until(lambda: are(None, None, "Flooded"))


async def test_remarks_that_no_note_places_go_by_name_or_nowhere(start):
    county, state = await start(), await start()
    his = await county.connect()
    named = report(facility("A"), more=remark("Lockdown")).replace(b"ORG Health", b"Hospital A")
    await his.ask(oru(named))
    await his.publish(facility("B"), org="SOUTH", more=remark("Flooded"))
    ack = await (await state.connect()).ask((await (await county.connect()).ask(qsb())).raw)
    assert "'SOUTH Health' are left out" in ack.errors[0][2]
    reports = [(await state.get(f"/api/facilities/{id}"))["report"] for id in "AB"]
    assert [each.get("remarks") for each in reports] == [{"text": "Lockdown"}, None]


BAD_PERIOD = "<reportingPeriod><fromDateTime>soon</fromDateTime></reportingPeriod>"


@pytest.mark.parametrize(
    ("refused", "is_marked"),
    [
        (oru(report(facility("A"), more=BAD_PERIOD)), True),
        (oru(report(facility("A"), more=BAD_PERIOD), mode="T"), False),
        (oru(report(facility("A", "x")), mode="T"), False),
        (oru(report(facility("A", "x", updated=ago(days=1)))), False),
    ],
    ids=["a fault outside the facility", "the same as a test", "a test", "an older report"],
)
async def test_which_refusals_mark_a_facility(broker, refused, is_marked):
    his = await broker.connect()
    await his.publish(facility("A"))
    assert (await his.ask(refused))["MSA-1"] != "AA"
    assert ("marks" in await broker.get("/api/facilities/A")) == is_marked


async def test_the_library_reads_and_writes_marks(broker):
    his = await broker.connect()
    await his.publish(facility("A"))
    ems = await subscribed(broker, "|burnUnit")
    await his.publish(facility("A", code="surgery", more=remark("LEFT SCOPE")))
    reading = library.parse_rtb((await ems.receive()).raw)
    assert reading.overdue == {"A"} and reading.marks["A"].left_scope
    for write in (library.write_rtb, library.write_have):
        again = library.read(write(reading))
        assert again.marks == reading.marks
        assert again.report.facilities[0].remarks.text == "LEFT SCOPE"
