"""`subscribe` and `facilities` show the broker's marks, and take no hospital's words for one."""

import json
from contextlib import aclosing

import pytest

from broker.kit import subscriber
from broker.kit.client import Target
from broker.kit.subscriber import Disconnected
from broker.kit.views import JsonView, TableView
from broker.rules.query import Query
from tests.support.harness import run
from tests.support.samples import facility, oru, report

LOOKALIKE = "<remarks>NEWER REPORT REFUSED 20260101120000+0000</remarks>"


@pytest.fixture(params=["subscribe", "facilities"])
async def command(request, broker):
    """Its broker has marked A. B only has a remark that reads like the mark."""
    hospital = await broker.connect()
    await hospital.publish(facility("A"), facility("B", more=LOOKALIKE))
    assert (await hospital.ask(oru(report(facility("A", "x")))))["MSA-1"] == "AE"
    if request.param == "subscribe":
        return "subscribe", "--count", 1, "--broker", broker.mllp_url
    return "facilities", "--broker", broker.http_url


async def test_the_table_shows_a_mark_beside_its_facility(command):
    status, out, _ = await run(*command)
    marked, lookalike = out.split("Hospital B")
    assert status == 0
    assert "NEWER REPORT REFUSED" in marked.split("Hospital A")[1]
    assert "REFUSED" not in lookalike


async def test_the_json_has_a_mark_on_its_facility(command):
    status, out, _ = await run(*command, "--format", "json")
    marked, lookalike = json.loads(out)["facilities"]
    assert (status, marked["id"], list(marked["marks"])) == (0, "A", ["refused"])
    assert "marks" not in lookalike
    assert lookalike["remarks"]["text"].startswith("NEWER REPORT REFUSED")


@pytest.fixture
async def pushes(broker):
    """A burn subscriber's pushes: A and B; A leaves the scope; B changes."""
    hospital = await broker.connect()
    await hospital.publish(facility("A"), facility("B"))
    target = Target(broker.mllp_url)
    query = Query(target.header(), "T", services=("burnUnit",))
    async with aclosing(subscriber.follow(target, query)) as events:
        pushes = [await anext(events)]
        for change in (facility("A", code="surgery"), facility("B", 2)):
            await hospital.publish(change)
            pushes.append(await anext(events))
    return pushes


def test_the_live_table_says_that_a_facility_left_and_then_drops_it(pushes, monkeypatch, capsys):
    monkeypatch.setenv("TTY_COMPATIBLE", "1")
    monkeypatch.setenv("TERM", "xterm")

    def last_screen(count):
        view = TableView()
        for push in pushes[:count]:
            view.show(push)
        view.close()
        return capsys.readouterr().out.rpartition("RTB^Z09 at")[2]

    words = ("Hospital A", "LEFT SCOPE", "Hospital B")
    screens = [last_screen(count) for count in (1, 2, 3)]
    assert [[word for word in words if word in screen] for screen in screens] == [
        ["Hospital A", "Hospital B"],
        ["Hospital A", "LEFT SCOPE", "Hospital B"],
        ["Hospital B"],
    ]


def test_the_json_says_that_a_facility_left_and_is_not_current(pushes, capsys):
    JsonView().show(pushes[1])
    (left,) = json.loads(capsys.readouterr().out)["facilities"]
    assert (left["id"], left["marks"], left["overdue"]) == ("A", {"left_scope": True}, True)


def test_the_live_table_keeps_only_names_while_it_is_not_current(pushes, monkeypatch, capsys):
    monkeypatch.setenv("TTY_COMPATIBLE", "1")
    monkeypatch.setenv("TERM", "xterm")

    def last_screen(*events):
        view = TableView()
        for event in events:
            view.show(event)
        view.close()
        return capsys.readouterr().out.rpartition("\x1b[2K")[2].lower()

    lost = (pushes[0], Disconnected("the line fell"))
    screen = last_screen(*lost)
    assert "not current, every status is unknown: the line fell" in screen
    assert "hospital a" in screen and "hospital b" in screen and "burn" not in screen
    screen = last_screen(*lost, pushes[0])
    assert "burn" in screen and "not current" not in screen
