"""A bus crash, as a coordinator, a charge nurse and a dispatch system each see it."""

import re
from datetime import datetime, timedelta

from playwright.async_api import expect

from tests.support.harness import bearer, client
from tests.support.hospitals import hospital, publish
from tests.support.samples import ago, qsb
from tests.web.board.test_form import another_person, divert, enter, tap

OPEN = {"ED": ["Y", "normal"]}
CLIENTS = [
    client("nurse", "publish", facilities=["NEAR"]),
    client("feed", "publish", facilities=["NEAR", "PHONED", "SILENT"]),
    client("duty", "coordinate"),
    client("ops", "admin"),
    client("EMS", "subscribe"),
]


async def pushed(subscriber):
    """The next push, as the filled cells of each facility's ED and triage rows."""
    facilities = {}
    for _, kind, *cells in (await subscriber.receive()).segments("RDT"):
        if kind == "Facility":
            rows = facilities[cells[0]] = {}
        elif kind in ("ED", "Triage"):
            rows[kind] = [cell for cell in cells if cell]
    return facilities


async def test_the_request_the_answers_a_silent_hospital_and_a_diversion_that_expires(page, start):
    broker = await start(clients=CLIENTS, push={"every": "off"})
    ids = ("NEAR", "PHONED", "SILENT")
    entries = [{"id": id, "regions": ["Coast"]} for id in ids]
    await broker.http("POST", "/api/registry", json=entries, headers=bearer("ops"))
    hospitals = [hospital(id, updated=ago(minutes=1)) for id in ids]
    await publish(broker, *hospitals, headers=bearer("feed"))
    subscriber = await broker.connect()
    assert tuple((await subscriber.ask(qsb())).beds) == ids
    duty, nurse = page, await another_person(page)
    await nurse.set_viewport_size({"width": 390, "height": 844})
    await enter(nurse, broker, "nurse")
    await enter(duty, broker, "duty", "ask")

    def line(words):
        return duty.get_by_role("row").filter(has_text=words)

    # The status request.
    await duty.get_by_label("Incident").fill("Bus crash")
    await tap(duty, "Coast")
    await tap(duty, "Send the request")
    total = line("Total")
    await expect(total).to_contain_text(re.compile(r"3 waiting\s*\?\s*in all, 0 sent\s*3 silent"))
    await expect(nurse.get_by_role("heading", name="Status request: Bus crash")).to_be_visible()
    await tap(nurse, "We have seen this")
    await expect(line("Hospital NEAR")).to_contain_text("Seen")
    assert await subscriber.is_quiet()

    # One hospital answers on its form, and another by telephone.
    await nurse.get_by_role("textbox", name="Immediate (red)").fill("3")
    await tap(nurse, "Save 1 change")
    await expect(line("Hospital NEAR")).to_contain_text("by nurse")
    assert await pushed(subscriber) == {"NEAR": OPEN | {"Triage": ["red", "3"]}}
    await line("Hospital PHONED").get_by_role("link", name="Answer for it").click()
    await duty.get_by_role("textbox", name="Immediate (red)", exact=True).fill("2")
    await tap(duty, "Save 1 change")
    assert await pushed(subscriber) == {"PHONED": OPEN | {"Triage": ["red", "2"]}}
    await duty.get_by_role("link", name="All answers").click()
    await tap(duty, "One more sent to Hospital NEAR: Immediate (red)")
    await expect(total).to_contain_text(re.compile(r"1 waiting\s*5\s*in all, 1 sent\s*1 silent"))

    # The third stays silent, which is not a count of 0.
    broker.clock.advance(601)
    await expect(line("Hospital SILENT")).to_contain_text(re.compile(r"Late.*\?"))
    await expect(total).to_contain_text(re.compile(r"1 late\s*5\s*in all, 1 sent\s*1 silent"))

    # The nearest fills up, and its offer leaves the total.
    await divert(nurse, "30 min")
    *traffic, comment = (await pushed(subscriber))["NEAR"]["ED"]
    assert traffic == ["Y", "closed", "red", "ED at capacity"]
    times = re.fullmatch(r"RESTRICTED since (\S+) until (\S+): ED at capacity", comment).groups()
    since, until = (datetime.strptime(each, "%Y%m%d%H%M%S%z") for each in times)
    assert until - since == timedelta(minutes=30)
    await expect(line("Hospital NEAR")).to_contain_text("Closed")
    await expect(total).to_contain_text(
        re.compile(r"late\s*2\s*in all, 1 sent\s*1 silent, 1 closed")
    )

    # The diversion expires, and uncovers what the hospital last said.
    broker.clock.advance(1801)
    assert await pushed(subscriber) == {"NEAR": OPEN | {"Triage": ["red", "3"]}}
    await expect(nurse.get_by_role("button", name="30 min more")).to_have_count(0)
    await expect(line("Hospital NEAR")).not_to_contain_text("Closed")
    await expect(total).to_contain_text(re.compile(r"late\s*5\s*in all, 1 sent\s*1 silent"))

    # The incident is over, and the offers end with it.
    duty.on("dialog", lambda dialog: dialog.accept())
    await tap(duty, "Close the request")
    await expect(nurse.get_by_role("textbox", name="Immediate (red)")).to_have_value("")
    assert await pushed(subscriber) == {"NEAR": OPEN, "PHONED": OPEN}
