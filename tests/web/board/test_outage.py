"""The last known status and the printed sheet, in a real Chromium."""

import re
import shutil

import pytest
from playwright.async_api import expect

from tests.support.harness import bearer, client, run
from tests.support.hospitals import hospital, publish, ward
from tests.web.board.test_board import cell, log_in

CLIENTS = [client("his", "publish"), client("ems", "subscribe"), client("ops", "admin")]


async def printed_pages(page, path):
    await page.pdf(path=path, prefer_css_page_size=True)
    _, text, _ = await run("-layout", str(path), "-", program=[shutil.which("pdftotext")])
    return [" ".join(each.split()) for each in text.split("\f")[:-1]]


@pytest.mark.skipif(not shutil.which("pdftotext"), reason="pdftotext is not on PATH")
async def test_the_last_status_is_read_and_printed_in_an_outage_until_a_logout(
    page, browser, start, tmp_path
):
    broker = await start(clients=CLIENTS, mode="drill")
    ids = [f"{number:02}" for number in range(66)]
    entries = [{"id": id, "regions": ["Coast"]} for id in ids]
    await broker.http("POST", "/api/registry", json=entries, headers=bearer("ops"))
    hospitals = (hospital(id, ward("burnUnit", 3), comment="Use gate two") for id in ids)
    await publish(broker, *hospitals, headers=bearer("his"))
    context = await browser.new_context(locale="en-US")  # Unlike `page`, it allows a worker.
    page = await context.new_page()
    await page.goto(f"{broker.http_url}/#/?region=Coast")
    await log_in(page, "ems-token")
    await page.evaluate("navigator.serviceWorker.ready.then(() => {})")
    await publish(broker, hospital("65", ward("burnUnit", 3), ed="closed"), headers=bearer("his"))
    await expect(page.locator(".closed-eds b")).to_have_text("Hospital 65")

    async def shows_the_old_board(page):
        await expect(page.locator(".notice")).to_contain_text("Last known status, as of")
        await expect(page.locator("#alarm")).to_contain_text("Connection lost")
        await expect(page.locator(".closed-eds b")).to_have_text("Hospital 65")
        await expect(cell(page, "00", "Ambulances")).to_have_text("Was open")

    await broker.stop()
    await shows_the_old_board(page)
    await page.get_by_role("link", name="Sheet").click()
    await expect(page.locator(".sheet .site")).to_have_count(66)
    await page.go_back()
    await shows_the_old_board(page)
    await page.reload()
    await shows_the_old_board(page)
    await page.get_by_role("link", name="Sheet").click()
    await expect(page.locator(".sheet .site")).to_have_count(66)

    pages = await printed_pages(page, tmp_path / "sheet.pdf")
    assert len(pages) >= 3
    heading = r"DRILL NOT LIVE Status sheet: Coast Last known status, as of .* \d\d:\d\d:\d\d"
    for text in pages:
        assert re.match(heading, text), text
        assert "Facility Ambulances Notes Offload Burn Updated" in text
        assert " ago" not in text
    assert sorted(re.findall(r"Hospital (\d\d)", " ".join(pages))) == [*ids, "65"]
    await page.emulate_media(media="print")
    notes = page.locator(".site .warnings li").first
    assert await notes.evaluate("node => parseFloat(getComputedStyle(node).fontSize)") >= 12  # 9 pt
    await page.emulate_media(media="screen")

    await broker.restart(http_port=broker.broker.http_port)
    await expect(cell(page, "00", "Ambulances")).to_have_text("Open")
    await broker.stop()

    other_tab = await context.new_page()
    await other_tab.goto(f"{broker.http_url}/#/?region=Coast")
    await shows_the_old_board(other_tab)
    page.on("dialog", lambda dialog: dialog.accept())
    await page.get_by_role("button", name="Log out").click()
    for tab in (page, other_tab):
        await expect(tab.locator("main")).to_be_empty()
    await page.reload()
    await expect(page.locator("#alarm")).to_contain_text("Connection lost")
    await expect(page.locator("main > :not(noscript)")).to_have_count(0)
    assert await page.evaluate("localStorage.length") == 0
