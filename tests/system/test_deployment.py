"""The deployment files' own commands, run without Docker or systemd in a clean directory."""

import asyncio
import json
import os
import re
import shlex
import shutil
import socket
import ssl
import subprocess
import sys
from pathlib import Path

import pytest
import trustme

from broker.config.loading import load
from tests.support.harness import run
from tests.support.peers import Peer, until
from tests.support.postgres import Postgres, execute
from tests.support.samples import ROOT, facility, qsb

UNIT = (ROOT / "config" / "have-broker.service").read_text()
HEALTHCHECK = (sys.executable, ROOT / "docker" / "healthcheck.py")


def stages(root):
    """Each stage's instructions, with the image's own directories moved under `root`."""
    text = (ROOT / "docker" / "Dockerfile").read_text().replace("\\\n", "")
    text = re.sub(r"(?<![\w.])/(?=(src|data|opt)\b)", f"{root}/", text)
    parts = re.split(r"^FROM .*", text, flags=re.MULTILINE)[1:]
    return [re.findall(r"^([A-Z]+) (.*)", part, re.MULTILINE) for part in parts]


def variables(stage):
    return dict(pair.split("=") for pair in dict(stage)["ENV"].split())


def build(stage):
    allowed = re.findall(r"^!(.*)", (ROOT / ".dockerignore").read_text(), re.MULTILINE)
    environ = os.environ | {"PATH": f"{Path(sys.executable).parent}:{os.defpath}"}
    environ["PIP_COMPILE"] = "no"  # Compiling every dependency would be most of this test.
    for instruction, rest in stage:
        if instruction == "WORKDIR":
            (folder := Path(rest)).mkdir()
        elif instruction == "COPY":
            *sources, target = rest.split()
            for source in sources:
                assert source in allowed, f".dockerignore hides {source}"
                copy = shutil.copytree if (ROOT / source).is_dir() else shutil.copy
                copy(ROOT / source, folder / target)
        else:
            assert instruction == "RUN"
            subprocess.run(rest, shell=True, cwd=folder, env=environ, check=True)
    shutil.rmtree(folder)  # The last stage has no source.


@pytest.mark.timeout(900)
async def test_the_image_installs_starts_reports_its_health_and_keeps_its_data(tmp_path, spawn):
    first, last = stages(tmp_path)
    build(first)
    image = dict(last)
    assert image["WORKDIR"] == image["VOLUME"]
    assert not image["USER"].startswith(("0", "root"))
    (data := Path(image["VOLUME"])).mkdir()
    environ = variables(last) | {"HAVE_BROKER_HOST": "127.0.0.1", "HAVE_BROKER_LOG_FORMAT": "json"}
    environ["PATH"] = environ["PATH"].replace("$PATH", os.defpath)
    inside = ("env", "-i", *(f"{name}={value}" for name, value in environ.items()))

    start = json.loads(image["ENTRYPOINT"]) + json.loads(image["CMD"])
    broker = await spawn(*start, program=inside, cwd=data)
    check = json.loads(image["HEALTHCHECK"].partition("CMD")[2])
    check.insert(0, f"HAVE_BROKER_HTTP_PORT={broker.http_port}")
    assert await run(*check, program=inside, cwd=data) == (0, "", "")
    await (await broker.connect()).publish(facility("A", 4))
    assert await broker.stop(kill=False) == 0
    status, _, error = await run(*check, program=inside, cwd=data)
    assert (status, "is not ready" in error) == (1, True)

    await broker.start()
    assert (await (await broker.connect()).ask(qsb())).beds == {"A": 4}
    assert (data / "have-broker.db").is_file()
    assert await run("python", "-c", "import psycopg", program=inside, cwd=data) == (0, "", "")


def test_the_image_is_closed_until_told_otherwise_and_compose_opens_it_to_loopback_only(tmp_path):
    image = variables(stages(tmp_path)[-1])
    assert "allow_anonymous" in load(environ=image).risk_without_accounts
    compose = (ROOT / "docker" / "compose.yaml").read_text()
    added = dict(re.findall(r'^ +(HAVE_BROKER_\w+): "(.*)"', compose, re.MULTILINE))
    config = load(environ=image | added)
    assert not config.risk_without_accounts
    published = re.findall(r'- "(.*):\d+:(\d+)"', compose)
    assert published == [("127.0.0.1", str(port)) for port in (config.mllp_port, config.http_port)]


async def health(port):
    environ = {"HAVE_BROKER_HOST": "127.0.0.1", "HAVE_BROKER_HTTP_PORT": str(port)}
    status, _, error = await run(program=HEALTHCHECK, env=os.environ | environ)
    return status, error


@pytest.fixture
def tls(tmp_path):
    authority, files = (
        trustme.CA(),
        {k: tmp_path / f"{k}.pem" for k in ("cert", "key", "client_ca")},
    )
    issued = authority.issue_cert("broker.example.org")
    issued.cert_chain_pems[0].write_to_path(files["cert"])
    issued.private_key_pem.write_to_path(files["key"])
    authority.cert_pem.write_to_path(files["client_ca"])
    return files


@pytest.mark.parametrize("secure", [False, True])
async def test_the_health_check_follows_the_store(start, tls, secure):
    broker = await start(tls=tls if secure else None)
    assert await health(broker.broker.http_port) == (0, "")
    await broker.core.scheduler.stop()  # Or it would find at once that the store works.
    broker.core.committer.failure = "the disk is full"
    status, error = await health(broker.broker.http_port)
    assert (status, "the store is failing" in error) == (1, True)


async def test_the_health_check_passes_where_clients_need_certificates(start, tls):
    broker = await start(tls={**tls, "require_client_cert": True})
    assert await health(broker.broker.http_port) == (0, "")


def installed(unit, folder):
    """The unit, for the command beside this Python and a configuration in `folder`."""
    unit = unit.replace("/opt/have-broker/bin", str(Path(sys.executable).parent))
    return unit.replace("/etc/have-broker", str(folder))


async def test_the_units_commands_start_and_reload_a_broker(tmp_path, spawn):
    unit = dict(re.findall(r"^(\w+)=(.*)", installed(UNIT, tmp_path), re.MULTILINE))
    assert unit["WorkingDirectory"] == f"/var/lib/{unit['StateDirectory']}"
    (tmp_path / "broker.toml").touch()
    (state := tmp_path / "state").mkdir()
    broker = await spawn(program=shlex.split(unit["ExecStart"]), cwd=state)
    reload = unit["ExecReload"].replace("$MAINPID", str(broker.process.pid))
    assert await run(program=shlex.split(reload)) == (0, "", "")
    await broker.logged("broker.reloaded")
    assert await broker.stop(kill=False) == 0
    assert (state / "have-broker.db").is_file()


@pytest.mark.skipif(not shutil.which("systemd-analyze"), reason="systemd is not installed")
async def test_systemd_finds_no_fault_in_the_unit(tmp_path):
    (file := tmp_path / "have-broker.service").write_text(installed(UNIT, tmp_path))
    status, out, error = await run("verify", file, program=("systemd-analyze",))
    assert (status, "have-broker" in out + error) == (0, False), out + error


@pytest.mark.skipif(os.geteuid() != 0, reason="only root can hide a folder as systemd does")
async def test_libpq_can_use_tls_with_the_home_folders_hidden_as_the_unit_hides_them(tmp_path, tls):
    unit = dict(re.findall(r"^(\w+)=(.*)", UNIT, re.MULTILINE))
    assert unit["Environment"] == f"HOME={unit['WorkingDirectory']}"
    # What a service finds at /home, for each value of ProtectHome.
    modes = {"yes": 0o000, "tmpfs": 0o755}
    powerless = ("setpriv", "--bounding-set=-all", "--inh-caps=-all", sys.executable)
    with Postgres() as server:
        for name, file in (("server.crt", tls["cert"]), ("server.key", tls["key"])):
            copy = Path(shutil.copy(file, server.folder / "data" / name))
            copy.chmod(0o600)
            os.chown(copy, 65534, 65534)
        url = server.new_database()
        execute(url, "ALTER SYSTEM SET ssl = on")
        server.crash()
        server.start()

        async def connect(protect_home):
            (home := tmp_path / protect_home).mkdir(modes[protect_home], exist_ok=True)
            code = f"import psycopg; psycopg.connect('{url}?sslmode=require')"
            environ = os.environ | {"HOME": str(home / "have-broker")}
            return await run("-c", code, program=powerless, env=environ)

        assert "Permission denied" in (await connect("yes"))[2]
        assert await connect(unit["ProtectHome"]) == (0, "", "")


@pytest.mark.skipif(not shutil.which("promtool"), reason="Prometheus is not installed")
async def test_an_alert_fires_when_a_node_or_the_whole_broker_is_down(tmp_path):
    series = {
        'up{job="any",instance="a"}': "1x5 0x30",
        'have_store_up{job="any",instance="a"}': "1x5 stale",
        'up{job="any",instance="b"}': "1x15 0x20",
        'have_store_up{job="any",instance="b"}': "1x15 stale",
        'up{job="printer",instance="c"}': "0x35",
    }
    firing = {"4m": (0, 0), "10m": (1, 0), "20m": (2, 1)}
    checks = [
        {
            "expr": f'count(ALERTS{{alertname="{alert}",alertstate="firing"}}) or vector(0)',
            "eval_time": time,
            "exp_samples": [{"labels": "{}", "value": count}],
        }
        for time, counts in firing.items()
        for alert, count in zip(("HaveNodeDown", "HaveBrokerDown"), counts, strict=True)
    ]
    inputs = [{"series": name, "values": values} for name, values in series.items()]
    test = {"interval": "1m", "input_series": inputs, "promql_expr_test": checks}
    file = tmp_path / "test.yml"
    file.write_text(json.dumps({"rule_files": [str(ROOT / "config/alerts.yml")], "tests": [test]}))
    status, out, error = await run("test", "rules", file, program=("promtool",))
    assert status == 0, out + error


@pytest.mark.skipif(not shutil.which("promtool"), reason="Prometheus is not installed")
async def test_an_alert_fires_thirty_days_before_a_certificate_expires(tmp_path):
    name = 'have_certificate_expiry_timestamp_seconds{setting="tls.cert"}'
    inputs = [{"series": name, "values": f"{30 * 86400 + 600}x20"}]
    checks = [
        {
            "expr": 'count(ALERTS{alertname="HaveCertificateExpiring"}) or vector(0)',
            "eval_time": time,
            "exp_samples": [{"labels": "{}", "value": count}],
        }
        for time, count in (("9m", 0), ("12m", 1))
    ]
    test = {"interval": "1m", "input_series": inputs, "promql_expr_test": checks}
    file = tmp_path / "test.yml"
    file.write_text(json.dumps({"rule_files": [str(ROOT / "config/alerts.yml")], "tests": [test]}))
    status, out, error = await run("test", "rules", file, program=("promtool",))
    assert status == 0, out + error


async def ten_rounds_of_checks(node):
    served = node.broker._http._state
    enough = served.total_requests + 10 * 3  # Each of three backends checks the node.
    await until(lambda: served.total_requests > enough)


@pytest.mark.skipif(not shutil.which("haproxy"), reason="HAProxy is not installed")
async def test_haproxy_moves_subscribers_only_when_another_node_is_ready(start, tls, tmp_path):
    settings = {"tls": {**tls, "require_client_cert": True}, "balancers": ["127.0.0.1"]}
    nodes = [await start(**settings) for _ in range(2)]
    (pem := tmp_path / "check.pem").write_bytes(tls["cert"].read_bytes() + tls["key"].read_bytes())
    context = ssl.create_default_context(cafile=tls["client_ca"])
    context.load_cert_chain(pem)
    text = (ROOT / "docker/haproxy.cfg").read_text().replace("# default-server", "default-server")
    text = text.replace("/usr/local/etc/haproxy", str(tmp_path)).replace("inter 1s", "inter 200ms")
    text = text.replace("maxconn 16000", "maxconn 50")
    for number, node in enumerate(nodes, 1):
        http = node.broker.http_port
        text = text.replace(f"node{number}:8575", f"127.0.0.1:{http}")
        text = re.sub(f"node{number}:2575(.*)8575", rf"127.0.0.1:{node.mllp_port}\g<1>{http}", text)
    with (
        socket.create_server(("127.0.0.1", 0)) as mllp,
        socket.create_server(("127.0.0.1", 0)) as http,
    ):
        text = text.replace("bind :2575", f"bind fd@{mllp.fileno()}")
        text = text.replace("bind :8575", f"bind fd@{http.fileno()}")
        (tmp_path / "haproxy.cfg").write_text(text)
        balancer = await asyncio.create_subprocess_exec(
            *("haproxy", "-db", "-f", tmp_path / "haproxy.cfg"),
            pass_fds=[mllp.fileno(), http.fileno()],
        )
        try:
            for node in nodes:  # A new HAProxy gives up on a node at its first failure.
                await ten_rounds_of_checks(node)
            port = mllp.getsockname()[1]
            ems = await Peer.connect(port, ssl=context, server_hostname="broker.example.org")
            await ems.ask(qsb())
            (other,) = (node for node in nodes if not node.core.subscriptions.active)
            ours = next(node for node in nodes if node is not other)
            for node in nodes:
                await node.core.scheduler.stop()  # Or it would find at once that the store works.
                node.core.committer.failure = "the database is away"
            await ten_rounds_of_checks(ours)
            assert await ems.is_quiet()
            other.core.committer.failure = ""
            assert await ems.is_closed()
            ems.close()
        finally:
            balancer.kill()
            await balancer.wait()
