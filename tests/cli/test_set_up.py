"""`init`, `client` and `config check`, as someone who sets up a region uses them."""

import asyncio
import json
import os
import pty
import re
import ssl
import stat
import sys
import tomllib
from datetime import UTC, datetime, timedelta
from types import SimpleNamespace

import pytest
import trustme
from typer.testing import CliRunner

from broker.cli import app
from broker.config.loading import load, settings_in
from broker.errors import ConfigError
from broker.kit.setup import enrolment
from broker.kit.setup.config_check import check
from tests.support.harness import run
from tests.support.samples import facility, report

BY_HAND = """\
# Ours.
http_hosts = [
  "a",
]

[[clients]]  # The first.
name = "a"
roles = ["admin"]
token_sha256 = "%s"  # Rotated yearly.

# The valley's folder.
[[feeds]]
name = "valley"
type = "folder"
path = '''
[[clients]]'''

# Bay Hospital.
[[clients]]
name = "b"
roles = ["publish"]
networks = ["192.0.2.1"]
[clients.bed_statuses]

# Logging.
[log]
format = "json"
""" % ("a" * 64)


def command(*arguments):
    result = CliRunner().invoke(app, list(map(str, arguments)), catch_exceptions=False)
    assert result.exit_code == 0, result.output
    return result.stdout


def made(*arguments):
    return json.loads(command(*arguments, "--format", "json"))


def holding(secret):
    return {"Authorization": f"Bearer {secret}"}


@pytest.fixture
def serve(start):
    async def serve(file):
        settings = settings_in(file.read_text(), file, {}) | {"mllp_port": 0, "http_port": 0}
        for key, name in settings.get("tls", {}).items():
            settings["tls"][key] = str(file.parent / name)
        return await start(**settings)

    return serve


@pytest.fixture
def file(tmp_path):
    file = tmp_path / "broker.toml"
    file.write_text(BY_HAND)
    return file


async def test_a_new_region_is_closed_and_its_sheets_work(tmp_path, serve):
    name = 'Hôpital "Nord" \\ {x}'
    admin = made("init", tmp_path / "r", "--name", name, "--tls")["token"]
    file = tmp_path / "r/broker.toml"
    assert load(file).organization.name == name
    assert admin not in file.read_text()
    for secret in ("broker.toml", "tls/ca.key", "tls/broker.key"):
        assert stat.S_IMODE((file.parent / secret).stat().st_mode) == 0o600
    flags = ("--config", file, "--role", "publish", "--role", "subscribe", "--facility", "A-*")
    added = made("client", "add", "St Mary", *flags, "--issue-certificate")
    assert check(file).errors == []
    broker = await serve(file)
    broker.verify = tls = ssl.create_default_context(cafile=file.parent / "tls/ca.pem")
    tls.verify_flags |= ssl.VERIFY_X509_STRICT
    assert (await broker.http("GET", "/api/facilities")).status_code == 401
    assert (await broker.http("GET", "/api/feeds", headers=holding(admin))).status_code == 200
    path = re.search(r"curl .*:8575(\S+)", added["sheet"])[1]
    assert (await broker.http("GET", path, headers=holding(added["token"]))).status_code == 200
    tls.load_cert_chain(*added["files"])
    qsb, test_report = (
        re.sub(r"\n? {2}", "\r", block).strip().encode() + b"\r"
        for block in added["sheet"].split("\n\n")
        if block.startswith("  MSH")
    )
    peer = await broker.connect(ssl=tls)
    assert b"this broker is live" in (await peer.ask(test_report)).raw
    assert (await peer.ask(qsb))["MSA-1"] == "AA"
    assert broker.core.facilities.by_id == {}


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        (["--timezone", "Mars"], "expected a time zone"),
        (["--public-name", "https://a/"], "no host name"),
        (["--tls", "--host", "0.0.0.0"], "--public-name"),
        (["--name", "a\nb"], "one line"),
    ],
)
def test_a_bad_choice_writes_nothing(tmp_path, flags, cause):
    with pytest.raises(ConfigError, match=cause):
        command("init", tmp_path / "r", "--name", "R", *flags)
    assert list(tmp_path.iterdir()) == []


async def test_init_neither_overwrites_nor_asks_a_pipe(file):
    status, _, error = await run("init", file.parent, "--name", "R")
    assert (status, "never overwritten" in error, file.read_text()) == (1, True, BY_HAND)
    status, _, error = await run("init", file.parent / "new", stdin=b"R\n")
    assert (status, "--name" in error) == (2, True)


@pytest.mark.parametrize("ending", ["\n", "\r\n"])
def test_edits_keep_comments_order_mode_and_links(file, ending):
    file.write_bytes(BY_HAND.replace("\n", ending).encode())
    file.chmod(0o640)
    link = file.with_name("link.toml")
    link.symlink_to(file)
    command("client", "add", "c", "--config", link, "--role", "subscribe")
    assert file.read_text().startswith(BY_HAND)
    command("client", "remove", "c", "--config", link)
    command("client", "rotate", "a", "--config", link)
    digest = load(file).clients[0].token_sha256
    assert digest != "a" * 64
    assert file.read_text().strip() == BY_HAND.replace("a" * 64, digest).strip()
    command("client", "rotate", "b", "--config", link)
    assert [each["known_by"][0] for each in made("client", "list", "--config", link)] == [
        "token"
    ] * 2
    command("client", "remove", "b", "--config", link)
    assert tomllib.loads(file.read_text())["clients"] == [
        {"name": "a", "roles": ["admin"], "token_sha256": digest}
    ]
    assert re.findall("#.*", file.read_text()) == re.findall("#.*", BY_HAND)
    assert file.read_bytes().count(ending.encode()) == file.read_bytes().count(b"\n")
    assert (link.is_symlink(), stat.S_IMODE(file.stat().st_mode)) == (True, 0o640)
    with pytest.raises(ConfigError, match="last client"):
        command("client", "remove", "a", "--config", link)


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        ("add a --role admin", "exists"),
        ("add valley --role admin", "named valley"),
        ("add ../x --role admin", "name"),
        ("add c --role publish --network nowhere", "networks"),
        ("add c --role publish --beds none.csv", "cannot read"),
        ("add c --role publish --issue-certificate", "client_ca"),
        ("rotate nobody", "no client"),
    ],
)
def test_a_bad_edit_changes_nothing(file, words, cause):
    with pytest.raises(ConfigError, match=cause):
        command("client", *words.split(), "--config", file)
    assert (file.read_text(), list(file.parent.iterdir())) == (BY_HAND, [file])


async def test_edits_at_once_are_all_kept(file):
    def add(number):
        new = {"name": f"n{number}", "roles": ["subscribe"]}
        enrolment.add(file, [new], issue_certificates=False)

    await asyncio.gather(*(asyncio.to_thread(add, number) for number in range(8)))
    assert len(load(file).clients) == 10


async def test_each_registered_hospital_gets_a_client_once(tmp_path, serve):
    admin, file = made("init", tmp_path, "--name", "R")["token"], tmp_path / "broker.toml"
    broker = await serve(file)
    entries = [{"id": "A*"}, {"id": "AB"}, {"id": "Admin"}, {"id": "GONE", "retired": True}]
    await broker.http("POST", "/api/registry", json=entries, headers=holding(admin))
    words = ("client", "add", "--from-registry", "--config", file, "--broker", broker.http_url)
    added = await asyncio.to_thread(made, *words, "--token", admin)
    assert [each["name"] for each in added] == ["a", "ab", "admin-2"]
    assert await asyncio.to_thread(made, *words, "--token", admin) == []
    broker.reload(clients=tomllib.loads(file.read_text())["clients"])
    for client, status in zip(added, (403, 200, 403), strict=True):
        sent = {"content": report(facility("AB")), "headers": holding(client["token"])}
        assert (await broker.http("POST", "/api/reports", **sent)).status_code == status


def test_one_check_finds_every_fault(tmp_path):
    authority, now = trustme.CA(), datetime.now(UTC)
    for name, days in (("soon", 5), ("old", -1)):
        pair = authority.issue_cert("localhost", not_after=now + timedelta(days=days))
        pair.cert_chain_pems[0].write_to_path(tmp_path / f"{name}.pem")
        pair.private_key_pem.write_to_path(tmp_path / f"{name}.key")
    (tmp_path / "beds.csv").write_text("location,facility,service\n1,B,burnUnit\n")
    (tmp_path / "bad.toml").write_text("id = ")
    publisher = 'roles = ["publish"], networks = ["192.0.2.0/24"]'
    (file := tmp_path / "broker.toml").write_text(f"""
        db = "none/a.db"
        mllp_port = 0
        http_port = 0
        overdue_afetr = "1h"
        tls = {{cert = "soon.pem", key = "old.key", client_ca = "none.pem"}}
        clients = [
          {{name = "a", {publisher}, beds = "beds.csv", facilities = ["A"]}},
          {{name = "b", {publisher}}},
          {{name = "c", {publisher}, application = "C"}},
          {{name = "d", {publisher}, beds = "none.csv", mapping = "bad.toml"}},
        ]
        alerts = [{{name = "duty", to = ["nothing://x"]}}]
        feeds = [
          {{name = "drop", type = "folder", path = "beds.csv/in"}},
          {{name = "poll", type = "http", url = "https://127.0.0.1/", ca = "old.pem"}},
        ]
    """)
    before, found = set(tmp_path.iterdir()), check(file)
    errors = (
        *(
            "did you mean overdue_after",
            "bad.toml",
            "none.csv",
            "is no folder /",
            "its own unencrypted",
        ),
        *("none.pem", "has expired", "a shadows client b", "Apprise", "feed drop"),
    )
    assert [sum(each in line for line in found.errors) for each in errors] == [1] * len(errors)
    assert len(found.errors) == len(errors)
    for each in ("expires within 7 days", "bed list has B"):
        assert each in str(found.warnings)
    assert set(tmp_path.iterdir()) == before
    assert CliRunner().invoke(app, ["config", "check", "--config", str(file)]).exit_code == 1


async def test_check_sees_a_database_of_the_other_mode_running_or_not(tmp_path, start):
    broker = await start(db=str(tmp_path / "a.db"), mode="drill")
    file = tmp_path / "broker.toml"
    file.write_text(f'db = "a.db"\nmllp_port = 0\nhttp_port = {broker.broker.http_port}')
    assert "in use" in str(check(file).warnings)
    assert "holds drill data" in str(check(file).errors)
    await broker.stop()
    assert "holds drill data" in str(check(file).errors)
    file.write_text(f'mode = "drill"\n{file.read_text()}')
    assert check(file).errors == []


async def test_completion_offers_commands_and_choices():
    for typed, offered in (("cli", "client"), ("demo --scenario b", "bus-crash")):
        words = f"have-broker {typed}"
        asking = {"COMP_WORDS": words, "COMP_CWORD": str(words.count(" "))}
        environment = os.environ | asking | {"_HAVE_BROKER_COMPLETE": "complete_bash"}
        assert (await run(env=environment))[1].split() == [offered]


async def test_a_large_publish_shows_progress_only_at_a_terminal(broker, tmp_path):
    (file := tmp_path / "big.xml").write_bytes(report(facility("A")) + b" " * 600_000)
    words = ("publish", str(file), "--broker", broker.http_url)
    status, _, error = await run(*words)
    assert (status, "Sending" in error) == (0, False)
    screen, terminal = pty.openpty()
    environment = os.environ | {"TERM": "xterm", "COLUMNS": "300"}
    process = await asyncio.create_subprocess_exec(
        sys.executable, "-m", "broker", *words, stderr=terminal, env=environment
    )
    os.close(terminal)
    shown = b""
    while b"is storing" not in shown:
        shown += await asyncio.to_thread(os.read, screen, 65536)
    assert (b"Sending" in shown, await process.wait()) == (True, 0)
    os.close(screen)


def test_beyond_loopback_with_no_client_the_check_needs_a_database(tmp_path, monkeypatch):
    monkeypatch.setattr("broker.config.settings.is_loopback", lambda host: False)
    (file := tmp_path / "broker.toml").write_text('db = "b.db"\nmllp_port = 0\nhttp_port = 0')
    assert "allow_anonymous" in check(file).errors[0]
    (tmp_path / "b.db").touch()
    found = check(file)
    assert (found.errors, "only if it has stored an account" in found.warnings[0]) == ([], True)


def test_the_table_of_clients_says_what_each_may_do_and_how_it_is_known(tmp_path):
    (file := tmp_path / "broker.toml").write_text(f"""clients = [
        {{name = "ops", roles = ["subscribe", "admin"], token_sha256 = "{"a" * 64}"}},
        {{name = "bay", roles = ["publish"], facilities = ["A", "B"], networks = ["127.0.0.1"]}},
    ]""")
    lines = command("client", "list", "--config", file).strip().splitlines()
    assert [" ".join(re.findall(r"[\w,./]+", line)) for line in lines[-2:]] == [
        "ops admin, subscribe all token",
        "bay publish A, B 127.0.0.1/32",
    ]


def test_init_asks_again_for_a_time_zone_that_does_not_exist(tmp_path, monkeypatch):
    terminal = SimpleNamespace(isatty=lambda: True)
    monkeypatch.setattr("broker.cli.setup.sys", SimpleNamespace(stdin=terminal, stderr=terminal))
    answers = "Valley EMS\nEurope/Olso\nEurope/Oslo\nn\n"
    result = CliRunner().invoke(app, ["init", str(tmp_path)], input=answers)
    assert (result.exit_code, result.stderr.count("Its time zone")) == (0, 2), result.output
    assert re.search("Error: .*time zone", result.stderr)
    assert str(load(tmp_path / "broker.toml").timezone) == "Europe/Oslo"


def test_check_reads_a_postgresql_url_and_an_issuer_without_connecting(tmp_path):
    def errors(text):
        (file := tmp_path / "broker.toml").write_text(f"mllp_port = 0\nhttp_port = 0\n{text}")
        return check(file).errors

    assert errors('db = "postgresql://have:se%40cret@localhost/have"') == []
    (error,) = errors('db = "postgresql://have:se@cret@localhost/have"')
    assert "percent-encoded" in error and "cret" not in error
    (error,) = errors('sso = {issuer = "http://login.example.org", client_id = "have"}')
    assert "the issuer must start with https://" in error
