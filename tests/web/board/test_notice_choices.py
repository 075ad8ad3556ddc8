from playwright.async_api import expect

from tests.support.people import OPS, api, join, mail_server, register


async def test_a_nurse_chooses_what_she_is_mailed(start, page):
    async with mail_server() as mail:
        broker = await start(clients=[OPS], mail=mail.settings)
        await register(broker)
        _, nurse = await join(broker, "nurse", "publish", facilities=["A"])
        name, _, value = nurse["Cookie"].partition("; ")[0].partition("=")
        await page.context.add_cookies([{"name": name, "value": value, "url": broker.http_url}])
        await page.goto(f"{broker.http_url}/#/account")
        await page.get_by_label("Our diversion is about to end").uncheck()
        await page.get_by_role("button", name="Save", exact=True).dblclick()
        await expect(page.get_by_text("Saved.")).to_be_visible()
        chosen = await api(broker, nurse, "GET /board/notices")
        assert chosen["notices"] == ["request", "overdue_soon", "hold"]
