"""What a dispatcher does on the board, in a real Chromium."""

import re

import pytest
from axe_playwright_python.async_playwright import Axe
from playwright.async_api import expect

from tests.support.harness import client
from tests.support.hospitals import hospital, publish, region, ward
from tests.support.samples import FULL_REPORT, ago, qsb
from tests.web.board.test_board import cell, log_in, row, visit

RED = {"is_ok": True, "colour": "red"}


async def update(broker, id, **parts):
    response = await broker.http("PATCH", f"/api/facilities/{id}", json=parts)
    assert response.status_code == 200, response.text


async def serious_faults(page):
    """What axe finds in the page as it stands, in both themes. Its script must be loaded."""
    faults = []
    for theme in ("light", "dark"):
        await page.emulate_media(color_scheme=theme)
        await expect(page.locator("html")).to_have_attribute("data-theme", theme)
        # Handing over the rest of the result, with every rule that passed, is slow.
        run = "axe.run({resultTypes: ['violations']}).then(result => result.violations)"
        violations = await page.evaluate(run)
        faults += [
            (page.url, theme, each["id"], each["nodes"][0]["html"][:150])
            for each in violations
            if each["impact"] in ("serious", "critical")
        ]
    return faults


async def test_a_row_hides_nothing_bad_and_an_ed_closing_is_heard(page, start):
    broker = await start()
    wards = ward("burnUnit", 3), ward("surgery", 1, ok=False)
    await publish(broker, hospital("A", *wards), hospital("B", ed="reroute"), hospital("C"))
    await update(
        broker,
        "A",
        services=[{"code": "burnUnit", "status": RED}],
        adult_trauma={"status": {"is_ok": False, "comment": {"text": "On bypass"}}},
        remarks={"text": "Lockdown"},
        emergency_department={
            "offloads": [{"kind": "land", "minutes": 75}],
            "triage": [{"code": "red", "count": 2}],
        },
    )
    await page.add_init_script("OscillatorNode.prototype.start = () => (window.rang = true)")
    await page.add_init_script("OscillatorNode.prototype.stop = () => {}")
    await visit(page, broker, "?columns=burnUnit")
    await expect(cell(page, "A", "Status")).to_have_text("Limited")
    await expect(cell(page, "A", "Burn").locator(".strained")).to_have_text("3red")
    await expect(cell(page, "A", "Offload").locator(".bad")).to_have_text("75 min")
    await expect(row(page, "A").locator(".warnings li")).to_have_text(
        ["Adult trauma not OK: On bypass", "Surgery not OK", "Remark: Lockdown"]
    )
    await expect(cell(page, "B", "ED").locator(".warn")).to_have_text("reroute")
    await expect(cell(page, "C", "Status")).to_have_text("OK")
    await expect(cell(page, "total", "Triage red")).to_have_text("2")

    await page.get_by_label("Sound").check()
    await expect(page.locator(".recent li").first).to_be_visible()
    await expect(page.get_by_text("until you click")).to_be_hidden()
    assert not await page.evaluate("window.rang")
    await update(broker, "A", emergency_department={"traffic": {"status": "closed"}})
    await expect(cell(page, "A", "Triage red").locator("s")).to_have_text("2")
    await expect(page.locator(".recent li").first).to_contain_text("ED is closed")
    assert await page.evaluate("window.rang")


async def test_no_cell_or_graph_looks_better_than_its_facility(page, start):
    broker = await start(overdue_after="6h")
    await publish(
        broker,
        hospital("A", ward("burnUnit", 0), ward("surgery", 3), ward("traumaCenter", ok=False)),
        hospital("LATE", ward("burnUnit", 4), updated=ago(hours=2)),
        hospital("STALE", updated=ago(hours=9)),
    )
    await broker.http("PUT", "/api/registry/LATE", json={"overdue_after": "1h"})
    await update(broker, "STALE", remarks="Still here")
    await update(
        broker,
        "A",
        services=[
            {"code": "burnUnit", "status": RED},
            {"code": "dialysis", "status": {"is_ok": True, "comment": {"text": "Until noon"}}},
        ],
        adult_trauma={"status": {"is_ok": True, "comment": {"text": "No neurosurgeon"}}},
    )
    wish = {"what": "surgery", "reason": "Leak", "for": "1h"}
    await broker.http("POST", "/api/facilities/A/restrictions", json=wish)

    await visit(page, broker, "?columns=burnUnit,traumaCenter,dialysis")
    await expect(cell(page, "A", "Burn").locator(".strained")).to_have_text("0 fullred")
    await expect(cell(page, "A", "Trauma").locator(".badge")).to_have_text("Not OK")
    await expect(row(page, "A").locator(".warnings li")).to_contain_text(
        ["Restricted: Surgery: Leak", "Adult trauma: No neurosurgeon", "Dialysis: Until noon"]
    )
    await expect(page.locator(".recent")).to_contain_text("Stale: ED ")

    for id, caption in {
        "A": "Surgery: was 3 free; not OK now",
        "LATE": "Burn: was 4 free; no count now",
    }.items():
        await visit(page, broker, f"facility?id={id}")
        await expect(page.get_by_role("img", name=caption)).to_be_visible()
    # The only report is at the left edge, and the line must not run on from there.
    line = page.get_by_role("img", name=caption).locator(".line")
    await expect(line).to_have_attribute("d", re.compile(r"^M([\d.]+) [\d.]+H\1$"))


async def test_order_and_columns_are_in_the_address_and_a_wall_shows_every_row(page, start):
    broker = await start()
    await publish(broker, *(hospital(f"{n:02}", ward("burnUnit", n)) for n in range(60)))
    await page.clock.install()
    await visit(page, broker)
    names = page.locator(".facilities .name:visible")
    await page.get_by_role("button", name="Burn").click()
    await expect(names.first).to_have_text("Hospital 59")  # It was on the second page.
    await page.get_by_text("Columns").click()
    await page.get_by_label("Trauma").check()
    await expect(page).to_have_url(re.compile("sort=-beds.burnUnit&columns=burnUnit%2CtraumaC"))

    await page.get_by_role("link", name="Sheet").click()
    await expect(names).to_have_count(60)
    await page.go_back()
    await page.get_by_role("link", name="Wall").click()
    await expect(page.get_by_role("button", name="Pause")).to_be_visible()
    seen = []
    while len(seen) < 60:
        await expect(names.first).to_have_text(f"Hospital {59 - len(seen):02}")
        await expect(names.last).to_be_in_viewport(ratio=1)
        seen += await names.all_inner_texts()
        await page.clock.fast_forward(15_000)
    await expect(names.first).to_have_text("Hospital 59")


async def test_a_service_without_beds_is_found_by_widening_the_circle(page, start):
    broker = await start()
    lab = "cardiology.invasive"
    await publish(
        broker, hospital("DOWN", ward(lab, ok=False)), hospital("UP", ward(lab), north=0.4)
    )
    await broker.http("PUT", "/api/registry/UP", json={"phone": "+1 555 0100", "regions": ["N"]})
    await visit(page, broker, f"find?service={lab}&at=36,-121&need=working&km=10")
    await expect(page.locator(".passed .name")).to_have_text(["Hospital DOWN"])
    await expect(page.locator(".passed")).to_be_visible()
    await page.get_by_role("button", name="the nearest is 44.5 km away").click()
    await expect(page.locator(".offered .name")).to_have_text(["Hospital UP"])
    await expect(page.get_by_role("link", name="555")).to_have_attribute("href", "tel:+15550100")

    await page.get_by_role("link", name="Regions").click()
    await page.get_by_role("link", name="N", exact=True).click()
    await expect(page.locator(".facilities .name")).to_have_text(["Hospital UP"])
    await expect(page.get_by_role("img", name="EDs: 0 diverting")).to_be_visible()


@pytest.mark.timeout(600)
async def test_every_page_fits_a_phone_and_axe_finds_nothing_serious_in_either_theme(page, start):
    broker = await start(mode="drill")
    await publish(broker, *region())
    await broker.http("POST", "/api/reports", content=FULL_REPORT)
    await update(broker, "FAR", services=[{"code": "burnUnit", "status": RED}])
    wish = {"what": "ed", "reason": "Full", "for": "1h"}
    await broker.http("POST", "/api/facilities/FULL/restrictions", json=wish)
    asked = {"title": "Bus crash", "facilities": ["FAR", "NEAR"], "ask": ["triage"]}
    opened = await broker.http("POST", "/api/requests", json=asked)
    assert opened.status_code == 201, opened.text
    await (await broker.connect()).ask(qsb())
    push, *_ = await broker.get("/api/messages?direction=out")
    await visit(page, broker)
    await page.evaluate(Axe().axe_script)
    faults = []
    for place, ready in {
        "": ".recent li",
        "regions?state=CA&county=Midland": ".plot",
        "?wall=1": ".wall .recent li",
        "sheet": ".sheet table",
        "find?service=burnUnit&at=36,-121": ".offered",
        "facility?id=COMM-HOSP": ".facility footer, .facility h2 .choices",
        "update?id=FAR": ".savebar",
        "restrictions": ".restriction-list",
        "requests": "table.requests",
        f"request?id={opened.json()['id']}": "table.answers",
        "ask": ".new-request fieldset",
        "connections": ".subscriptions",
        "messages": "table.messages",
        f"message?id={push['id']}": ".rows",
        "events": "table.events",
    }.items():
        await page.set_viewport_size({"width": 1440, "height": 900})
        await visit(page, broker, place)
        await expect(page.locator(ready).first).to_be_visible()
        faults += await serious_faults(page)
        await page.set_viewport_size({"width": 360, "height": 740})
        if (width := await page.evaluate("document.documentElement.scrollWidth")) > 360:
            faults.append((place, width))
    assert faults == []


async def test_the_login_form_fits_a_phone_and_axe_finds_nothing_serious(page, start):
    broker = await start(clients=[client("ops", "admin")])
    await page.set_viewport_size({"width": 360, "height": 740})
    await page.goto(broker.http_url)
    await log_in(page, "guess")
    await expect(page.locator(".login .notice")).to_be_visible()
    await page.evaluate(Axe().axe_script)
    assert await serious_faults(page) == []
    assert await page.evaluate("document.documentElement.scrollWidth") <= 360
