"""The monthly summary, as a coordinator reads it."""

from playwright.async_api import expect

from tests.core.coordination.test_summary import SETTINGS, County
from tests.web.board.test_form import enter


async def test_chosen_days_are_the_regions_and_no_record_is_not_shown_as_zero(page, start):
    county = await County(await start(**SETTINGS)).register("H", "B")
    await county.load("H,closed,2025-09-30 18:00,2025-10-01 06:00,<b>Full</b>")
    await enter(page, county.broker, "DUTY", "summary?month=2025-09&region=City")
    await expect(page.get_by_role("heading", level=1)).to_have_text("City: September 2025")
    rows = page.locator(".closures tbody tr")
    await expect(rows.first).to_contain_text("H General<b>Full</b>: 6.0 h")
    await expect(rows.last).to_have_text("B General" + "\u2013" * 6 + "720.0")

    await page.get_by_label("From").fill("2025-09-30")
    await expect(rows.first).to_contain_text("25.0%")
    async with page.expect_download() as saving:
        await page.get_by_role("link", name="CSV").click()
    assert (await saving.value).suggested_filename == "summary-2025-09-30-to-2025-09-30.csv"
    await page.get_by_label("From").fill("2025-10-02")
    await expect(page.get_by_text("the last day is before the first")).to_be_visible()
    await expect(rows).to_have_count(0)
