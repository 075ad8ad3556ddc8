"""What `subscribe` and `facilities` show of ages and warnings, and how they fit a small screen."""

import json
import os
import sys
from contextlib import aclosing

import pytest
from msgspec.structs import replace
from rich.console import Console

from broker.formats.hl7v2 import er7
from broker.kit import cells, subscriber
from broker.kit.cells import FacilityRow
from broker.kit.checks.marks import notes_on_marks
from broker.kit.client import Target
from broker.kit.pager import SECONDS_A_PAGE, Pager
from broker.kit.views import TableView
from broker.model import Beds, EmergencyDepartment, Facility, Service, Status, Text, Traffic
from broker.rules.query import Query
from tests.support.harness import run
from tests.support.samples import ago, facility, qsb


@pytest.fixture(params=["subscribe", "facilities"])
async def command(request, start):
    """Its broker has one hospital, with stale, dated and fresh parts."""
    broker = await start(overdue_after="6h")
    for hours, parts in {
        9: {
            "name": "Mercy",
            "services": [{"code": "burnUnit", "beds": {"available": 2, "baseline": 5}}],
            "adult_trauma": {"status": {"is_ok": False}},
            "emergency_department": {"traffic": {"status": "normal"}},
        },
        3: {"services": [{"code": "dialysis", "beds": {"available": 4}}]},
        0: {
            "remarks": "Use the east door",
            "emergency_department": {"offloads": [{"minutes": 45}]},
        },
    }.items():
        parts["last_update"] = ago(hours=hours)
        assert (await broker.http("PATCH", "/api/facilities/A", json=parts)).status_code == 200
    if request.param == "subscribe":
        return "subscribe", "--count", 1, "--broker", broker.mllp_url
    return "facilities", "--broker", broker.http_url


async def test_ages_and_warnings_are_shown_and_are_in_the_json(command):
    _, out, _ = await run(*command, "--format", "json")
    (found,) = json.loads(out)["facilities"]
    assert [each["kind"] for each in found["warnings"]] == ["trauma", "offload", "stale", "remark"]
    _, out, _ = await run(*command)
    assert "Adult trauma not OK" in out


async def test_a_narrow_terminal_breaks_no_value(command):
    leader, follower = os.openpty()
    environment = os.environ | {"COLUMNS": "80", "LINES": "24", "TERM": "dumb"}
    script = f'exec "$@" >&{follower}'
    program = ("bash", "-c", script, "-", sys.executable, "-m", "broker")
    await run(*command, program=program, env=environment, pass_fds=[follower])
    os.close(follower)
    out = os.read(leader, 2**16).decode()
    os.close(leader)
    assert max(map(len, out.splitlines())) <= 80
    for words in (
        "ED ? (was normal, 9 h ago)",
        "!! Adult trauma not OK (9 h ago)",
        "! Offload 45 min",
        "Remark: Use the east door",
        "? burnUnit (was 2 available of 5, 9 h ago)",
        "4 dialysis (3 h ago)",
    ):
        assert words in out, out


def test_nothing_is_green_that_is_red_or_overdue():
    fine = Facility("A", status=Status(is_ok=True, colour="green"))
    assert [line.style for line in cells.status(FacilityRow(fine, False, None))] == [
        "green",
        "green",
    ]
    assert [line.plain for line in cells.status(FacilityRow(fine, True, None))] == ["was OK"]

    ward = Service(code="burnUnit", status=Status(is_ok=True, colour="red"), beds=Beds(3))
    department = EmergencyDepartment(traffic=Traffic(status="normal", colour="red"))
    strained = FacilityRow(
        replace(fine, services=(ward,), emergency_department=department), False, None
    )
    (beds,) = cells.beds(strained)
    assert (beds.spans[0].style, cells.traffic(strained).style) == ("bold red", "yellow")
    assert [line.style for line in cells.status(strained)] == ["", ""]


def hospital(id, wards=3, *, is_ok=True):
    services = tuple(Service(code=f"ward.number{n}", beds=Beds(n)) for n in range(wards))
    return FacilityRow(
        Facility(id, name=Text("H" * 90), status=Status(is_ok), services=services), False, None
    )


@pytest.mark.parametrize("width", [40, 80, 160])
def test_pages_fit_the_screen_and_show_everyone_with_the_worst_first(width):
    console, now = Console(width=width, height=24, color_system=None), [0]
    pager = Pager(console, lambda: now[0])
    ids = [f"id{number:02}" for number in range(20)]
    pager.show([hospital("huge", 400), hospital("worst", is_ok=False), *map(hospital, ids)])
    pages = []
    for _ in range(9):
        with console.capture() as capture:
            console.print(pager.page(22))
        pages.append(capture.get())
        now[0] += SECONDS_A_PAGE
    assert max(len(page.splitlines()) for page in pages) <= 22
    assert "Facility not OK" in pages[0]
    assert all(words in "".join(pages) for words in (*ids, "more lines", "of 22, worst first"))
    assert pages[0] in pages[1:]


def test_new_bad_news_does_not_wait_for_its_page():
    console = Console(width=80, height=24, color_system=None)
    pager = Pager(console, lambda: 0)
    down = [hospital(f"id{number:02}", is_ok=False) for number in range(20)]
    seen = []
    for is_ok in (True, False):
        pager.show([*down, hospital("last", is_ok=is_ok)])
        with console.capture() as capture:
            console.print(pager.page(22))
        seen.append("last" in capture.get())
    assert seen == [False, True]


async def test_a_restriction_is_shown_even_when_the_facility_is_overdue(broker):
    await (await broker.connect()).publish(facility("A", updated=ago(days=3)))
    diversion = {"what": "ed", "reason": "Flood", "by": "Duty officer", "for": "179m"}
    made = await broker.http("POST", "/api/facilities/A/restrictions", json=diversion)
    assert made.status_code == 201
    _, out, _ = await run("subscribe", "--count", 1, "--broker", broker.mllp_url)
    assert "RESTRICTED ED closed: Flood (for 3 h more)" in out  # Time left is never rounded down.
    assert "was closed" not in out
    push = await (await broker.connect()).ask(qsb())
    assert [mark for mark, _ in notes_on_marks(er7.parse(push.raw))] == ["OVERDUE:", "RESTRICTED"]


async def test_the_live_table_says_that_a_facility_retired_and_then_drops_it(
    broker, monkeypatch, capsys
):
    hospital = await broker.connect()
    await hospital.publish(facility("A"), facility("B"))
    target = Target(broker.mllp_url)
    async with aclosing(subscriber.follow(target, Query(target.header(), "T"))) as events:
        pushes = [await anext(events)]
        await broker.http("DELETE", "/api/registry/A")
        pushes.append(await anext(events))
        await hospital.publish(facility("B", 2))
        pushes.append(await anext(events))
    monkeypatch.setenv("TTY_COMPATIBLE", "1")
    monkeypatch.setenv("TERM", "xterm")
    screens = []
    for count in (2, 3):
        view = TableView()
        for push in pushes[:count]:
            view.show(push)
        view.close()
        screen = capsys.readouterr().out.rpartition("RTB^Z09 at")[2]
        screens.append([word for word in ("Hospital A", "RETIRED", "Hospital B") if word in screen])
    assert screens == [["Hospital A", "RETIRED", "Hospital B"], ["Hospital B"]]
