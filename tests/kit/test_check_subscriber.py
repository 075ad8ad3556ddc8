"""`check subscriber`, against our `subscribe` and against subscribers that are wrong on purpose."""

import asyncio
import json
from contextlib import suppress

import pytest

from broker.formats.hl7v2 import er7
from broker.kit.checks import rules
from broker.kit.checks.results import Results
from broker.kit.checks.subscriber import SubscriberCheck
from broker.kit.client import serve
from broker.kit.validation.messages import check_message
from tests.support.forks import BROKER, launch
from tests.support.harness import run
from tests.support.peers import PATIENCE
from tests.support.wrong_peers import Subscriber

# For the peers whose fault is that something never comes.
BRIEFLY = {"timeout": 1.5, "wait": 0.05}


async def check(subscriber, *, timeout=PATIENCE, wait=PATIENCE):
    results = Results("subscriber", rules.SUBSCRIBER)
    play = SubscriberCheck(results, "CHECK", timeout, wait)
    async with serve("127.0.0.1", 0, None, PATIENCE, play.handle) as address:
        running = asyncio.create_task(subscriber.run(address.port))
        await play.run(lambda _: None)
        running.cancel()
        with suppress(asyncio.CancelledError):
            await running
    return results


def having(results, *outcomes):
    return {rule for rule in results.rules if results.outcome(rule) in outcomes}


async def test_our_subscribe_passes_every_rule_and_shows_what_was_sent():
    async def started(*arguments):
        pipes = {"stdout": asyncio.subprocess.PIPE, "stderr": asyncio.subprocess.PIPE}
        processes.append(await launch(*BROKER, *arguments, **pipes))
        return processes[-1]

    processes = []
    try:
        checker = await started("check", "subscriber", "--port=0", "--strict")
        url = (await checker.stderr.readline()).split()[-1].decode()
        client = await started("subscribe", "--broker", url, "--format=json", "--count=13")
        (shown, _), (verdict, _) = await asyncio.gather(client.communicate(), checker.communicate())
    finally:
        for process in processes:
            with suppress(ProcessLookupError):
                process.kill()
    assert checker.returncode == 0
    assert f"{len(rules.SUBSCRIBER)} pass, 0 fail" in verdict.decode()
    pushes = [json.loads(line) for line in shown.splitlines()]
    beds = {
        facility["name"]["text"]: facility["services"][0]["beds"]["available"]
        for push in pushes
        for facility in push["facilities"]
    }
    assert all(push["drill"] for push in pushes)
    assert f"facilities: {len(beds)};" in verdict.decode()
    assert (beds["Test A&E | Ward 2^3 ~ East\\West"], beds["Test Hôpital Łódź 東京"]) == (0, -1)


async def test_the_right_subscriber_passes_every_rule_and_is_sent_only_valid_training_data():
    results = await check(subscriber := Subscriber())
    assert having(results, "pass") == set(results.rules), list(results.lines())
    assert {push["MSH-11"] for push in subscriber.seen} == {"T"}
    assert [f for push in subscriber.seen for f in check_message(er7.parse(push.raw))] == []
    assert sum(len(push.raw) > 2**16 for push in subscriber.seen) == 3


@pytest.mark.parametrize("rule", rules.SUBSCRIBER, ids=lambda rule: rule.name)
async def test_each_rule_has_a_subscriber_that_breaks_it_and_no_other(rule):
    patience = BRIEFLY if rule.name in ("acks", "joined-frames") else {}
    results = await check(Subscriber(rule.name), **patience)
    assert having(results, "FAIL", "differs") == {rule.name}, list(results.lines())
    assert (results.status(), results.status(strict=True)) == (int(rule.is_standard), 1)


async def test_a_subscriber_that_never_acknowledges_does_not_fail_and_gets_no_unearned_pass():
    results = await check(Subscriber("never acknowledges"), wait=0.05)
    assert results.status(strict=True) == 0
    visible = {"framing", "query", "control-ids", "stays", "reconnect", "cancel"}
    assert having(results, "pass") == visible


async def test_a_subscriber_that_never_returns_only_differs_from_our_convention():
    results = await check(Subscriber("never returns"), **BRIEFLY)
    assert (results.status(), having(results, "differs")) == (0, {"reconnect"})
    assert results.outcome("cancel") == "not seen"


async def test_a_subscriber_that_rightly_refuses_training_data_does_not_fail():
    results = await check(Subscriber("live only"))
    assert (results.status(), "MSH-11 T" in results.abort_reason) == (2, True)


async def test_a_query_with_no_frame_is_named_as_such():
    results = await check(Subscriber("no frames"), timeout=0.5)
    assert "which is not a whole MLLP frame" in results.details("framing")[0]


async def test_the_command_exits_with_2_when_nothing_subscribes():
    status, out, _ = await run("check", "subscriber", "--port=0", "--timeout=0.01")
    assert (status, "nothing subscribed" in out, "0 pass" in out) == (2, True, True)
