"""Every kind of part grows old, in every format and across a relay, and none looks more open."""

import re
from datetime import datetime

import pytest
from msgspec import json, to_builtins

from broker.formats import inputs
from broker.kit.validation import validate
from tests.core.facilities.test_updates import CLOSED, beds, patch
from tests.support.peers import until
from tests.support.samples import FULL_REPORT, ago, facility, qsb

ID = "COMM-HOSP"
GOOD = {"is_ok": True, "colour": "green", "stability": "improving"}
BAD = {"is_ok": False, "colour": "red", "stability": "deteriorating"}
MARKS = (
    "AS OF 20200101000000+0000",
    "STALE: was 99 available",
    "OVERDUE: no update since 20200101000000+0000",
    "RETIRED",
    "LEFT SCOPE",
    "NEWER REPORT REFUSED 20200101000000+0000",
    "RESTORED FROM BACKUP 20200101000000+0000",
    "RESTRICTED since 20200101000000+0000 until 20400101000000+0000: full",
    "Remark: AS OF 20200101000000+0000",
)


def every_part(status, traffic, offload, remarks="Ring first"):
    """An update that states each kind of part, with a remark wherever one can stand."""
    said = {"remarks": remarks}
    status = status | {"comment": remarks}
    ward = {"code": "burnUnit", "status": status, "beds": {"available": 77, "baseline": 90, **said}}
    ward |= {"name": "Burns", "capacity": {"value": "77", "uom": "beds"}, **said}
    item = {"kind": {"value": "ventilator", "list_uri": "urn:x"}, **said}
    supplies = {"status": status, "offers": [item | {"quantity": 77}], **said}
    supplies["needs"] = [item | {"quantity": 5}]
    period = {"start": "2026-01-01T00:00:00Z", "end": "2026-01-02T00:00:00Z"}
    return {
        "status": status,
        "services": [ward],
        "future_services": [ward | {"period": period}],
        "operations": [{"kind": "plant", "name": "Power", "status": status, **said}],
        "resources": [supplies],
        "staffing": [supplies],
        "activity": [{"period": period, "admissions": 4, **said}],
        "adult_trauma": {"level": "level1", "status": status, **said},
        "pediatric_trauma": {"level": "level2", "status": status, **said},
        "emergency_department": {
            "status": status,
            "traffic": {"status": traffic, "colour": status["colour"], **said},
            "offloads": [{"kind": "land", "minutes": 77, "state": offload, **said}],
            "triage": [{"code": "red", "count": 77, **said}],
        },
        **said,
    }


def leaves(value, key=""):
    """Each plain value, with the name of its field."""
    if isinstance(value, dict):
        return [leaf for name, each in value.items() for leaf in leaves(each, name)]
    if isinstance(value, list | tuple):
        return [leaf for each in value for leaf in leaves(each, key)]
    return [(key, value)]


async def old_facility(start, update):
    """A hospital that stated all that two hours ago, and has since given only one count."""
    broker = await start(overdue_after="1h")
    report = re.sub(rb"(?<=<lastUpdate>)[^<]*", ago(hours=3).encode(), FULL_REPORT)
    assert (await broker.http("POST", "/api/reports", content=report)).status_code == 200
    await patch(broker, {"last_update": ago(hours=2), **update}, ID)
    await patch(broker, beds(3, "dialysis"), ID)
    return broker


async def outputs(broker):
    rtb = (await (await broker.connect()).ask(qsb())).raw
    return {"rtb": rtb, "have": (await broker.http("GET", "/api/have")).content}


async def views(broker):
    """The facility as the API gives it, and as a subscriber reads it from each format."""
    found = [await broker.get(f"/api/facilities/{ID}")]
    for data in (await outputs(broker)).values():
        found.append(json.decode(json.encode(to_builtins(inputs.read(data).facilities[0]))))
    return found


async def relays(start, county, **settings):
    for kind, url in (("upstream", county.mllp_url), ("http", f"{county.http_url}/api/have")):
        state = await start(feeds=[{"name": "county", "type": kind, "url": url}], **settings)
        await until(lambda state=state: state.core.facilities.by_id)
        yield state


async def test_no_stale_good_news_is_left_in_any_format(start):
    broker = await old_facility(start, every_part(GOOD, "normal", "normal"))
    good = {("is_ok", True), ("colour", "green"), ("stability", "improving"), ("value", "77")}
    good |= {("status", "normal"), ("state", "normal"), ("quantity", 77)}
    for view in await views(broker):
        found = leaves(view)
        assert good.isdisjoint(found)
        assert [leaf for leaf in found if leaf[0] in ("available", "count", "minutes")] == [
            ("available", 3)
        ]
        assert ("was", "77 available of 90") in found and ("quantity", 5) in found


async def test_stale_bad_news_stays_with_its_time(start):
    broker = await old_facility(start, every_part(BAD, "closed", "delayed"))
    for view in await views(broker):
        department = view["emergency_department"]
        lists = ("future_services", "operations", "resources", "staffing")
        holders = [view, department, view["adult_trauma"], view["pediatric_trauma"]]
        holders += [view[name][0] for name in lists]
        holders += [each for each in view["services"] if each["code"] == "burnUnit"]
        for holder in holders:
            assert holder["status"].items() >= BAD.items() and holder["status"]["as_of"]
        assert department["traffic"]["status"] == "closed" and department["traffic"]["as_of"]
        assert department["offloads"][0]["state"] == "delayed"


@pytest.mark.parametrize("news", [(GOOD, "normal", "normal"), (BAD, "closed", "delayed")])
async def test_every_age_survives_a_relay_in_valid_messages(start, news):
    def ages(found):
        times = {p["part"]: datetime.fromisoformat(p["as_of"]) for p in found["parts"]}
        del times["profile"]
        stale = {p["part"] for p in found["parts"] if p["stale"]}
        was = sorted(value for key, value in leaves(found) if key == "was")
        return times, stale, was, found["ed"], [a.get("free") for a in found["availability"]]

    county = await old_facility(start, every_part(*news))
    original = ages(await county.get(f"/api/facilities/{ID}"))
    brokers = [county] + [state async for state in relays(start, county, overdue_after="1h")]
    for broker in brokers:
        assert ages(await broker.get(f"/api/facilities/{ID}")) == original
        for data in (await outputs(broker)).values():
            assert [finding for finding in validate(data).findings if finding.is_error] == []


@pytest.mark.parametrize("hours", [0, 0.5], ids=["fresh", "with its own time"])
async def test_no_remark_can_pass_for_a_mark(start, hours):
    county = await start()
    for number, mark in enumerate(MARKS):
        update = every_part(BAD, "closed", "delayed", f"{mark}\n{mark}")
        stated = {"name": "General", "last_update": ago(hours=hours), **update}
        await patch(county, stated, f"F{number}")
        await patch(county, beds(3, "dialysis"), f"F{number}")

    async def said(broker):
        found = (await broker.get("/api/facilities"))["facilities"]
        assert not any(each["overdue"] or "marks" in each for each in found)
        for each in found:  # An RTB joins the remarks on resources into one comment.
            for group in (*each["resources"], *each["staffing"]):
                for holder in (group, *group["needs"], *group["offers"]):
                    holder.pop("remarks", None)
        kept = ("as_of", "remarks_as_of", "was", "available")
        return [
            sorted(str(x) for x in leaves(each) if x[0] in kept or "\n" in str(x[1]))
            for each in found
        ]

    original = await said(county)
    assert len(original) == len(MARKS) and "'2020" not in str(original)
    async for state in relays(start, county):
        assert await said(state) == original
    rtb = (await outputs(county))["rtb"].decode()
    for mark in MARKS[:-1]:
        assert not re.search(rf"(\||\\X0A\\){re.escape(mark)}(\\X0A|\||\^|\r)", rtb), mark


async def test_going_stale_is_pushed_at_the_facilitys_own_time(start, db):
    broker = await start(db=db, push={"every": "24h"})
    own = {"name": "General", "overdue_after": "1h"}
    assert (await broker.http("PUT", "/api/registry/A", json=own)).is_success
    earlier = ago(minutes=30)
    await (await broker.connect()).publish(*(facility(id, 5, updated=earlier) for id in "AB"))
    for id in "AB":
        await patch(broker, CLOSED, id)
    ems = await broker.connect()
    assert (await ems.ask(qsb())).beds == {"A": 5, "B": 5}
    broker.clock.advance(31 * 60)
    push = await ems.receive()
    assert push.beds == {"A": None} and b"STALE: was 5" in push.raw and b"OVERDUE" not in push.raw
    await patch(broker, beds(4))
    assert (await ems.receive()).beds == {"A": 4}
