"""What a dispatcher does on the board, in a real Chromium."""

import re

import pytest
from axe_playwright_python.async_playwright import Axe
from playwright.async_api import expect

from broker.web.board import events
from tests.support.harness import client
from tests.support.hospitals import hospital, publish, region, ward
from tests.support.samples import FULL_REPORT, ago, qsb
from tests.web.board.test_board import cell, log_in, opened, row, visit

RED = {"is_ok": True, "colour": "red"}
RECORD_MAP_NAMES = """window.named = [];
const write = CanvasRenderingContext2D.prototype.fillText;
CanvasRenderingContext2D.prototype.fillText = function (words, ...rest) {
    window.named.push(words);
    write.call(this, words, ...rest);
};"""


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
    await expect(cell(page, "A", "Ambulances")).to_have_text("Open")
    await expect(cell(page, "A", "Burn").locator(".bad")).to_have_text("red:")
    await expect(cell(page, "A", "Offload").locator(".bad")).to_have_text("75 min")
    await page.set_viewport_size({"width": 920, "height": 900})
    await expect(cell(page, "A", "Notes").locator("li")).to_have_text(
        ["Adult trauma not OK", "Surgery not OK", "+1"]
    )
    await expect((await opened(page, "A")).locator(".warnings li")).to_have_text(
        ["Adult trauma not OK: On bypass", "Surgery not OK", "Remark: Lockdown"]
    )
    await expect(row(page, "B")).to_contain_text("Advisoryreroute")
    await expect(cell(page, "C", "Notes")).to_be_empty()
    await expect(cell(page, "total", "Triage red")).to_have_text("2")

    await page.get_by_label("Sound").check()
    await expect(page.locator(".recent li").first).to_be_visible()
    await expect(page.get_by_text("until you click")).to_be_hidden()
    assert not await page.evaluate("window.rang")
    await update(broker, "A", emergency_department={"traffic": {"status": "closed"}})
    await expect(cell(page, "A", "Triage red").locator("s")).to_have_text("2")
    await expect(page.locator(".recent li").first).to_contain_text("ED is closed")
    assert await page.evaluate("window.rang")
    await page.set_viewport_size({"width": 360, "height": 740})  # A phone hides the counts.
    await expect(cell(page, "A", "Notes").locator("ul")).to_have_attribute(
        "title", re.compile("Offload land 75 min")
    )
    await page.set_viewport_size({"width": 1440, "height": 900})
    await page.get_by_role("link", name="Wall").click()  # Its rows cannot be opened.
    await expect(page.locator(".wall")).to_be_visible()
    await expect(cell(page, "A", "Notes")).to_contain_text(re.compile("trauma not OK.*Surgery not"))


async def test_no_cell_or_graph_looks_better_than_its_facility(page, start):
    broker = await start(overdue_after="6h")
    wards = ward("burnUnit", 0), ward("surgery", 3), ward("traumaCenter", ok=False)
    await publish(
        broker,
        hospital("A", *wards, updated=ago(minutes=1)),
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
    await expect(cell(page, "A", "Trauma")).to_have_text("Closed")
    details = await opened(page, "A")
    await expect(details.locator(".strained")).to_have_text("0 fullred")
    await expect(details.locator(".fact", has_text="Adult")).to_contain_text("Closed")
    await expect(details.locator(".warnings li")).to_contain_text(
        ["Surgery closed: Leak", "Adult trauma: No neurosurgeon", "Dialysis: Until noon"]
    )
    await expect(page.locator(".recent")).to_contain_text("Stale: ED ")

    for id, caption in {
        "A": "Surgery: closed now; was 3",
        "LATE": "Burn: no count now; was 4",
    }.items():
        await visit(page, broker, f"facility?id={id}&hours=6")
        await expect(page.get_by_role("img", name=caption)).to_be_visible()
    # It reported two of the six hours ago, and its own time limit is one.
    line = page.get_by_role("img", name=caption).locator(".line")
    await expect(line).to_have_attribute("d", re.compile(r"^M66\d[\d.]* [\d.]+H8[23]\d[\d.]*$"))


async def test_closed_eds_stand_by_name_with_holds_and_those_that_never_reported(page, start):
    broker = await start()
    ids = ["DIVERTING", "FEED", "EVACUATED", "HELD", "RED", "FAR"]
    for id in (*ids[:5], "NEW"):
        await broker.http("PUT", f"/api/registry/{id}", json={"name": id, "regions": ["City"]})
    await publish(
        broker,
        *(hospital(id, north=n / 500) for n, id in enumerate(("DIVERTING", "HELD", "RED"))),
        hospital("FEED", ed="closed", north=0.01),
        hospital("EVACUATED", ok=False, comment="Fire", north=0.012),
        hospital("FAR", ed="closed", north=1),
    )
    await update(broker, "RED", emergency_department={"status": RED})
    wish = {"what": "ed", "reason": "Saturated", "for": "1h"}
    for id in ("DIVERTING", "HELD"):
        await broker.http("POST", f"/api/facilities/{id}/restrictions", json=wish)
    hold = {"facilities": ["HELD"], "reason": "Nowhere else", "for": "2h"}
    await broker.http("POST", "/api/holds", json=hold)
    await page.add_init_script(RECORD_MAP_NAMES)

    await visit(page, broker, "?region=City&q=red")  # A search hides no closed ED.
    cards = [
        r"DIVERTING.*Closed until .*\d\. Saturated",
        r"EVACUATED.*Closed, no end given\. Not OK: Fire",
        "FEED.*Closed, no end given",
    ]
    await expect(page.locator(".closed-eds li")).to_have_text(list(map(re.compile, cards)))
    await expect(page.locator(".site")).to_have_text(re.compile("REDAdvisoryED red"))
    await expect(page.locator(".unreported")).to_have_text("Never reported NEW")
    await page.get_by_role("link", name="3 closed").click()
    await expect(page.locator(".site .name")).to_have_text(
        ["Hospital DIVERTING", "Hospital EVACUATED", "Hospital FEED"]
    )
    for place in ("?region=City", "?region=City&wall=1", "sheet?region=City"):
        await visit(page, broker, place)
        await expect(page.locator(".closed-eds li")).to_have_count(3)
        await expect(page.locator(".hold")).to_contain_text("suspended at Hospital HELD until")
        await expect(row(page, "HELD")).to_contain_text("AdvisoryHeld open, asked to divert: Sat")
        await expect(row(page, "DIVERTING").locator(".warnings li")).to_have_count(1)

    # Five marks lie on one spot, so there is room for few names.
    await page.evaluate("window.named = []")
    await visit(page, broker, "?")
    await expect(page.locator(".closed-eds li")).to_have_count(4)
    await page.wait_for_function("() => window.named.includes('Hospital FAR')")
    first = (await page.evaluate("window.named"))[:4]
    assert sorted(first) == [f"Hospital {id}" for id in ("DIVERTING", "EVACUATED", "FAR", "FEED")]

    await page.get_by_role("link", name="Regions").click()
    await page.get_by_role("link", name="In no region").click()
    await expect(page.locator("h1")).to_have_text("In no region")
    await page.get_by_role("link", name="1 closed").click()
    await expect(page.locator(".site .name")).to_have_text(["Hospital FAR"])


async def test_a_closure_stays_on_the_facilitys_page_and_its_end_opens_no_silent_ed(page, start):
    broker = await start(overdue_after="2h")
    await publish(broker, hospital("A", ward("burnUnit", 40)))
    broker.clock.advance(3600)
    wish = {"what": "ed", "reason": "Saturated", "for": "2h"}
    await broker.http("POST", "/api/facilities/A/restrictions", json=wish)
    await visit(page, broker, "facility?id=A&hours=6")
    broker.clock.advance(3 * 3600)
    await expect(page.locator(".recent")).to_contain_text("ED is unknown; it was closed")
    await expect(page.locator(".recent .good")).to_have_count(0)
    await expect(page.locator(".episodes tbody tr")).to_have_text(
        [re.compile("^Unknown.* to now.*Overdue$"), re.compile("^Closed.*2 hSaturated$")]
    )
    # Of the six hours, the first two are unrecorded, and the fourth and fifth were closed.
    for look, expected in (
        ("is-open", (333, 167)),
        ("is-closed", (500, 333)),
        ("behind", (500, 333)),
    ):
        bar = page.locator(f".plot .{look}")
        found = [float(await bar.get_attribute(name)) for name in ("x", "width")]
        assert found == pytest.approx(expected, abs=10)


async def test_25_rows_fit_a_desk_and_a_wall_is_large_and_cuts_off_no_column(page, start):
    broker = await start(mode="drill")
    wards = [ward(f"service{n}", n) for n in range(12)]
    name = "Saint Bartholomew Regional Medical Center"
    await publish(
        broker,
        *(
            hospital(f"{n:02}", *wards, name=name, ed=("normal", "closed")[n < 3])
            for n in range(25)
        ),
    )
    await page.set_viewport_size({"width": 1920, "height": 1080})
    await visit(page, broker)
    await expect(page.locator(".site").nth(24)).to_be_in_viewport(ratio=1)
    await visit(page, broker, "?wall=1&columns=" + ",".join(f"service{n}" for n in range(12)))
    for width, height, least in (
        (1920, 1080, 28),
        (3840, 2160, 56),
        (1080, 1920, 28),
        (1280, 720, 18),
    ):
        await page.set_viewport_size({"width": width, "height": height})
        await expect(page.locator(".wall .listing footer")).to_contain_text("No room for")
        await expect(page.locator("thead th:visible").last).to_be_in_viewport(ratio=1)
        for names in (".site .name", ".closed-eds b"):
            size = await page.locator(names).first.evaluate("e => getComputedStyle(e).fontSize")
            assert float(size.removesuffix("px")) >= least


async def test_order_and_columns_are_in_the_address_and_a_wall_shows_every_row(
    page, start, monkeypatch
):
    monkeypatch.setattr(events, "HEARTBEAT", 3600)  # Or each jump of the clock would be an outage.
    broker = await start()
    await publish(broker, *(hospital(f"{n:02}", ward("burnUnit", n)) for n in range(60)))
    await page.clock.install()
    await visit(page, broker)
    names = page.locator(".facilities .name:visible")
    await page.get_by_role("button", name="Burn").click()
    await expect(names.first).to_have_text("Hospital 59")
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

    await update(broker, "DOWN", adult_trauma={"level": "level1", "status": {"is_ok": True}})
    await visit(page, broker, "find?service=traumaCenter&at=36,-121")  # It needs no free bed.
    await expect(page.locator(".offered .name")).to_have_text(["Hospital DOWN"])

    await page.get_by_role("link", name="Regions").click()
    await page.get_by_role("link", name="N", exact=True).click()
    await expect(page.get_by_role("img", name="EDs: 0 closed now")).to_be_visible()
    await page.get_by_role("link", name="Show its hospitals").click()
    await expect(page.locator(".facilities .name")).to_have_text(["Hospital UP"])


@pytest.mark.timeout(600)
async def test_every_page_fits_a_phone_and_axe_finds_nothing_serious_in_either_theme(page, start):
    broker = await start(mode="drill")
    await publish(broker, *region())
    await broker.http("POST", "/api/reports", content=FULL_REPORT)
    await update(broker, "FAR", services=[{"code": "burnUnit", "status": RED}])
    wish = {"what": "ed", "reason": "Full", "for": "1h"}
    await broker.http("POST", "/api/facilities/FULL/restrictions", json=wish)
    asked = {"title": "Bus crash", "facilities": ["FAR", "NEAR"], "ask": ["triage"]}
    request = await broker.http("POST", "/api/requests", json=asked)
    assert request.status_code == 201, request.text
    await (await broker.connect()).ask(qsb())
    push, *_ = await broker.get("/api/messages?direction=out")
    await visit(page, broker)
    await page.evaluate(Axe().axe_script)
    faults = []
    for place, ready in {
        "": ".recent li",
        "regions?state=CA&county=Midland": ".plot",
        "?wall=1": ".wall .site",
        "sheet": ".sheet .site",
        "find?service=burnUnit&at=36,-121": ".offered",
        "facility?id=COMM-HOSP": ".facility .plot",
        "update?id=FAR": ".savebar",
        "restrictions": ".restriction-list",
        "requests": "table.requests",
        f"request?id={request.json()['id']}": "table.answers",
        "ask": ".new-request fieldset",
        "connections": ".subscriptions",
        "messages": "table.messages",
        f"message?id={push['id']}": ".rows",
        "events": "table.events",
        "hospitals": "table.hospitals",
        "hospital?id=FAR": ".halves",
        "people": ".admin footer",
        "person": ".admin form",
        "system": ".admin form",
    }.items():
        await page.set_viewport_size({"width": 1440, "height": 900})
        await visit(page, broker, place)
        await expect(page.locator(ready).first).to_be_visible()
        if not place:
            await opened(page, "FAR")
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
