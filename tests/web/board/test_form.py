"""The pages that write, in a real Chromium."""

import re

import pytest
from playwright.async_api import expect

from tests.support.harness import bearer, client
from tests.support.hospitals import hospital, publish, ward
from tests.support.samples import ago
from tests.web.board.test_board import cell, log_in, row

MARKUP = '<img src=x onerror="alert(1)">'
CLIENTS = [
    client("nurse", "publish", facilities=["MINE"]),
    client("feed", "publish", facilities=["MINE", "OTHER"]),
    client("duty", "coordinate"),
    client("ops", "admin", "subscribe"),
]


@pytest.fixture
async def broker(start):
    broker = await start(clients=CLIENTS, restrictions={"longest": {"ed": "2h"}})
    wards = ward("burnUnit", 1, 8), ward("surgery", 4), ward("pediatrics", 2)
    mine = hospital("MINE", *wards, updated=ago(hours=1))
    await publish(broker, mine, hospital("OTHER", north=0.1), headers=bearer("feed"))
    return broker


async def enter(page, broker, who, place=""):
    await page.goto(f"{broker.http_url}/#/{place}")
    await log_in(page, f"{who}-token")
    await expect(page.locator("#link")).to_have_text("Live")


async def another_person(page):
    return await page.context.browser.new_page(locale="en-US")


async def tap(page, name):
    await page.get_by_role("button", name=name, exact=True).click()


async def choose(page, answer):
    await page.get_by_role("button", name=re.compile(f"^{answer} (?!to ambulances)")).click()


async def divert(page, length="1 h"):
    await choose(page, "Diversion")
    for name in ("ED at capacity", length, "Start diversion"):
        await tap(page, name)
    await expect(page.locator(".savebar")).to_contain_text("Dispatch was told: Closed")


async def feed(broker, id="MINE", **update):
    path = f"/api/facilities/{id}"
    response = await broker.http("PATCH", path, json=update, headers=bearer("feed"))
    assert response.status_code == 200, response.text


def beds(code, available):
    return [{"code": code, "beds": {"available": available}}]


async def stated(broker):
    """The facility, its beds by code, and who stated each part."""
    own = await broker.get("/api/updatable/MINE", "nurse")
    counts = {each["code"]: each["beds"].get("available") for each in own["stated"]["services"]}
    return own["stated"], counts, {part["part"]: part["source"] for part in own["parts"]}


async def times_of_parts(broker):
    own = await broker.get("/api/updatable/MINE", "nurse")
    return {part["part"]: part["as_of"] for part in own["parts"]}


async def made_younger(broker, before):
    return {part for part, time in (await times_of_parts(broker)).items() if time > before[part]}


async def test_a_nurse_sends_only_what_she_changed_and_loses_nothing(page, broker):
    await enter(page, broker, "nurse")
    burn = page.get_by_role("textbox", name="Burn: free beds")
    await burn.fill("3x")
    await page.get_by_role("textbox", name="Pediatrics: free beds").fill("")
    await page.get_by_role("textbox", name="Immediate (red)").fill("2")
    await page.get_by_label("Remarks").fill(MARKUP)
    for name in ("One more: Surgery: free beds", "One fewer: Surgery: free beds"):
        await tap(page, name)  # It is only touched, so it follows the feed.
    triage = {"triage": [{"code": "green", "count": 9}]}
    await feed(broker, services=beds("surgery", 6), emergency_department=triage)
    await expect(page.get_by_role("textbox", name="Surgery: free beds")).to_have_value("6")
    await tap(page, "Save 4 changes")
    await expect(page.locator(".savebar")).to_contain_text("Not saved: Burn: free beds must be")
    await burn.fill("3")
    await page.route("**/api/facilities/*", lambda route: route.abort(), times=1)
    await burn.press("Enter")
    await expect(page.locator(".savebar")).to_contain_text("Saved at")

    facility, counts, sources = await stated(broker)
    assert counts == {"burnUnit": 3, "surgery": 6, "pediatrics": None}
    assert facility["services"][0]["beds"]["baseline"] == 8
    assert facility["remarks"] == {"text": MARKUP}
    colours = {each["code"]: each["count"] for each in facility["emergency_department"]["triage"]}
    assert colours == {"red": 2, "green": 9}
    assert {part for part, source in sources.items() if source == "nurse"} == {
        *("services.burnUnit.beds", "services.pediatrics.beds"),
        *("emergency_department.triage", "remarks"),
    }

    table = {"name": "beds.csv", "mimeType": "text/csv"}
    table["buffer"] = b"id,service,available\nMINE,surgery,11\n"
    await page.get_by_text("Upload a spreadsheet").click()
    await page.get_by_label("Spreadsheet").set_input_files(table)
    await expect(page.locator(".preview")).to_contain_text("Surgery: free beds 6 → 11")
    assert (await stated(broker))[1]["surgery"] == 6
    await tap(page, "Send 1 change")
    await expect(page.get_by_role("textbox", name="Surgery: free beds")).to_have_value("11")


async def test_still_correct_overwrites_no_feed_and_restates_no_diversion(page, broker):
    await enter(page, broker, "nurse")
    await divert(page, "2 h")
    await expect(page.locator(".dispatch-sees")).to_contain_text("ClosedED at capacity, until")
    await expect(page.locator(".running")).to_contain_text("It cannot be made longer")

    async def overtake(route):
        await feed(broker, services=beds("burnUnit", 0), last_update=ago(minutes=2))
        before.update(await times_of_parts(broker))
        await route.continue_()

    before = {}
    await page.route("**/confirm*", overtake, times=1)
    await tap(page, "All of this is still correct")
    await expect(page.locator(".confirm .warn")).to_contain_text("had just changed: Burn.")
    facility, counts, sources = await stated(broker)
    assert (counts["burnUnit"], set(sources.values())) == (0, {"feed"})
    confirmed = await made_younger(broker, before)
    assert confirmed >= {"services.surgery.beds", "emergency_department.traffic"}
    assert "services.burnUnit.beds" not in confirmed
    assert facility["emergency_department"]["traffic"] == {"status": "normal"}


async def test_the_board_follows_a_diversion_and_reports_its_hours(page, broker):
    nurse = await another_person(page)
    await enter(page, broker, "duty")
    await enter(nurse, broker, "nurse")
    await choose(nurse, "Diversion")
    await nurse.get_by_label("Reason, in your own words").fill(MARKUP)
    await tap(nurse, "Start diversion")
    await expect(page.locator(".heading .counts a")).to_have_text(["1 closed", "1 open"])
    await expect(page.locator(".closed-eds")).to_contain_text(re.compile(r"until .*\d\. <img"))
    await tap(nurse, "30 min more")
    await expect(nurse.get_by_text("Extended until")).to_be_visible()
    await page.goto(f"{broker.http_url}/#/restrictions")
    broker.clock.advance(7200)
    await expect(page.get_by_text("No restriction is in force")).to_be_visible()
    await expect(row(page, "0")).to_have_text(f"Hospital MINEED diversion{MARKUP}11.5")
    await expect(nurse.locator(".running")).to_have_count(0)
    await page.goto(f"{broker.http_url}/#/events")
    await page.get_by_label("Kind").select_option("restriction")
    actions = [re.compile(words, re.IGNORECASE) for words in ("expired", "extended", "started")]
    await expect(page.locator(".events tbody th")).to_contain_text(actions)
    await expect(page.locator(".events td a").first).to_have_text("Hospital MINE")


async def test_the_board_shows_ages_and_the_silent_until_its_login_is_ended(page, broker):
    await enter(page, broker, "ops")
    entry = {"name": MARKUP}
    await broker.http("PUT", "/api/registry/NEW", json=entry, headers=bearer("ops"))
    await expect(page.locator(".unreported")).to_have_text(f"Never reported {MARKUP}")
    await feed(broker, services=beds("surgery", 6))
    await expect(cell(page, "MINE", "Burn")).to_contain_text(re.compile(r"^16\d min ago"))

    broker.clock.advance(86_400 - 1800)
    await log_in(page, "ops-token")  # The shift's login has expired meanwhile.
    await expect(row(page, "MINE")).to_contain_text("UnknownED status is too old")
    await expect(cell(page, "MINE", "Burn")).to_have_text("?")
    await row(page, "MINE").locator(".opener").click()
    await expect(row(page, "MINE")).to_contain_text("?was 1 available of 8, 24 h ago")
    await page.get_by_role("link", name="Admin").click()
    await page.get_by_role("link", name="Connections").click()
    page.on("dialog", lambda dialog: dialog.accept())
    await tap(page, "End")
    await expect(page.get_by_label("Token")).to_be_visible()


async def test_still_correct_revives_nothing_stale_and_keeps_wards_apart(page, broker):
    down = {"status": {"is_ok": False, "comment": "Flooded"}, "remarks": "Ring first"}
    wards = [{"name": "North", **down}, {"name": "South", "status": {"is_ok": True}}]
    wards = [each | beds("dialysis", n)[0] for n, each in enumerate(wards, 5)]
    broker.clock.advance(86_400 - 1800)
    await feed(broker, services=wards)
    await enter(page, broker, "nurse")
    await expect(page.locator("form")).to_contain_text("Too old to count. It was 1 available of 8")
    broker.clock.advance(10)
    before, times = await stated(broker), await times_of_parts(broker)
    await tap(page, "All of this is still correct")
    await expect(page.locator(".confirm .warn")).to_contain_text("Still unknown to dispatch: Amb")
    after = await stated(broker)
    assert after == before
    confirmed = await made_younger(broker, times)
    assert confirmed == {"services.dialysis.beds", "services.dialysis.status"}


async def test_a_coordinator_asks_a_circle_and_silence_is_not_zero(page, broker):
    quiet = {"name": "Quiet", "position": [36.05, -121]}
    await broker.http("PUT", "/api/registry/QUIET", json=quiet, headers=bearer("ops"))
    nurse = await another_person(page)
    await enter(nurse, broker, "nurse")
    await enter(page, broker, "duty", "ask")
    await page.get_by_label("Incident").fill(MARKUP)
    await page.locator(".surface").click()
    await expect(page.locator(".reach")).to_contain_text("asks 2 hospitals")
    await tap(page, "Send the request")
    total = page.locator("tr.sum")
    await expect(total).to_contain_text("3 waiting? in all, 0 sent 3 silent")

    await expect(nurse.locator(".requested")).to_contain_text(f"Status request: {MARKUP}")
    await tap(nurse, "We have seen this")
    await expect(row(page, "MINE")).to_contain_text("Seen")
    await nurse.get_by_role("textbox", name="Immediate (red)").fill("3")
    await tap(nurse, "Save 1 change")
    await expect(row(page, "MINE")).to_contain_text("by nurse")
    await tap(page, "One more sent to Hospital MINE: Immediate (red)")
    await expect(total).to_contain_text("3 in all, 1 sent 2 silent")

    await row(page, "OTHER").get_by_role("link", name="Answer for it").click()
    await tap(page, "One more: Immediate (red)")
    await tap(page, "Save 1 change")
    await expect(page.locator(".answered")).to_be_visible()
    await page.get_by_role("link", name="All answers").click()
    broker.clock.advance(601)
    await expect(total).to_contain_text("2 answered1 late4 in all, 1 sent 1 silent")
    await expect(row(page, "QUIET")).to_contain_text("Never reported")
    page.on("dialog", lambda dialog: dialog.accept())
    await tap(page, "Close the request")
    await expect(nurse.get_by_role("textbox", name="Immediate (red)")).to_have_value("")
