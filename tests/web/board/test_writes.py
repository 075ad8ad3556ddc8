"""The pages that write, used badly: twice, slowly, by two people, and with replies lost."""

import asyncio
import csv
import io
import re

import openpyxl
import pytest
from playwright.async_api import expect

from tests.support.harness import bearer
from tests.support.hospitals import hospital, publish, ward
from tests.support.samples import ago
from tests.web.board.test_board import log_in, row
from tests.web.board.test_form import (
    CLIENTS,
    another_person,
    beds,
    choose,
    divert,
    enter,
    feed,
    stated,
    tap,
)

CLOSED = {"traffic": {"status": "closed", "reason": "Flood"}}


@pytest.fixture
async def broker(start):
    broker = await start(clients=CLIENTS, policies=[{"region": "City", "longest": "2h"}])
    mine = hospital("MINE", ward("burnUnit", 0, 5), ward("surgery", 4), updated=ago(hours=1))
    await publish(broker, mine, hospital("OTHER"), headers=bearer("feed"))
    entries = [{"id": id, "regions": ["City"]} for id in ("MINE", "OTHER")]
    await broker.http("POST", "/api/registry", json=entries, headers=bearer("ops"))
    return broker


async def post(broker, path, **body):
    answer = await broker.http("POST", path, json=body, headers=bearer("duty"))
    assert answer.is_success, answer.text
    return answer.json()


async def restrictions(broker, query=""):
    return (await broker.get(f"/api/restrictions{query}", "duty"))["restrictions"]


async def lose_the_reply(route):
    await route.fetch()
    await route.abort()


def box(page, name):
    return page.get_by_role("textbox", name=name)


async def double_tap(page, name, then):
    """The second tap comes at once, though by then `then` has appeared and the page has changed."""
    target = page.get_by_role("button", name=name, exact=True).first
    await target.scroll_into_view_if_needed()
    place = await target.bounding_box()
    spot = {"x": place["x"] + 20, "y": place["y"] + 10, "button": "left", "clickCount": 1}
    browser, time = await page.context.new_cdp_session(page), await page.evaluate("Date.now()")
    for delay in (0, 200):
        for type in ("mousePressed", "mouseReleased"):
            event = spot | {"type": type, "timestamp": (time + delay) / 1000}
            await browser.send("Input.dispatchMouseEvent", event)
        await expect(page.get_by_text(then)).to_be_visible()


async def test_a_lost_reply_or_a_double_tap_does_one_thing(page, broker):
    for what in ("trauma", "surgery"):
        await post(broker, "/api/facilities/MINE/restrictions", what=what, reason="Staffing")
    await page.set_viewport_size({"width": 390, "height": 800})
    await enter(page, broker, "nurse")
    await choose(page, "Diversion")
    await tap(page, "Start diversion")
    await expect(page.locator(".savebar")).to_contain_text("Not saved: give a reason first")
    await expect(page.locator(".ambulances")).to_contain_text("It may last 2 h at most")
    await tap(page, "Staffing")
    await tap(page, "All of this is still correct")
    await expect(page.locator(".confirm")).to_contain_text("first tap “Start diversion”")

    await page.route("**/ambulances", lose_the_reply, times=1)
    await double_tap(page, "Start diversion", "Dispatch was told: Closed")
    await double_tap(page, "30 min more", "Extended until")
    (diversion,) = broker.core.facilities.by_id["MINE"].restrictions[2:]
    assert (diversion.until - diversion.since).total_seconds() == 90 * 60
    assert len(await restrictions(broker)) == 3

    await double_tap(page, "End now", re.compile(r"^Ended\.$"))
    assert len(await restrictions(broker, "?active=true")) == 2
    await page.get_by_role("button", name="End now").press("Enter")
    await expect(page.locator("[data-notice=closures]")).to_be_focused()

    async def lose_it_and_outlast_the_retries(route):
        await route.fetch()
        await page.evaluate("() => { const now = Date.now; Date.now = () => now() + 60_000 }")
        await route.abort()

    await page.route("**/restrictions", lose_it_and_outlast_the_retries, times=1)
    await page.get_by_text("Close trauma or a service").click()
    for name in ("Burn", "No specialist", "Close Burn"):
        await tap(page, name)
    await expect(page.locator(".savebar")).to_contain_text("this may not have gone through")
    await page.get_by_label("Authorised by").click()
    await page.keyboard.press("Enter")
    await expect(page.locator(".savebar")).to_contain_text("Saved at")
    assert len(await restrictions(broker, "?what=burnUnit")) == 1


async def test_what_someone_else_changed_is_shown_before_it_is_overwritten(page, broker):
    await enter(page, broker, "nurse")
    await divert(page)
    await choose(page, "Open")
    await box(page, "Surgery: free beds").fill("9")
    await box(page, "Offload time").fill("25")
    await feed(broker, emergency_department=CLOSED, services=beds("surgery", 0))
    await expect(page.locator(".ambulances")).to_contain_text("“feed” reported the ED as closed")
    await expect(page.locator(".conflict")).to_contain_text("changed this to “0”")
    await tap(page, "Open to ambulances and save 2 changes")
    await expect(page.locator(".savebar")).to_contain_text("this has just changed to “Closed")
    assert broker.core.facilities.by_id["MINE"].ambulances.state == "closed"

    await box(page, "Offload time").press("Home")
    await box(page, "Offload time").fill("30")
    await box(page, "Offload time").press("Enter")
    await expect(page.locator(".savebar")).to_contain_text("someone else changed “Surgery")
    await expect(page.locator(".dispatch-sees")).to_contain_text("Open")
    assert (await stated(broker))[1]["surgery"] == 0
    await tap(page, "Keep mine")
    await tap(page, "One fewer: Burn: free beds")
    await expect(page.locator(".caution")).to_contain_text("1 patient more than you have beds")
    await box(page, "Burn: free beds").fill("44")
    await tap(page, "Save 3 changes")
    await expect(page.locator(".savebar .warn")).to_contain_text("Burn: That is more than its 5")
    facility, counts, _ = await stated(broker)
    assert counts == {"burnUnit": 44, "surgery": 9}
    assert facility["emergency_department"]["offloads"] == [{"kind": "land", "minutes": 30}]


async def test_the_keyboard_alone_closes_a_hospital_and_no_edit_outlives_a_logout(page, broker):
    async def tab_to(name):
        for _ in range(80):
            await page.keyboard.press("Tab")
            if (await page.evaluate("document.activeElement.textContent")).startswith(name):
                return
        raise AssertionError(f"Tab never reaches {name}")

    await enter(page, broker, "nurse")
    for name in ("Closed", "Fire", "Close the hospital"):
        await tab_to(name)
        await page.keyboard.press("Enter")
    await expect(page.locator(".dispatch-sees")).to_contain_text("ClosedFire, no end given")
    await expect(page.locator(".savebar .primary")).to_be_focused()
    assert [each["what"] for each in await restrictions(broker)] == ["facility"]
    browser = await page.context.new_cdp_session(page)
    manifest = await browser.send("Page.getAppManifest")
    assert (manifest["errors"], manifest["manifest"]["startUrl"]) == ([], f"{broker.http_url}/")

    await box(page, "Surgery: free beds").fill("7")
    await choose(page, "Open")
    for place in ("Restrictions", "Update"):
        await page.get_by_role("link", name=place).click()
        await expect(page.locator("#tabs [aria-current]")).to_have_text(place)
    await expect(box(page, "Surgery: free beds")).to_have_value("7")
    await page.get_by_role("button", name="Log out").click()
    await log_in(page, "nurse-token")
    await expect(box(page, "Surgery: free beds")).to_have_value("4")
    await expect(page.locator(".savebar .primary")).to_have_text("Nothing to save")


async def test_an_overdue_hospital_corrects_one_value_and_keeps_the_rest(page, broker):
    broker.clock.advance(90_000)
    await broker.core.ageing.catch_up()
    await enter(page, broker, "nurse")
    await box(page, "Burn: free beds").fill("2")
    await tap(page, "Save 1 change")
    await expect(page.locator(".savebar .warn")).to_contain_text("other values are too old")
    await expect(page.get_by_role("checkbox", name="Surgery: 4 available")).to_be_checked()
    await tap(page, "All of this is still correct")
    await expect(page.locator(".confirm .good")).to_contain_text("Confirmed at")
    await expect(page.locator(".dispatch-sees")).to_contain_text("Open")
    assert (await stated(broker))[1] == {"burnUnit": 2, "surgery": 4}


async def test_an_upload_shows_what_it_will_and_will_not_change(page, broker):
    async def upload(name, content):
        file = {"name": name, "mimeType": "application/octet-stream", "buffer": content}
        await page.get_by_label("Spreadsheet").set_input_files(file)
        await expect(page.locator(".preview")).to_contain_text(f"{name} is not sent yet")

    await feed(broker, emergency_department=CLOSED)
    await enter(page, broker, "nurse")
    await page.get_by_text("Upload a spreadsheet").click()
    revision = broker.core.committer.revision
    header = "id,service,available,baseline,ed_status,offload_minutes\n"
    await upload("a.csv", f"{header}MINE,Burn,0,6,,25\nOTHER,surgery,1,,,\nX,y,z,,,\n".encode())
    await expect(page.locator(".compared li")).to_have_text(
        [
            "Offload minutes unknown → 25",
            "Burn: beds in all 5 → 6",
            "ED status stays closed, not unknown",
            "Burn: free beds 0",
        ]
    )
    await expect(page.locator(".preview .notice.bad")).to_have_count(2)
    await expect(page.locator(".preview")).to_contain_text("leaves out all that hospital")
    assert broker.core.committer.revision == revision

    await upload("old.csv", f"id,updated,service,available\nMINE,{ago(hours=5)},Burn,3\n".encode())
    await tap(page, "Send it anyway")
    await expect(page.locator(".upload .warn")).to_have_text("Sent, but no value changed.")

    link = await page.get_by_role("link", name="Download a template").get_attribute("href")
    template = await page.request.get(f"{broker.http_url}/{link}")
    workbook, filled = openpyxl.load_workbook(io.BytesIO(await template.body())), io.BytesIO()
    assert [r[2:4] for r in workbook.active.values][1:] == [("Burn", None), ("surgery", None)]
    workbook.active["D2"], workbook.active["D3"] = 3, 4
    workbook.save(filled)
    await upload("beds.xlsx", filled.getvalue())
    await feed(broker, services=beds("burnUnit", 1))
    await tap(page, "Send 1 change")
    await expect(page.locator(".upload")).to_contain_text("Not sent: some values have just changed")
    await expect(page.locator(".compared")).to_contain_text("Burn: free beds 1 → 3")
    await page.get_by_role("heading", name="beds.xlsx").click()
    await tap(page, "Send 1 change")
    await expect(page.locator(".upload .good")).to_have_text("Sent. 1 value changed.")
    assert (await stated(broker))[1] == {"burnUnit": 3, "surgery": 4}


async def test_two_coordinators_on_a_bad_link_lose_no_patient(page, broker):
    entries = [{"id": f"Z{n}", "regions": ["City"]} for n in range(15)]
    await broker.http("POST", "/api/registry", json=entries, headers=bearer("ops"))
    id = (await post(broker, "/api/requests", title="Crash", region="City"))["id"]
    other, link_is_back = await another_person(page), asyncio.Event()
    for each in (page, other):
        await enter(each, broker, "duty", f"request?id={id}")

    async def slow_and_lost(route):
        await route.fetch()
        await link_is_back.wait()
        await route.abort()

    await page.route("**/sent", slow_and_lost, times=1)
    label = "sent to Hospital OTHER: Immediate (red)"
    more = page.get_by_role("button", name=f"One more {label}")
    place = await more.bounding_box()
    for _ in range(4):
        for each in (page, other):
            await tap(each, f"One more {label}")
    await feed(broker, emergency_department={"triage": [{"code": "red", "count": 2}]})
    await expect(row(page, "MINE")).to_contain_text("Answered")
    await expect(box(page, label)).to_have_value("4")
    await expect(row(page, "OTHER")).to_contain_text("sending…")
    link_is_back.set()
    for each in (page, other):
        await expect(box(each, label)).to_have_value("8")
    await expect(more).to_be_focused()
    assert await more.bounding_box() == place

    await box(page, label).fill("12")
    await tap(other, f"One more {label}")
    await expect(page.locator("tr.sum")).to_contain_text("9 sent")
    await box(page, label).press("Enter")
    await expect(row(page, "OTHER")).to_contain_text(
        "Not recorded: someone else has just made it 9"
    )
    await expect(box(page, label)).to_have_value("9")
    await box(page, label).fill("12")
    await box(page, label).press("Enter")
    await expect(box(other, label)).to_have_value("12")

    await post(broker, f"/api/requests/{id}/sent", facility="MINE", add={"black": 1})
    await row(page, "Z9").scroll_into_view_if_needed()
    await expect(page.get_by_role("columnheader", name="Immediate (red)")).to_be_in_viewport()
    await expect(box(page, "sent to Hospital MINE: Expectant")).to_have_value("1")
    link = await page.get_by_role("link", name="Download CSV").get_attribute("href")
    table = await (await page.request.get(f"{broker.http_url}/{link}")).text()
    rows = [(r["red_can_take"], r["red_sent"]) for r in csv.DictReader(io.StringIO(table))]
    assert rows[:2] == [("2", "0"), ("", "12")]


async def test_a_coordinator_holds_a_region_and_ends_a_diversion(page, broker):
    await feed(broker, "OTHER", emergency_department=CLOSED)
    broker.clock.advance(7300)
    await post(broker, "/api/updatable/OTHER/ambulances", choice="diversion", reason="Full")
    nurse = await another_person(page)
    await enter(nurse, broker, "nurse")
    await divert(nurse)
    await enter(page, broker, "duty", "restrictions")
    page.on("dialog", lambda dialog: dialog.accept())
    await tap(page, "End now: ED diversion at Hospital OTHER")
    await expect(page.locator(".notice.warn")).to_contain_text("sees the ED as closed: Flood")
    await expect(page.locator(".overlong")).to_contain_text("Hospital OTHER")

    await page.get_by_text("Suspend diversion").click()
    for name in ("City", "Major incident", "Start the hold"):
        await tap(page, name)
    await expect(nurse.locator(".dispatch-sees")).to_contain_text("AdvisoryHeld open")
    await expect(nurse.locator(".ambulances .notice")).to_contain_text("Major incident")
    await expect(nurse.get_by_role("button", name="Diversion Suspended")).to_be_disabled()
    held = page.get_by_text("Held open: dispatch sees Advisory")
    await expect(held).to_be_visible()
    await tap(page, "End the hold")
    await expect(held).to_be_hidden()
    await expect(nurse.locator(".dispatch-sees")).to_contain_text("Closed")
