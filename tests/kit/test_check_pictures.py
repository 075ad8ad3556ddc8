"""The test cases for subscribers: as a folder, and as `check subscriber --picture` plays them."""

import asyncio
import json
import shutil
import sys
from contextlib import suppress

import pytest
from lxml import etree

import broker as api
from broker.errors import PeerError
from broker.formats.hl7v2.z08 import picture as held
from broker.kit.checks import cases, pictures, rules
from broker.kit.checks.pictures import Held, PictureCheck, differences, read_picture
from broker.kit.checks.results import Results
from broker.kit.checks.subscriber import SubscriberCheck
from broker.kit.client import serve
from broker.kit.validation import validate
from broker.kit.validation.dispatch import MARKS, TRAFFIC
from tests.support.clock import FakeClock
from tests.support.forks import BROKER, launch
from tests.support.harness import ended_afterwards, run
from tests.support.peers import PATIENCE, Received, until
from tests.support.samples import DATA, ROOT, facility

PIPES = {"stdout": asyncio.subprocess.PIPE, "stderr": asyncio.subprocess.PIPE}
RECIPES = [
    pytest.param((sys.executable, ROOT / "examples/subscriber.py"), id="python"),
    pytest.param(
        ("node", ROOT / "examples/subscriber.mjs"),
        id="node",
        marks=pytest.mark.skipif(not shutil.which("node"), reason="Node is not installed"),
    ),
]


def started(program, port, *more):
    words = map(str, (*program, "127.0.0.1", port, *more))
    return ended_afterwards(asyncio.create_subprocess_exec(*words, **PIPES))


async def test_the_folder_has_every_state_and_mark_and_our_picture_agrees(tmp_path, monkeypatch):
    status, out, _ = await run("check", "cases", tmp_path)
    files = sorted(tmp_path.glob("*/*/case.json"))
    assert (status, out) == (0, f"{tmp_path}: {len(files)} cases\n")
    monkeypatch.setattr(held, "time", clock := FakeClock())
    answers, views = [], set()
    for file in files:
        case, picture = json.loads(file.read_bytes()), api.Picture()
        views.add(case["view"])
        for number, step in enumerate(case["steps"]):
            for name in step["send"]:
                data = (file.parent / name).read_bytes()
                if number or case["name"] == "counts":  # The others open in the same way.
                    assert validate(data).errors == 0, (file, name, validate(data).findings)
                answers += Received(data).segments("ZST")
                with suppress(api.BrokerError):
                    picture.take(data)
            clock.advance(step["silence"])
            shown = {
                id: Held(picture.ambulances(id).state, picture.free_beds(id))
                for id in picture.facilities
            }
            assert list(differences(shown, cases.Step([], step["picture"]))) == [], (file, number)
    assert views == {"stated", "dispatch"}
    assert {zst[2] for zst in answers} == set(TRAFFIC)
    assert {mark for zst in answers for mark in "".join(zst[6:7]).split("~")} == {"", *MARKS}
    status, _, err = await run("check", "cases", files[0])
    assert (status, "cannot write in" in err) == (2, True)


@pytest.mark.parametrize("recipe", RECIPES)
async def test_a_recipe_passes_every_case(recipe, tmp_path):
    file, junit = tmp_path / "picture.json", tmp_path / "junit.xml"
    flags = ("--port=0", f"--wait={PATIENCE}", "--picture", file, "--junit", junit, "--require-all")
    async with ended_afterwards(launch(*BROKER, "check", "subscriber", *flags, **PIPES)) as checker:
        port = (await checker.stderr.readline()).decode().rpartition(":")[2].strip()
        async with started(recipe, port, file):
            out, _ = await checker.communicate()
    assert checker.returncode == 0, out.decode()
    names = etree.parse(junit).xpath("//testcase[@classname='subscriber.case'][not(*)]/@name")
    assert names == [case.name for case in cases.cases("dispatch")]


@pytest.mark.parametrize("recipe", RECIPES)
async def test_a_recipe_survives_the_transport_and_a_brokers_restart(recipe, broker, tmp_path):
    file, results = tmp_path / "picture.json", Results("subscriber", rules.SUBSCRIBER)
    check = SubscriberCheck(results, "CHECK", PATIENCE, PATIENCE)

    async def transport():
        async with (
            serve("127.0.0.1", 0, None, PATIENCE, check.handle) as address,
            started(recipe, address.port, tmp_path / "other.json"),
        ):
            running = asyncio.create_task(check.run(lambda _: None))
            await until(lambda: results.outcome("reconnect") != "not seen")
            running.cancel()

    async def holds(picture):
        await until(lambda: file.exists() and json.loads(file.read_bytes()) == picture)

    async def restart():
        await (await broker.connect()).publish(facility("A", 3))
        known = {"A": {"ambulances": "unknown", "beds": {"burnUnit": 3}}}
        async with started(recipe, broker.mllp_port, file) as process:
            await holds(known)
            await broker.stop()
            await holds({})
            await broker.restart(mllp_port=broker.mllp_port)
            await holds(known)
            process.terminate()
            await holds({})

    await asyncio.gather(transport(), restart())
    assert [rule for rule in results.rules if results.outcome(rule) != "pass"] == ["cancel"]


async def test_a_subscriber_that_prints_cells_as_it_finds_them_fails():
    """It says nothing of ambulances, so a hospital with a service that it calls OK is open."""
    picture = {}

    async def read_its_lines():
        while line := (await naive.stdout.readline()).decode():
            id, _, code, free, state = line.replace(":", "").replace(",", "").split(maxsplit=4)
            shown = picture.setdefault(id, {"ambulances": "open", "beds": {}})
            shown["beds"][code] = int(free) if free != "unknown" and state == "OK\n" else None

    async def answer(reader, writer):
        await reader.readuntil(b"\r\n\r\n")
        writer.write(b"HTTP/1.0 200 OK\r\n\r\n" + json.dumps(picture).encode())
        writer.close()

    results = Results("subscriber", rules.WITH_PICTURE)
    async with await asyncio.start_server(answer, "127.0.0.1", 0) as http:
        url = f"http://127.0.0.1:{http.sockets[0].getsockname()[1]}/"
        check = PictureCheck(results, "CHECK", PATIENCE, 0.3, url)
        by_name = {case.name: case for case in cases.cases("stated")}
        played = ("not-ok", "closed", "restricted", "overdue", "restored", "ended")
        async with (
            serve("127.0.0.1", 0, None, PATIENCE, check.handle) as address,
            started((sys.executable, DATA / "naive_subscriber.py"), address.port) as naive,
        ):
            reading = asyncio.create_task(read_its_lines())
            await until(lambda: len(picture) == 3)
            with pytest.MonkeyPatch.context() as patch:  # Each failure takes a wait.
                patch.setattr(cases, "cases", lambda _: [by_name[name] for name in played])
                await check.run(lambda _: None)
            reading.cancel()
    assert ({results.outcome(name) for name in played}, results.status()) == ({"FAIL"}, 1)
    assert results.details("not-ok")[:2] == [
        "step 2: 'TEST-A' has ambulances open; expected closed",
        "step 2: 'TEST-A' has burnUnit beds 4; expected unknown",
    ]
    assert etree.fromstring(results.junit()).xpath("//*[failure]/@name") == list(played)


async def test_a_picture_is_read_as_people_save_it_or_refused_with_its_cause(tmp_path, monkeypatch):
    file, text = tmp_path / "p.json", '{"A": {"ambulances": "open", "name": "Łódź"}}'
    for encoding in ("utf-8", "utf-8-sig", "utf-16"):
        file.write_text(text, encoding)
        assert await read_picture(str(file), PATIENCE) == {"A": Held("open")}
    monkeypatch.setattr(pictures, "MAX_PICTURE", 40)
    for wrong, cause in (("[]", "Expected `object`"), ("{", "truncated"), (text, "over 40 bytes")):
        file.write_text(wrong)
        with pytest.raises(PeerError, match=cause):
            await read_picture(str(file), PATIENCE)
    with pytest.raises(PeerError, match=r"picture at \S+/none: no such file"):
        await read_picture(str(tmp_path / "none"), PATIENCE)


async def test_a_rule_that_is_not_seen_fails_only_on_request(broker):
    words = ("check", "publisher", broker.mllp_url, "--wait=0")
    assert [(await run(*words, *flag))[0] for flag in ((), ["--require-all"])] == [0, 1]
