"""The admin's pages, used as a hurried person would: twice, from two tabs, and by keyboard."""

import asyncio
import csv
import io

import openpyxl
from playwright.async_api import expect

from tests.support.peers import until
from tests.support.people import OPS, PASSWORD, accept, api, holding, join, register, sign_in
from tests.support.samples import facility, report


def button(page, name):
    return page.get_by_role("button", name=name, exact=True)


async def log_in(page, broker, name, path):
    page.on("dialog", lambda dialog: dialog.accept())
    await page.goto(f"{broker.http_url}/#/{path}")
    await page.get_by_label("Email").fill(f"{name}@example.org")
    await page.get_by_label("Password", exact=True).fill(PASSWORD)
    await page.keyboard.press("Enter")


async def as_admin(page, start, path, **settings):
    broker = await start(clients=[OPS], **settings)
    await register(broker)
    await join(broker, "admin", "admin", "subscribe", facilities=["*"])
    await log_in(page, broker, "admin", path)
    return broker


async def upload(page, label, name, content):
    data = content.encode() if isinstance(content, str) else content
    await page.get_by_label(label).set_input_files({"name": name, "mimeType": "", "buffer": data})


def workbook(rows):
    book, saved = openpyxl.Workbook(), io.BytesIO()
    for row in [("Full name", "E-mail", "Role", "Hospital"), *rows]:
        book.active.append(row)
    book.save(saved)
    return saved.getvalue()


async def test_150_staff_arrive_from_one_spreadsheet(page, start):
    broker = await as_admin(page, start, "people")
    staff = [
        (f"Nurse {n}", f"n{n}@example.org", "Nurse", f"Hospital {'ABC'[n % 3]}") for n in range(150)
    ]
    faulty = [*staff[:148], ("Late", "late", "Nurse", "A"), ("Odd", "o@example.org", "Nurse", "Z")]
    await upload(page, "Import a staff list", "staff.xlsx", workbook(faulty))
    rows = page.locator(".staff tbody tr")
    await expect(rows.nth(0)).to_contain_text("150Faultemail: ")
    await expect(rows.nth(1)).to_contain_text("There is no hospital 'Z'")
    await expect(page.get_by_role("button", name="Invite 1")).to_have_count(0)

    await upload(page, "Import a staff list", "staff.xlsx", workbook(staff))
    await button(page, "Invite 150 people").dblclick()
    await expect(page.get_by_role("heading", name="People (151)")).to_be_visible()
    async with page.expect_download() as download:
        await button(page, "Download 150 links").click()
    links = list(csv.DictReader((await (await download.value).path()).open(encoding="utf-8-sig")))
    assert [each["email"] for each in links] == [row[1] for row in staff]
    assert (await accept(broker, links[149]["link"])).status_code == 204
    assert broker.core.access.principals["n149@example.org"].facilities == ("C",)
    await page.get_by_label("Find").fill("nurse 14")
    await button(page, "New links for the 10 not joined").click()
    await expect(page.get_by_text("Made 10 links")).to_be_visible()
    assert (await accept(broker, links[14]["link"])).status_code == 404


async def test_a_lead_keeps_her_staff_by_keyboard_and_from_two_tabs(browser, page, start):
    broker = await start(clients=[OPS])
    await register(broker)
    await join(broker, "lead", "manage", "publish", "subscribe", facilities=["A"])
    await join(broker, "stranger", "publish", facilities=["B"])
    await log_in(page, broker, "lead", "people")
    await expect(page.locator(".people .name")).to_have_text(["Lead"])
    await page.get_by_role("link", name="Invite a person").press("Enter")
    await expect(page.get_by_role("group", name="Job").get_by_role("button")).to_have_count(3)
    await page.get_by_label("Name").focus()
    await page.keyboard.type("<b>Night</b>")
    await page.keyboard.press("Tab")
    await page.keyboard.type("night@example.org")
    for key in ("Tab", "Space", "Shift+Tab", "Enter", "Enter"):
        await page.keyboard.press(key)
    await expect(page.get_by_label("Invitation link")).to_be_focused()
    await expect(page.get_by_role("heading", name="<b>Night</b>")).to_be_visible()
    link = await page.get_by_label("Invitation link").input_value()
    assert (await accept(broker, link)).status_code == 204

    other = await browser.new_page(storage_state=await page.context.storage_state())
    await other.goto(page.url)
    await other.get_by_label("Name").fill("Night nurse")
    await button(page, "Dispatcher").click()
    for tab in (page, other):
        await button(tab, "Save").click()
        await expect(tab.get_by_text("Saved.")).to_be_visible()
    night = broker.core.access.principals["night@example.org"]
    assert (night.full_name, night.roles, night.facilities) == (
        "Night nurse",
        {"subscribe"},
        ("A",),
    )

    await button(page, "Disable").dblclick()
    await expect(page.get_by_text("cannot log in")).to_be_visible()
    assert (await sign_in(broker, "night")).status_code == 403
    await button(page, "Remove").click()
    await expect(page.get_by_text("Night nurse is removed")).to_be_visible()
    assert broker.core.people.by_email("night@example.org") is None


async def test_a_hospital_is_taken_on_goes_quiet_and_is_merged(page, start):
    broker = await as_admin(page, start, "hospital")
    await page.get_by_label("Name").fill("Dunes")
    for id in ("A", "D"):
        await page.get_by_label("Id", exact=True).fill(id)
        await page.keyboard.press("Enter")
        said = {"A": "Hospital A has this id already", "D": "nobody of its own to report"}[id]
        await expect(page.get_by_text(said)).to_be_visible()
    hospital = page.url
    await page.get_by_role("link", name="Add a system").click()
    await page.get_by_placeholder("valley-his").fill("dunes-his")
    await button(page, "Report").click()

    async def lose_the_reply(route):
        await route.fetch()
        await route.abort()

    await page.route("**/api/clients", lose_the_reply, times=1)
    await button(page, "Add").click()
    await expect(page.get_by_text("The token was lost")).to_be_visible()
    await button(page, "It has leaked").click()
    token = await page.get_by_label("Token").input_value()
    await upload(page, "Upload a mapping", "bad.toml", "id = ")
    await expect(page.get_by_text("bad.toml was not taken")).to_be_visible()
    await upload(page, "Upload a mapping", "dunes.toml", 'id = "Code"\ned_status = "ED"')
    await expect(page.get_by_text("dunes.toml is in use")).to_be_visible()
    await api(broker, holding(token), "POST /api/reports", content="Code,ED\nD,normal\n")

    await button(page, "It has leaked").click()
    await expect(page.get_by_label("Token")).not_to_have_value(token)
    await api(broker, holding(token), "POST /api/reports", 401, content="Code,ED\nD,closed\n")
    token = await page.get_by_label("Token").input_value()
    await page.goto(hospital)
    await expect(page.locator(".reasons")).to_contain_text("the token is not known")
    await page.get_by_role("link", name="Its messages").click()
    await expect(page.get_by_role("combobox", name="Hospital")).to_have_value("D")
    await expect(page.locator(".messages tbody tr")).to_have_count(1)

    await page.goto(hospital)
    await page.get_by_label("Merge it into").fill("hospital b")
    await button(page, "Hospital B (B)").click()
    await button(page, "Merge").click()
    await expect(page.get_by_text("Dunes is now part of Hospital B")).to_be_visible()
    await api(broker, holding(token), "POST /api/reports", content=report(facility("D", 3)))

    await page.locator("#tabs").get_by_role("link", name="Events").click()
    await page.get_by_label("Who").fill("admin")
    await page.get_by_role("searchbox", name="Hospital").fill("dune")
    await expect(page.locator(".events tbody th")).to_have_text(
        ["Retired", "Merged into Hospital B", "Registered"]
    )
    await page.get_by_label("To", exact=True).fill("2001-01-01")
    await expect(page.get_by_text("No event to show")).to_be_visible()

    await page.goto(f"{broker.http_url}/#/system?name=ops")
    await expect(page.get_by_text("is changed only there")).to_be_visible()
    await page.goto(f"{broker.http_url}/#/system?name=dunes-his")
    await button(page, "Revoke").click()
    await expect(page.get_by_text("dunes-his is revoked")).to_be_visible()
    assert broker.core.access.by_token(token) is None


async def test_a_list_is_imported_on_a_phone_over_a_slow_link(page, start):
    await page.set_viewport_size({"width": 390, "height": 800})
    broker = await as_admin(page, start, "events")
    await expect(page.locator("#tabs [aria-current]")).to_be_in_viewport(ratio=0.9)
    await page.locator("#tabs").get_by_role("link", name="Hospitals").click()
    await upload(page, "Import a list", "notes.csv", "to do\nmilk")
    await expect(page.get_by_text("start from the template")).to_be_visible()
    async with page.expect_download() as download:
        await button(page, "Get a template").click()
    await upload(
        page, "Import a list", "all.csv", (await (await download.value).path()).read_bytes()
    )
    await expect(page.get_by_text("1 added, 0 changed")).to_be_visible()

    await page.get_by_role("link", name="Valley Hospital").click()
    held = asyncio.Queue()
    await page.route("**/api/registry", held.put, times=1)
    await page.get_by_label("Name").fill("Valley Medical")
    await page.keyboard.press("Enter")
    slow = await held.get()
    await page.get_by_label("Regions").fill("coast")
    await slow.continue_()
    await expect(page.get_by_role("heading", name="Valley Medical")).to_be_visible()
    await expect(page.get_by_text("Saved.")).to_be_visible()
    await page.get_by_label("Regions").press("Enter")
    await until(lambda: broker.core.registry.by_id["VALLEY"].regions == ("Coast",))
    assert broker.core.registry.by_id["VALLEY"].name_wins
    for words, said in (("Retire", "is retired"), ("Bring it back", "may report again")):
        await button(page, words).press("Enter")
        await expect(page.get_by_text(said)).to_be_visible()


async def test_connections_retry_a_feed_and_offer_no_cancel_for_a_webhook(page, start):
    other = await start()
    feed = {"name": "state", "type": "http", "url": f"{other.http_url}/api/have", "every": "1h"}
    hook = {"name": "hook", "url": f"{other.http_url}/nowhere", "token": "x"}

    await as_admin(page, start, "connections", feeds=[feed], webhooks=[hook])
    await expect(page.locator(".feeds")).to_contain_text("Failing")
    await expect(page.locator(".subscriptions")).to_contain_text("Webhook")
    await expect(button(page, "Cancel")).to_have_count(0)
    await other.http("POST", "/api/reports", content=report(facility("A")))
    await button(page, "Try now").click()
    await expect(page.locator(".feeds .badge")).to_have_text("OK")


async def test_the_header_is_one_row_and_a_wall_has_no_menu(page, start):
    async def header_height(width):
        await page.set_viewport_size({"width": width, "height": 800})
        return await page.locator("#top").evaluate("e => e.offsetHeight")

    broker = await as_admin(page, start, "person")
    await expect(page.locator("#tabs [aria-current]")).to_have_text("People")
    assert await header_height(1280) < 60
    assert await header_height(390) < 110  # The menu has a row of its own.

    await page.get_by_role("button", name="Log out").click()
    await expect(page.get_by_label("Password", exact=True)).to_be_visible()
    await join(broker, "dispatcher", "subscribe", facilities=["*"])
    await page.set_viewport_size({"width": 1920, "height": 1080})
    await page.goto("about:blank")
    await log_in(page, broker, "dispatcher", "?wall=1")
    await expect(page.locator(".wall .listing")).to_be_visible()
    await expect(page.locator("#tabs a:visible")).to_have_count(0)
