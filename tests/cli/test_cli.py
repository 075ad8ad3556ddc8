"""The commands, run as a person runs them."""

import asyncio
import json
import os
import signal
import socket
from contextlib import aclosing
from unittest.mock import AsyncMock

import pytest

from broker.core.access import token_hash
from broker.formats import inputs
from broker.formats.hl7v2 import er7
from broker.kit import subscriber
from broker.kit.client import ClientConnection, Target
from broker.kit.views import TableView
from broker.rules.query import Query
from tests.support.forks import BROKER, launch
from tests.support.harness import run
from tests.support.peers import PATIENCE, until
from tests.support.samples import DATA, FULL_REPORT, facility, oru, qsb, report

FULL = DATA / "full-report.xml"


async def test_convert_gives_the_expected_rows_exactly():
    status, out, err = await run("convert", FULL, "--to", "hl7")
    assert (status, err) == (0, "")
    assert out[out.index("RDF|") :] == (DATA / "full-report.rows").read_text("utf-8")


async def test_convert_goes_round_through_have_and_json():
    _, have, _ = await run("convert", "-", "--to", "have", stdin=oru(FULL_REPORT))
    _, text, _ = await run("convert", "-", "--to", "json", stdin=have.encode())
    burn_unit = json.loads(text)["facilities"][0]["services"][0]
    assert burn_unit["beds"] == {"available": 2, "baseline": 5}


async def test_convert_names_a_refused_facility_and_fails():
    document = report(facility("A"), facility("B", "x"))
    status, out, err = await run("convert", "-", "--to", "json", stdin=document)
    assert (status, [f["id"] for f in json.loads(out)["facilities"]]) == (1, ["A"])
    assert "error: facility B, line 20" in err


@pytest.mark.parametrize("url", ["mllp_url", "http_url"])
async def test_publish_tells_the_fate_of_each_file(broker, tmp_path, url):
    bad = tmp_path / "bad.xml"
    bad.write_bytes(report(facility("B", "x")))
    status, out, err = await run("publish", bad, FULL, "--broker", getattr(broker, url))
    assert (status, out) == (1, f"{FULL}: accepted\n")
    assert f"{bad}: refused: facility B, line 11: <availableCount> has 'x'" in err
    assert list(broker.core.facilities.by_id) == ["COMM-HOSP"]


async def test_subscribe_shows_a_table_in_which_text_stays_text(broker):
    hospital = await broker.connect()
    await hospital.ask(oru(FULL_REPORT))
    await hospital.publish(facility("[red]X", "").replace("Hospital [", "\u009b["))
    status, out, _ = await run(
        "subscribe", "--count=1", "--view=stated", "--broker", broker.mllp_url
    )
    lines = [" ".join(line.split()) for line in out.splitlines()]
    assert status == 0
    assert any("Community Hospital was OK was advisory old burnUnit" in line for line in lines)
    assert any("old intensiveCare.adult OVERDUE" in line for line in lines)
    assert any(line.startswith("\ufffd[red]X OK ? ?") for line in lines)
    assert broker.core.subscriptions.active == {}


async def test_subscribe_reconnects_and_cancels_on_ctrl_c(broker):
    command = ("subscribe", "--format", "json", "--id", "A", "--broker", broker.mllp_url)
    process = await launch(*BROKER, *command, stdout=-1, stderr=-1)

    async def facilities():
        return json.loads(await asyncio.wait_for(process.stdout.readline(), PATIENCE))["facilities"]

    try:
        assert await facilities() == []
        await broker.restart(mllp_port=broker.mllp_port)
        assert await facilities() == []
        await (await broker.connect()).publish(facility("A", 3), facility("B"))
        assert [f["services"][0]["beds"] for f in await facilities()] == [{"available": 3}]
    finally:
        process.send_signal(signal.SIGINT)
        _, err = await process.communicate()
    assert (process.returncode, broker.core.subscriptions.active) == (0, {})
    assert "; reconnecting\n" in err.decode()


@pytest.mark.parametrize("url", ["mllp_url", "http_url"])
async def test_publish_refuses_a_message_that_is_no_report(broker, url):
    file = DATA / "subscribe.hl7"
    status, out, err = await run("publish", file, "--broker", getattr(broker, url))
    assert (status, out, broker.core.subscriptions.active) == (1, "", {})
    assert "'QSB^Z08', which holds no report; use `have-broker send`" in err


@pytest.mark.parametrize("command", ["facilities", "subscribe --count 1"])
async def test_a_service_code_that_is_not_standard_is_noted(broker, command):
    url = broker.http_url if command == "facilities" else broker.mllp_url
    codes = [f"--service={code}" for code in ("burn", "yurt", "BURNUNIT", "intensiveCare")]
    status, _, err = await run(*command.split(), *codes, "--broker", url)
    assert status == 0
    assert [line for line in err.splitlines() if not line.startswith("warning: QPD-4")] == [
        "note: 'burn' is not a standard service code; the closest is burnUnit",
        "note: 'yurt' is not a standard service code",
    ]


@pytest.mark.parametrize(("command", "scheme"), [("facilities", "mllp"), ("subscribe", "http")])
async def test_a_url_of_the_wrong_kind_names_the_variable_too(taken, command, scheme):
    environment = os.environ | {"HAVE_BROKER_URL": f"{scheme}://127.0.0.1:{taken}"}
    status, _, err = await run(command, env=environment)
    assert (status, "HAVE_BROKER_URL or --broker: expected" in err) == (1, True)


async def test_silence_is_a_failure_only_if_subscribing_again_fails(broker, monkeypatch):
    monkeypatch.setattr(subscriber, "_LONGEST_SILENCE", 0.1)
    target = Target(broker.mllp_url, timeout=1)
    async with aclosing(subscriber.follow(target, Query(target.header(), "T"))) as events:
        async with asyncio.timeout(PATIENCE):
            assert [(await anext(events)).is_first for _ in range(2)] == [True, True]
            assert len(broker.core.subscriptions.active) == 1
            monkeypatch.setattr(ClientConnection, "send", AsyncMock())  # So that no answer comes.
            assert "no answer" in (await anext(events)).reason


def test_the_live_heading_tells_the_table_from_what_changed(monkeypatch, capsys):
    monkeypatch.setenv("TTY_COMPATIBLE", "1")
    monkeypatch.setenv("FORCE_COLOR", "1")
    view, message = TableView(), er7.parse(qsb())
    for is_first, rows in ((True, [facility("A"), facility("B")]), (False, [facility("A", 9)])):
        view.show(subscriber.ReceivedPush(message, inputs.read(report(*rows)), set(), is_first))
    view.close()
    assert "2 facilities, 1 changed" in capsys.readouterr().out


async def test_cancel(broker):
    await (await broker.connect()).ask(qsb("T", app="EMS"))
    command = ("cancel", "--tag", "T", "--broker", broker.mllp_url)
    status, _, err = await run(*command)
    assert (status, "no such subscription" in err) == (1, True)
    assert await run(*command, "--application", "EMS") == (0, "T: cancelled\n", "")


async def test_token_prints_a_token_and_its_hash():
    _, out, _ = await run("token")
    token, line = out.splitlines()
    assert line == f'token_sha256 = "{token_hash(token.removeprefix("token: "))}"'


@pytest.fixture
def taken():
    """A port that is ours, and on which nobody listens."""
    with socket.socket() as holder:
        holder.bind(("127.0.0.1", 0))
        yield holder.getsockname()[1]


@pytest.mark.parametrize(
    ("command", "cause"),
    [
        (
            "serve --mllp-port 0 --http-port {port}",
            "HTTP on 127.0.0.1 port {port}: address already",
        ),
        ("serve --config missing.toml", "cannot read missing.toml"),
        ("serve --mllp-port 0 --http-port 0 --db no/such/folder.db", "there is no folder"),
        ("publish {report} --broker mllp://127.0.0.1:{port}", "connection refused"),
        ("publish {report} --broker http://127.0.0.1:{port}", "connection refused"),
        ("publish {report} --broker ftp://127.0.0.1:{port}", "--broker: expected"),
        ("subscribe --broker mllp://127.0.0.1:{port}", "cannot reach mllp://127.0.0.1:{port}"),
        ("convert missing.xml --to hl7", "cannot read missing.xml"),
        ("convert {report} --to hl7 --timezone Mars", "--timezone"),
        ("backup copy.db", "there is no database at have-broker.db"),
    ],
)
async def test_a_failure_is_one_clear_line(tmp_path, taken, command, cause):
    values = {"port": taken, "report": FULL}
    status, out, err = await run(*(w.format(**values) for w in command.split()), cwd=tmp_path)
    assert (status, out, err.count("\n")) == (1, "", 1)
    assert cause.format(**values) in err


async def test_sigterm_shuts_down_cleanly(spawn, tmp_path):
    broker = await spawn("serve", cwd=tmp_path)
    ems = await broker.connect()
    await ems.ask(qsb())
    assert (await broker.get("/healthz"), await broker.get("/readyz")) == (
        {"status": "ok"},
        {"status": "ready"},
    )
    assert await broker.stop(kill=False) == 0
    assert broker.log[-1]["action"] == "broker.stopped"
    assert not (tmp_path / "have-broker.db-wal").exists()
    await broker.start()
    assert len(await until(lambda: broker.get("/api/messages"))) == 2


@pytest.mark.parametrize("command", ["--help", "publish --help", f"convert {FULL} --to hl7"])
async def test_client_commands_import_no_server_code(command):
    environment = os.environ | {"PYTHONPROFILEIMPORTTIME": "1"}
    _, _, err = await run(*command.split(), env=environment)
    imported = {line.rpartition("|")[2].strip() for line in err.splitlines()}
    assert "broker.cli" in imported
    heavy = {"broker.core", "broker.web", "broker.mllp", "fastapi", "hl7apy", "uvicorn", "httpx"}
    assert not imported & heavy


@pytest.mark.parametrize("encoding", ["cp1252", "ascii"])
async def test_commands_survive_a_terminal_that_lacks_a_character(broker, tmp_path, encoding):
    (file := tmp_path / "Łł.xml").write_bytes(report(facility("Łł")))
    env = os.environ | {"PYTHONIOENCODING": encoding}
    for command in (("publish", file), ("facilities",)):
        status, out, err = await run(*command, "--broker", broker.http_url, env=env)
        assert (status, "\\u0141\\u0142" in out) == (0, True), err
