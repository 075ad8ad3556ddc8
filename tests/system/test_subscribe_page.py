"""subscribe.md: its twenty lines, `broker.Picture` and `subscribe` are right against a broker."""

import asyncio
import json
import re
import sys

import pytest

import broker as api
from broker.formats.hl7v2.z08 import picture as held
from broker.kit import subscriber
from broker.kit.client import Target
from broker.rules.query import Query
from broker.store.restoring import mark_restored
from tests.support.examples import examples
from tests.support.forks import BROKER, launch
from tests.support.harness import ended_afterwards
from tests.support.peers import PATIENCE, until
from tests.support.samples import ago, facility, message, msh, oru, qsb

((TWENTY_LINES, _),) = examples("subscribe.md", "python")
ED = "<emergencyDepartment><traffic><status>normal</status></traffic></emergencyDepartment>"
PIPES = {"stdout": asyncio.subprocess.PIPE, "stderr": asyncio.subprocess.PIPE}
OPEN = {"ambulances": "open", "beds": {"burnUnit": 4}}
CLOSED, UNKNOWN = ({"ambulances": state, "beds": {}} for state in ("closed", "unknown"))


def hospital(id, **more):
    return facility(id, 4, more=ED, **more)


async def cancel(broker, tag):
    (id,) = [each["id"] for each in await broker.get("/api/subscriptions") if each["tag"] == tag]
    assert (await broker.http("DELETE", f"/api/subscriptions/{id}")).is_success


async def test_twenty_lines_are_right_whatever_happens(start):
    assert len([line for line in TWENTY_LINES.splitlines() if line]) <= 20
    broker = await start(overdue_after="6h", push={"max_message": "8KiB"})
    his = await broker.connect()
    ids = ("DIVERTED", "NOT-OK", "OVERDUE", "STALE", "RETIRED", "LEFT", "FINE")
    await his.publish(*(hospital(id, updated=ago(hours=5)) for id in ids))
    expected = dict.fromkeys(ids, OPEN)

    def twenty_lines():
        words = (sys.executable, "-c", TWENTY_LINES, "127.0.0.1", str(broker.mllp_port), "burnUnit")
        return ended_afterwards(asyncio.create_subprocess_exec(*words, **PIPES))

    async def comes_to_hold(picture):
        while (shown := json.loads(await process.stdout.readline())) != picture:
            print(shown)  # If the picture never comes, the failure shows what did.

    async def after(method, path, body=None):
        assert (await broker.http(method, path, json=body)).is_success

    async with twenty_lines() as process:
        await comes_to_hold(expected)
        await his.publish(hospital("DIVERTED"), hospital("FINE"), hospital("LEFT", code="surgery"))
        await his.publish(hospital("NOT-OK").replace("true", "false", 1))
        diversion = {"what": "ed", "reason": "Full", "for": "9h"}
        await after("POST", "/api/facilities/DIVERTED/restrictions", diversion)
        await after("PATCH", "/api/facilities/STALE", {"status": {"is_ok": True}})
        await after("DELETE", "/api/registry/RETIRED")
        expected |= {"DIVERTED": OPEN | {"ambulances": "closed"}, "NOT-OK": CLOSED}
        await comes_to_hold(expected | {"RETIRED": CLOSED, "LEFT": UNKNOWN})

        broker.clock.advance(2 * 3600)  # A FULL follows, without those that have gone.
        del expected["RETIRED"], expected["LEFT"]
        expected |= {"OVERDUE": UNKNOWN, "STALE": UNKNOWN}
        await comes_to_hold(expected)

        broker.core.committer.note_leases("the store is failing")
        await comes_to_hold({})
        broker.core.committer.note_leases("")
        await comes_to_hold(expected)
        await broker.stop()
        assert (await process.stdout.read()).endswith(b"{}\n")

    await mark_restored(broker.settings["db"])
    await broker.start()
    async with twenty_lines() as process:
        closed = dict.fromkeys(("DIVERTED", "NOT-OK", "RETIRED"), CLOSED)
        await comes_to_hold(dict.fromkeys(ids, UNKNOWN) | closed)
        await cancel(broker, "CAD")
        out, err = await process.communicate()
        assert (out.splitlines()[-1], b"an admin cancelled" in err) == (b"{}", True)


async def test_twenty_lines_give_up_at_the_deadline(endpoint):
    await endpoint.start()
    words = (sys.executable, "-c", TWENTY_LINES, "127.0.0.1", str(endpoint.port))
    async with ended_afterwards(asyncio.create_subprocess_exec(*words, **PIPES)) as process:
        silent = await endpoint.accept()
        await silent.receive()
        counts, deadline = "QAK|CAD|OK||1|1|0", "ZSB|FULL|20260101120001+0000"
        silent.send(message(msh("RTB^Z09"), counts, deadline, "ZST|A|open"))
        out, err = await asyncio.wait_for(process.communicate(), PATIENCE)
    assert list(map(json.loads, out.splitlines())) == [{"A": OPEN | {"beds": {}}}, {}]
    assert b"timed out" in err


async def test_the_python_picture_is_unknown_whenever_it_cannot_be_trusted(broker, monkeypatch):
    his, ems, picture = await broker.connect(), await broker.connect(), api.Picture()
    await his.publish(hospital("A"))

    def seen():
        return picture.ambulances("A").state, picture.free_beds("A"), list(picture.facilities)

    known, unknown = ("open", {"burnUnit": 4}, ["A"]), ("unknown", {}, [])
    assert (seen(), picture.seconds_left) == (unknown, None)
    first = (await ems.ask(qsb(filters="A~TYPO|||||DISPATCH"))).raw
    (warning,) = picture.take(first)
    assert ("'TYPO'" in warning.message, api.parse_rtb(first).warnings) == (True, (warning,))
    assert (seen(), picture.problem, 40 < picture.seconds_left <= 46) == (known, "", True)

    broker.core.committer.note_leases("the store is failing")
    picture.take(failing := (await ems.receive()).raw)
    assert (seen(), picture.problem) == (unknown, "the broker cannot store reports")
    with pytest.raises(api.BrokerError, match="FAILING"):
        api.parse_rtb(failing)
    broker.core.committer.note_leases("")
    picture.take(full := (await ems.receive()).raw)
    assert seen() == known

    for damaged in (full.replace(b"ZST|A|open", b"ZST|A|ajar"), b"not HL7"):
        with pytest.raises(api.BrokerError):
            picture.take(damaged)
        assert seen() == unknown
        picture.take(full)
    (refused,) = picture.take(full.replace(b"|4", b"|four").replace(b"FULL", b"CHANGE"))
    assert (refused.facility, seen(), picture.problem) == ("A", unknown, "")

    picture.take(full)
    monkeypatch.setattr(held, "time", broker.clock)
    broker.clock.advance(47)
    assert (seen(), picture.problem) == (unknown, held.MISSED_DEADLINE)
    picture.take(full.replace(b"FULL", b"CHANGE"))
    assert seen() == unknown

    picture.take(full)
    await cancel(broker, "T")
    with pytest.raises(api.BrokerError, match="an admin cancelled"):
        while True:
            picture.take((await ems.receive()).raw)
    assert seen() == unknown


@pytest.mark.parametrize("flags", [(), ("--format=json", "--view=dispatch")])
async def test_the_command_takes_back_its_picture_and_leaves_a_takeover_alone(broker, flags):
    await (await broker.connect()).publish(hospital("A").replace("true", "false", 1))
    words = ("subscribe", "--broker", broker.mllp_url, "--application=EMS", "--tag=T", *flags)
    signs = (b"closed", b"every status is unknown: the broker cannot store", b"closed")
    if flags:
        signs = (b'"state":"closed"', b'"kind":"FAILING"', b'"kind":"FULL"')
    async with ended_afterwards(launch(*BROKER, *words, "--id=A", "--id=TYPO", **PIPES)) as process:
        for sign, failure in zip(signs, ("the store is failing", "", ""), strict=True):
            await process.stdout.readuntil(sign)
            broker.core.committer.note_leases(failure)
        await (await broker.connect()).ask(qsb())
        out, err = await process.communicate()
    last = out.splitlines()[-1]
    assert last.startswith((b"NOT CURRENT", b'{"kind":"LOST"')) and b"took over" in last
    assert (process.returncode, b"warning:" in err, b"'TYPO'" in err) == (1, True, True)
    assert len(broker.core.subscriptions.active) == 1


async def test_the_command_gives_up_at_the_deadline_and_subscribes_again(broker, monkeypatch):
    monkeypatch.setattr(subscriber.dispatch, "seconds_promised", lambda _: 0.01)
    target = Target(broker.mllp_url)
    events = subscriber.follow(target, Query(target.header(), "T", dispatch=True))
    first, lost, again = [await anext(events) for _ in range(3)]
    await events.aclose()
    assert (first.kind, lost.reason, again.kind) == ("FULL", held.MISSED_DEADLINE, "FULL")


async def test_an_upstream_feed_holds_all_unknown_after_a_last_rtb(start):
    def clients(*roles):
        known = {"networks": ["127.0.0.1/32"]}
        return [{"name": "all", "roles": ["publish", *roles], **known}]

    county = await start(clients=clients("subscribe"))
    await (await county.connect()).publish(hospital("A"))
    feed = {"name": "up", "type": "upstream", "url": county.mllp_url, "to": "TYPO"}
    state = await start(feeds=[feed], push={"max_backoff": "50ms"})

    def answer():
        status = state.core.facilities.by_id.get("A")
        return status and status.ambulances.state

    await until(lambda: answer() == "open")
    assert "'TYPO'" in json.dumps(await state.get("/api/messages"))
    county.reload(clients=clients())
    await until(lambda: answer() == "unknown" and state.core.leased_tasks.health["up"].last_error)
    county.reload(clients=clients("subscribe"))
    await until(lambda: answer() == "open")


async def test_the_annotated_diversion_is_what_goes_over_the_wire(broker):
    ((report, _),) = examples("one-diversion.md", "xml")
    ((shown, _),) = examples("one-diversion.md", "text")
    ((query, _),) = examples("subscribe.md", "hl7")
    ems = await broker.connect()
    await ems.ask(query.replace("\n", "\r").encode())
    ack = await (await broker.connect()).ask(oru(report.encode()))
    assert (ack["MSA-1"], ack.errors) == ("AA", [])
    pattern = ""
    for line in shown.splitlines():
        if line == "…":
            pattern += ".*"
        elif not line.startswith("#"):
            line = re.sub("<(0B|0D|1C)>", lambda byte: chr(int(byte[1], 16)), line)
            pattern += re.escape(line).replace("…", "[^\r]*")
    assert re.fullmatch(pattern, (await ems.reader.readuntil(b"\x1c\r")).decode())
