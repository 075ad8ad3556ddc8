"""The broker's marks on the board, in a real Chromium."""

from playwright.async_api import expect

from tests.support.samples import facility, oru, report
from tests.web.board.test_board import row, visit

LOOKALIKE = "NEWER REPORT REFUSED 20260101120000+0000"


async def test_a_refused_report_gets_a_badge_and_a_lookalike_remark_gets_none(page, broker):
    hospital = await broker.connect()
    await hospital.publish(facility("A"), facility("B", more=f"<remarks>{LOOKALIKE}</remarks>"))
    await visit(page, broker)
    badge = page.locator(".badge", has_text="Newer report refused")
    await hospital.ask(oru(report(facility("A", "x"))))
    await expect(row(page, "A").locator(badge)).to_have_count(1)
    await expect(row(page, "B")).to_be_visible()
    await expect(row(page, "B").locator(badge)).to_have_count(0)

    await row(page, "B").get_by_role("link").click()
    await expect(page.locator(".facility")).to_contain_text(LOOKALIKE)
    await expect(badge).to_have_count(0)
