"""The plugin as another project meets it: through its entry point, in a pytest of its own."""

import os
import socket
import sys
import threading
from textwrap import dedent

import httpx
import pytest

from broker import BrokerError, read
from broker.kit.running import running
from tests.support.harness import bearer, client, run
from tests.support.samples import FULL_REPORT, SUBSCRIBE, facility, report


@pytest.fixture
def project(tmp_path):
    async def project(tests, **variables):
        (tmp_path / "report.xml").write_bytes(FULL_REPORT)
        (tmp_path / "subscribe.hl7").write_bytes(SUBSCRIBE)
        (tmp_path / "test_theirs.py").write_text(dedent(tests))
        options = {"cwd": tmp_path, "env": os.environ | variables}
        strict = ("-W", "error", "-o", "asyncio_default_fixture_loop_scope=function")
        _, out, err = await run(*strict, program=(sys.executable, "-m", "pytest"), **options)
        return out + err

    return project


async def test_plain_and_async_tests_each_get_an_empty_broker_whatever_the_environment(project):
    tests = """
        import asyncio, socket
        from pathlib import Path
        import pytest
        import broker

        QSB = b"\\x0b" + Path("subscribe.hl7").read_bytes() + b"\\x1c\\r"

        def test_plain(have_broker):
            with socket.create_connection((have_broker.host, have_broker.mllp_port)) as ems:
                ems.sendall(QSB)
                assert b"|NF|" in ems.recv(9999)
                have_broker.publish(Path("report.xml").read_bytes())
                assert b"RTB^Z09" in ems.recv(9999)

        @pytest.mark.asyncio
        async def test_async(have_broker):
            reader, writer = await asyncio.open_connection(have_broker.host, have_broker.mllp_port)
            writer.write(QSB)
            assert b"|NF|" in await reader.readuntil(b"\\x1c\\r")
            have_broker.publish(Path("report.xml").read_bytes())
            push = broker.parse_rtb((await reader.readuntil(b"\\x1c\\r"))[1:])
            assert (push.overdue, push.drill) == ({"COMM-HOSP"}, False)
            writer.close()
    """
    variables = {"MODE": "drill", "CONFIG": "missing.toml", "NO_SUCH_SETTING": "1"}
    out = await project(tests, **{f"HAVE_BROKER_{k}": v for k, v in variables.items()})
    assert "2 passed" in out, out


async def test_a_project_that_does_not_use_the_fixture_loads_none_of_the_broker(project):
    out = await project("""
        import sys

        def test_modules():
            ours = {name for name in sys.modules if name.partition(".")[0] == "broker"}
            assert ours == {"broker", "broker.kit", "broker.kit.pytest_plugin"}
            assert not {"lxml", "pydantic", "fastapi", "msgspec", "hl7"} & set(sys.modules)
    """)
    assert "1 passed" in out, out


async def test_a_wrong_setting_is_one_line(project):
    out = await project("""
        import pytest

        @pytest.fixture
        def have_broker_settings():
            return {"push": {"evry": "1s"}}

        def test_anything(have_broker):
            assert have_broker.mllp_port
    """)
    assert "have_broker_settings: unknown setting push.evry; did you mean push.every?" in out
    assert "loading.py" not in out


@pytest.mark.parametrize("have_broker_settings", [{"clients": [client("ems", "subscribe")]}])
def test_publishing_needs_no_client_and_hides_no_finding(have_broker):
    (warning,) = have_broker.publish(read(FULL_REPORT).report)
    assert "overdue on arrival" in warning.message
    with pytest.raises(BrokerError, match="facility B"):
        have_broker.publish(report(facility("B", "many")))
    url = f"{have_broker.http_url}/api/have"
    assert httpx.get(url, trust_env=False).status_code == 401
    assert b"COMM-HOSP" in httpx.get(url, headers=bearer("ems"), trust_env=False).content


def test_a_broker_that_has_stopped_or_never_started_leaves_nothing_running(tmp_path):
    threads = set(threading.enumerate())
    with running(tmp_path, {}) as first:
        taken = {"mllp_port": first.mllp_port}
        with pytest.raises(BrokerError, match="cannot listen"), running(tmp_path, taken):
            pass
    with pytest.raises(BrokerError, match="stopped"):
        first.publish(report())
    socket.create_server((first.host, first.mllp_port)).close()
    for thread in set(threading.enumerate()) - threads:
        thread.join(30)
        assert not thread.is_alive()


def test_the_fixture_sends_updates(tmp_path):
    with running(tmp_path, {}) as broker:
        broker.publish(report(facility("A", 3)))
        assert broker.update("A", {"emergency_department": {"traffic": {"status": "closed"}}}) == ()
        with pytest.raises(BrokerError, match="did you mean services"):
            broker.update("A", {"service": []})
        found = httpx.get(f"{broker.http_url}/api/facilities/A", trust_env=False).json()
    assert (found["ed"], found["availability"][0]["free"]) == ("closed", 3)
