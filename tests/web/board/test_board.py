"""The board, in a real Chromium."""

import asyncio
import re
from urllib.parse import quote

import pytest
from playwright.async_api import expect

from broker.errors import Unavailable
from broker.web.board import events
from tests.support.harness import bearer, client
from tests.support.hospitals import hospital, publish, region, ward
from tests.support.peers import until
from tests.support.samples import FULL_REPORT, ago, facility, oru, qsb, report


@pytest.fixture
async def broker(start):
    broker = await start()
    await publish(broker, *region())
    return broker


async def visit(page, broker, place=""):
    await page.goto(f"{broker.http_url}/#/{place}")
    await expect(page.locator("#link")).to_have_text("Live")


def row(page, key):
    return page.locator(f':is(tr, tbody)[data-key="{key}"]')


def cell(page, key, heading):
    return row(page, key).locator(f'td[data-heading="{heading}"]')


async def log_in(page, token):
    await page.get_by_label("Token").fill(token)
    await page.keyboard.press("Enter")


async def opened(page, key):
    """The details of a row of the board."""
    await row(page, key).locator(".opener").click()
    return row(page, key).locator(".details")


async def test_a_published_change_appears_without_a_reload_or_loss_of_focus(page, broker):
    await visit(page, broker)
    await expect(cell(page, "FULL", "Burn")).to_have_text("0")
    await row(page, "FULL").locator(".opener").focus()
    await page.keyboard.press("Enter")
    await expect(row(page, "FULL").locator(".details")).to_contain_text("Burn0 full")
    await page.keyboard.press("Tab")
    await publish(broker, hospital("FULL", ward("burnUnit", 2, 5), ed="closed"), hospital("AAA"))
    await expect(cell(page, "FULL", "Ambulances")).to_have_text("Closed")
    await expect(row(page, "FULL").locator(".details")).to_contain_text("Burn2 of 5")
    await expect(cell(page, "total", "Burn")).to_have_text("6*")
    await expect(page.locator(".recent li").filter(has_text="Hospital FULL").first).to_contain_text(
        "ED is closed; it was advisory"
    )
    # The row has moved up among the closed ones.
    await expect(row(page, "FULL").locator(".name")).to_be_focused()


async def test_rows_are_in_order_of_state_and_each_has_its_own_words(page, broker):
    await visit(page, broker)
    rows = {
        "EVACUATING": "ClosedWhole facility closed: Evacuating.Closed",
        "NEAR": "Closed.*Compromised",
        "FULL": "Advisory.0",
        "OVER": "Advisoryreroute.\u22122",
        "OLD": "UnknownOverdue.9.*3 d ago",
        "SILENT": r"UnknownED not reported.\?",
        "FAR": "Open.3",
        "SHUT": "OpenBurn not OK.Closed",
    }
    await expect(page.locator(".site")).to_have_text(
        [re.compile(f"^Hospital {id}{words}") for id, words in rows.items()]
    )
    await expect(cell(page, "OLD", "Burn").locator("s")).to_have_text("9")
    await expect(page.locator(".site .solid")).to_have_count(3)  # Two EDs, and the burn unit.
    await row(page, "EVACUATING").get_by_role("link").click()
    await expect(page.locator(".verdict")).to_contain_text("ClosedNot OK: Evacuating")
    await expect(page.get_by_role("img", name="Burn: closed now")).to_be_visible()
    await visit(page, broker, "?free=1")
    await expect(page.locator(".facilities .name")).to_have_text(["Hospital NEAR", "Hospital FAR"])
    await expect(page.locator(".narrowing")).to_contain_text("Only facilities with a free bed.")


async def test_a_burn_bed_is_found_by_keyboard(page, broker):
    await publish(broker, hospital("LOST", ward("burnUnit", 5), north=None))
    await visit(page, broker, "find")
    await page.get_by_role("combobox", name="Needs").focus()
    for keys in ("B", "Tab", *"old", "Enter"):
        await page.keyboard.press(keys)
    offered = page.locator(".offered .name")
    await expect(offered).to_have_text(["Hospital FAR"])
    await page.get_by_label("Include closed and unknown EDs").check()
    await expect(offered).to_have_text(["Hospital NEAR", "Hospital FAR"])
    await expect(row(page, "NEAR")).to_contain_text(re.compile("Closed.*66.7 km1 of 3.* ago"))
    await expect(page.locator(".results")).to_contain_text("straight lines")
    await expect(page.locator(".unplaced a")).to_have_text("Hospital LOST")
    await publish(broker, hospital("NEAR", ward("burnUnit", 1, ok=False)))
    await expect(offered).to_have_text(["Hospital FAR"])


async def test_totals_narrow_from_state_to_county_to_facility(page, broker):
    await visit(page, broker, "regions")
    await expect(cell(page, "total", "Burn")).to_have_text("4 of 222 over4 left out")
    await expect(page.get_by_title("1 overdue, 2 closed, 1 with no count").first).to_be_visible()
    for name in ("CA", "Midland"):
        await page.get_by_role("link", name=re.compile(f"^{name}$", re.IGNORECASE)).click()
        await expect(page.locator("h1")).to_have_text(re.compile(name, re.IGNORECASE))
    for name in ("Show its hospitals", "Hospital OLD"):
        await page.get_by_role("link", name=name).click()
    await expect(page.locator(".notice")).to_contain_text("Overdue")


async def test_a_facility_page_has_everything_and_a_plot(page, broker):
    await broker.http("POST", "/api/reports", content=FULL_REPORT)
    await visit(page, broker, "facility?id=COMM-HOSP")
    for words in ("Hôpital communautaire", "Burn dressings", "CT scanner down", "Morning report"):
        await expect(page.locator(".everything")).to_contain_text(words)
    for hours, beds in ((3, 6), (2, None), (1, -1)):
        await publish(broker, hospital("a/b c", ward("burnUnit", beds), updated=ago(hours=hours)))
    await visit(page, broker, "facility?id=a%2Fb+c")
    plot = page.get_by_role("img", name="Burn: 1 over now; \u22121 to 6")
    assert (await plot.locator(".line").get_attribute("d")).count("M") == 2  # Unknown is a gap.


async def test_a_click_on_the_map_opens_the_facility_and_nothing_is_fetched_from_afar(page, broker):
    fetched = []
    page.on("request", lambda request: fetched.append(request.url))
    await visit(page, broker, "?id=FAR")
    surface = page.locator(".surface")
    await expect(page.locator(".facilities .name")).to_have_count(1)
    await page.evaluate("new Promise(requestAnimationFrame)")
    await surface.click()
    await expect(page.get_by_role("heading", name="Hospital FAR")).to_be_visible()
    assert all(url.startswith(broker.http_url) for url in fetched)


async def test_tiles_come_from_the_configured_server_with_their_credit_as_text(page, start):
    asked = asyncio.Queue()

    async def serve(reader, writer):
        asked.put_nowait(await reader.readline())
        writer.close()

    async with await asyncio.start_server(serve, "127.0.0.1", 0) as server:
        tiles = f"http://127.0.0.1:{server.sockets[0].getsockname()[1]}/{{z}}/{{x}}/{{y}}.png"
        await visit(page, await start(board={"tiles": tiles, "tiles_attribution": "<b>Maps</b>"}))
        assert re.match(rb"GET /\d+/\d+/\d+\.png", await until(asked.get))
    await expect(page.locator(".map figcaption")).to_contain_text("<b>Maps</b>")


async def test_a_long_list_is_turned_a_page_at_a_time(page, start):
    broker = await start()
    await publish(broker, *(hospital(f"{number:03}") for number in range(220)))
    await visit(page, broker)
    for button, first in (("Next", "100"), ("Next", "200"), ("Previous", "100")):
        await page.get_by_role("button", name=button).click()
        await expect(page.locator(".facilities .name").first).to_have_text(f"Hospital {first}")


async def test_an_admin_logs_in_finds_a_refused_message_and_cancels(page, start, tmp_path):
    clients = [client("HIS", "publish"), client("EMS", "subscribe"), client("ops", "admin")]
    feed = {"name": "drop", "type": "folder", "path": str(tmp_path / "drop")}
    broker = await start(clients=clients, feeds=[feed])
    peer = await broker.connect()
    await peer.publish(facility(beds=17))
    await peer.ask(oru(report(facility(beds="plenty")), id="BAD-1"))
    await peer.ask(qsb("WATCH"))
    await page.goto(broker.http_url)
    await log_in(page, "guess")
    await expect(page.locator(".notice")).to_contain_text("the token is not known")
    await log_in(page, "ops-token")
    admin = ["Hospitals", "People", "Systems", "Connections", "Messages", "Events"]
    await expect(page.locator("#tabs a")).to_have_text(["Summary", *admin])
    await expect(page.locator(".feeds")).to_contain_text("dropfolder")
    assert await page.evaluate("document.cookie") == ""

    await page.locator(".subscriptions").get_by_role("link", name="Messages").click()
    await page.get_by_role("link", name="RTB^Z09").click()
    await expect(page.locator(".rows")).to_contain_text("bedCapacity-availableCount17")

    await page.locator("#tabs").get_by_role("link", name="Messages").click()
    await page.get_by_label("Outcome").select_option("refused")
    await expect(page.locator(".messages tbody th")).to_have_text([re.compile("BAD-1")])
    await page.locator(".messages .name").click()
    await expect(page.locator(".notice")).to_contain_text("plenty")

    await page.get_by_role("link", name="Connections").click()
    page.on("dialog", lambda dialog: dialog.accept())
    await page.get_by_role("button", name="Cancel").click()
    await expect(page.get_by_text("Nobody is subscribed")).to_be_visible()
    await page.get_by_role("button", name="Log out").click()
    await expect(page.get_by_label("Token")).to_be_visible()


async def test_an_open_board_follows_its_client_being_narrowed_and_removed(page, start):
    his, wall = client("his", "publish"), client("wall", "subscribe")
    broker = await start(clients=[his, wall])
    await publish(broker, *region(), headers=bearer("his"))
    await page.goto(broker.http_url)
    await log_in(page, "wall-token")
    await expect(page.locator(".facilities .name")).to_have_count(8)
    broker.reload(clients=[his, wall | {"facilities": ["FAR"]}])
    await expect(page.locator(".facilities .name")).to_have_text(["Hospital FAR"])
    broker.reload(clients=[his])
    await expect(page.get_by_label("Token")).to_be_visible()
    await expect(page.get_by_text("Hospital FAR")).to_have_count(0)
    assert "FAR" not in await page.evaluate("JSON.stringify(localStorage)")


async def test_a_drill_a_failing_store_and_a_lost_broker_are_announced(page, start, monkeypatch):
    broker = await start(mode="drill")
    await visit(page, broker)
    await expect(page.locator("#drill")).to_be_visible()

    async def fail(*_):
        raise Unavailable("the disk is full")

    with monkeypatch.context() as patched:
        patched.setattr(broker.core.store, "commit", fail)
        await broker.http("POST", "/api/reports", content=report())
        await expect(page.locator("#alarm")).to_contain_text("cannot store reports")
    await expect(page.locator("#alarm")).to_be_empty()
    await broker.stop()
    await expect(page.locator("#alarm")).to_contain_text("Connection lost")
    await expect(page).to_have_title("NOT LIVE · DRILL · Hospital availability")
    await broker.restart(http_port=broker.broker.http_port)
    await publish(broker, hospital("BACK"))
    await expect(row(page, "BACK")).to_be_visible()
    await expect(page.locator("#alarm")).to_be_empty()


async def test_a_stream_that_falls_silent_is_a_lost_connection(page, broker, monkeypatch):
    monkeypatch.setattr(events, "HEARTBEAT", 1.0)
    await visit(page, broker)

    async def silence(*_):
        await asyncio.Event().wait()
        yield b""

    monkeypatch.setattr(events, "_heartbeats", silence)
    monkeypatch.setattr(events, "_PAUSE", 3600)
    await expect(page.locator("#alarm")).to_contain_text("Connection lost")


async def test_hostile_reported_text_stays_text(page, start):
    broker = await start()
    text = '"><img src=x onerror=alert(1)><script>alert(1)</script>'
    texts = dict.fromkeys(("name", "city", "comment", "ed"), text)
    await publish(broker, hospital(text, ward(text, 2), area=(text, text), **texts))
    await (await broker.connect()).ask(qsb(text))
    (push,) = await broker.get("/api/messages?direction=out")
    hostile = quote(text, safe="")
    for place in (
        *("", "regions", f"regions?state={hostile}", f"facility?id={hostile}", "connections"),
        *(f"find?service={hostile}&at=36,-121", f"message?id={push['id']}"),
        *(f"hospital?id={hostile}", "events"),
    ):
        await page.goto("about:blank")
        await visit(page, broker, place)
        await expect(page.locator("main")).to_contain_text(text)
        await expect(page.locator("main img, main script")).to_have_count(0)
