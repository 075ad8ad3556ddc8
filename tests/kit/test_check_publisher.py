"""`check publisher`, against our broker and against publishers that are wrong on purpose."""

import asyncio
import socket

import pytest
from lxml import etree

from broker.kit.checks import rules
from broker.kit.checks.publisher import check_publisher
from broker.kit.checks.results import Results
from broker.kit.client import Target
from tests.support.harness import client, run
from tests.support.peers import PATIENCE, until
from tests.support.samples import DATA, FULL_REPORT, ROOT, facility, oru
from tests.support.wrong_peers import Publisher


async def check(url, *, wait=0.1, timeout=PATIENCE):
    results = Results("publisher", rules.PUBLISHER)
    await check_publisher(results, Target(url, "CHECK", timeout=timeout), "", wait)
    return results


def having(results, *outcomes):
    return {rule for rule in results.rules if results.outcome(rule) in outcomes}


@pytest.mark.parametrize("mode", ["live", "drill"])
async def test_an_empty_broker_passes_and_what_needs_data_is_not_seen(start, mode):
    broker = await start(mode=mode)
    results = await check(broker.mllp_url)
    assert results.status(strict=True) == 0
    assert having(results, "not seen") == {"tables", "pushes", "stops", "parts"}
    assert broker.core.subscriptions.active == {}


@pytest.mark.parametrize("mode", ["live", "drill"])
async def test_a_broker_whose_data_changes_passes_every_rule(start, mode):
    broker = await start(mode=mode)
    hospital = await broker.connect()
    for document in (FULL_REPORT, (DATA / "have1.xml").read_bytes()):
        assert (await hospital.ask(oru(document)))["MSA-1"] == "AA"
    checking = asyncio.create_task(check(broker.mllp_url, wait=PATIENCE))
    await until(lambda: broker.core.subscriptions.ended)
    await hospital.publish(facility("NEW"))
    results = await checking
    assert having(results, "pass") == set(results.rules), list(results.lines())
    assert broker.core.subscriptions.active == {}


async def test_the_right_publisher_that_the_wrong_ones_are_made_from_passes_every_rule():
    async with Publisher().running() as url:
        results = await check(url, wait=PATIENCE)
    assert having(results, "pass") == set(results.rules), list(results.lines())


@pytest.mark.parametrize("rule", rules.PUBLISHER, ids=lambda rule: rule.name)
async def test_each_rule_has_a_publisher_that_breaks_it_and_no_other(rule):
    publisher = Publisher(rule.name)
    async with publisher.running() as url:
        results = await check(url, wait=0.1)

    assert having(results, "FAIL", "differs") == {rule.name}, list(results.lines())
    assert (results.status(), results.status(strict=True)) == (int(rule.is_standard), 1)
    assert publisher.subscriptions == []


@pytest.mark.parametrize("habit", ["", "hangs up after each reply"])
async def test_a_publisher_that_knows_only_appendix_b_does_not_fail(habit):
    publisher = Publisher(habit, conventions=False)
    async with publisher.running() as url:
        results = await check(url)
    assert results.status() == 0, list(results.lines())
    assert having(results, "differs") == {"example-cancel", "reason", "parts"}
    assert publisher.subscriptions == []


async def test_a_report_that_may_have_gone_elsewhere_is_neither_pass_nor_failure():
    publisher = Publisher("reports elsewhere")
    async with publisher.running() as url:
        results = await check(url, timeout=1)
    assert (results.status(), results.outcome("report")) == (2, "not seen")
    assert publisher.subscriptions == []


async def test_replies_with_no_frame_are_named_as_such():
    async with Publisher("no frames").running() as url:
        results = await check(url, timeout=0.5)
    assert "which is not a whole MLLP frame" in results.details("framing")[0]


async def test_an_interrupted_check_still_cancels():
    publisher = Publisher("silent")
    async with publisher.running() as url:
        checking = asyncio.create_task(check(url))
        await publisher.subscribed.wait()
        checking.cancel()
        with pytest.raises(asyncio.CancelledError):
            await checking
    assert (publisher.subscriptions, len(publisher.ended)) == ([], 1)


async def test_the_command_names_what_it_could_not_cancel_and_writes_junit(tmp_path):
    publisher = Publisher("never cancels")
    async with publisher.running() as url:
        status, out, _ = await run("check", "publisher", url, "--wait=0", "--junit", tmp_path / "x")
    assert (status, "\x1b" in out) == (1, False)
    left = next(line for line in out.splitlines() if "may still stand" in line)
    assert set(left.split(": ")[1].split(", ")) == {s["QPD-2"] for s in publisher.subscriptions}
    (suite,) = etree.parse(tmp_path / "x").getroot()
    assert (suite.get("tests"), suite.get("failures")) == (str(len(rules.PUBLISHER)), "1")
    assert suite.xpath("*[failure]/@name") == ["cancel"]
    assert {"stops", "example-cancel"} <= set(suite.xpath("*[skipped]/@name"))


async def test_the_command_speaks_as_a_configured_client(start):
    broker = await start(clients=[client("EMS", "subscribe")])
    command = ("check", "publisher", broker.mllp_url, "--wait=0", "--strict")
    assert (await run(*command, "--application", "EMS"))[0] == 0
    status, out, _ = await run(*command)
    assert (status, "refused with AR" in out) == (1, True)


async def test_the_command_exits_with_2_when_nothing_listens():
    with socket.socket() as ours:
        ours.bind(("127.0.0.1", 0))
        status, out, _ = await run(
            "check", "publisher", f"mllp://127.0.0.1:{ours.getsockname()[1]}"
        )
    assert (status, "connection refused" in out, "0 pass" in out) == (2, True, True)


def test_the_manual_lists_exactly_the_rules():
    manual = (ROOT / "docs" / "reference/checks.md").read_text("utf-8")
    for heading, listed in (("publisher", rules.PUBLISHER), ("subscriber", rules.SUBSCRIBER)):
        section = manual.split(f"\n## check {heading}\n")[1].split("\n## ")[0]
        rows = [
            line for line in section.splitlines() if line.startswith("| `") and "`-" not in line
        ]
        assert rows == [f"| `{rule.name}` | {rule.clause} | {rule.text} |" for rule in listed]
