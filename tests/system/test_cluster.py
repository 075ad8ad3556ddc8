"""Several nodes on one PostgreSQL act as one broker."""

import asyncio
import json
import os
import re
import shutil
import signal
import socket
import struct

import psycopg
import pytest

from broker.errors import ConfigError
from broker.store import open_store
from broker.store.postgres import session as postgres_session
from tests.core.facilities.test_updates import CLOSED, beds, patch
from tests.support.harness import client, run
from tests.support.peers import Peer, is_last_rtb, until
from tests.support.postgres import Postgres, execute
from tests.support.samples import ROOT, ago, facility, oru, qsb, qsx, report


@pytest.fixture
def url(postgres):
    return postgres.new_database()


async def test_nodes_that_start_together_migrate_once(url):
    stores = await asyncio.gather(*(open_store(url, "live") for _ in range(6)))
    for store in stores:
        await store.close()
    assert execute(url, "SELECT count(*) FROM broker") == [(1,)]
    execute(url, "INSERT INTO migrations VALUES ('9999')")
    with pytest.raises(ConfigError, match="newer version"):
        await open_store(url, "live")


async def test_a_report_qsb_or_cancel_at_any_node_takes_effect_at_every_node(start, url):
    one, two = await start(db=url), await start(db=url)
    first, second, hospital = await one.connect(), await two.connect(), await two.connect()
    await first.ask(qsb())
    await two.core.scheduler.stop()  # So that only NOTIFY can wake either node.
    await one.core.scheduler.stop()
    await hospital.publish(facility("A", 1))
    assert (await first.receive()).beds == {"A": 1}
    await second.ask(qsb())
    await (await one.connect()).publish(facility("A", 2))
    assert (await second.receive()).beds == {"A": 2}
    assert is_last_rtb(await first.receive(), "took over")
    assert await first.is_quiet()
    await two.core.save()
    assert [s["state"] for s in await one.get("/api/subscriptions")] == ["attached"]
    assert (await first.ask(qsx()))["MSA-1"] == "AA"
    await hospital.publish(facility("A", 3))
    assert await second.is_quiet()


async def test_updates_at_once_on_two_nodes_all_count(start, url):
    nodes = [await start(db=url), await start(db=url)]
    await (await nodes[0].connect()).publish(facility("A", 100))
    await asyncio.gather(
        patch(nodes[1], CLOSED), *(patch(nodes[n % 2], beds(n, f"ward{n}")) for n in range(12))
    )
    for node in nodes:
        await node.core.committer.refresh()
        found = await node.get("/api/facilities/A")
        assert sorted(each["free"] for each in found["availability"]) == [*range(12), 100]
        assert found["ed"] == "closed"


async def test_a_transaction_that_commits_late_is_not_skipped(start, url):
    one, two, three = [await start(db=url) for _ in range(3)]
    ems, slow, quick = await three.connect(), await one.connect(), await two.connect()
    await ems.ask(qsb())
    waiting = "SELECT count(*) FROM pg_stat_activity WHERE wait_event_type = 'Lock' AND datname = current_database()"  # noqa: E501
    execute(
        url,
        """CREATE FUNCTION hold() RETURNS trigger LANGUAGE plpgsql AS
           'BEGIN PERFORM pg_advisory_xact_lock(1); RETURN NEW; END';
           CREATE TRIGGER hold BEFORE INSERT ON facilities
           FOR EACH ROW WHEN (NEW.id = 'SLOW') EXECUTE FUNCTION hold()""",
    )
    with psycopg.connect(url, autocommit=True) as holder:
        holder.execute("SELECT pg_advisory_lock(1)")
        slow.send(oru(report(facility("SLOW", 1))))
        await until(lambda: execute(url, waiting) == [(1,)])
        quick.send(oru(report(facility("QUICK", 2))))
        await until(lambda: execute(url, waiting) == [(2,)])
    beds = {}
    while len(beds) < 2:
        beds |= (await ems.receive()).beds
    assert beds == {"SLOW": 1, "QUICK": 2}


async def test_a_node_that_is_far_behind_decides_on_the_latest_state(start, url):
    one, two = await start(db=url), await start(db=url)
    await two.core.scheduler.stop()
    two.core._tasks[-1].cancel()  # It hears no NOTIFY.
    await (await one.connect()).publish(*(facility(f"F{n}", 1) for n in range(300)), org="NORTH")
    hospital = await two.connect()
    assert (await hospital.ask(report(facility("F0", 2), org="SOUTH"))).errors[0][0] == "205"
    await hospital.publish(facility("F1", 2, updated=ago(hours=1)), org="NORTH")
    assert {
        e.known.facility.services[0].beds.available for e in two.core.facilities.by_id.values()
    } == {1}


async def test_one_node_marks_overdue_and_a_subscription_attached_elsewhere_is_not_expired(
    start, url
):
    settings = {"db": url, "overdue_after": "4s", "push": {"detached_for": "3s"}}
    keeper = await start(**settings)
    await until(lambda: keeper.core.leases.holds("housekeeping"))
    other = await start(**settings)
    stays, leaves = await other.connect(), await other.connect()
    await stays.ask(qsb("stays"))
    await leaves.ask(qsb("leaves"))
    leaves.close()
    await (await other.connect()).publish()
    await stays.receive()
    assert b"OVERDUE" in (await stays.receive()).raw
    await until(lambda: keeper.core.subscriptions.ended)
    assert [s["tag"] for s in await keeper.get("/api/subscriptions")] == ["stays"]
    assert not other.core.leases.holds("housekeeping")


@pytest.mark.parametrize("fate", [signal.SIGKILL, signal.SIGSTOP], ids=["dies", "hangs"])
async def test_an_endpoint_and_a_feed_move_when_their_node_fails(
    spawn, url, endpoint, tmp_path, fate
):
    await endpoint.start()
    ems = client("EMS", "publish", "subscribe", "admin", endpoint=endpoint.url)
    config = tmp_path / "broker.toml"
    config.write_text(
        "".join(
            ["[[clients]]\n", *(f"{key} = {json.dumps(value)}\n" for key, value in ems.items())]
        )
        + '[[feeds]]\nname = "drop"\ntype = "folder"\npath = "drop"\nsettle = "100ms"'
    )
    holder = await spawn("serve", "--config", config, "--db", url)
    await until(lambda: len(execute(url, "SELECT * FROM leases")) == 3)
    standby = await spawn("serve", "--config", config, "--db", url)
    peer = await standby.connect()
    await peer.ask(qsb())
    await peer.publish(facility("A", 1), app="EMS")
    dialled = await endpoint.accept()
    while (push := await dialled.receive()).beds != {"A": 1}:
        dialled.send(push.ack())
    assert (await standby.get("/api/feeds", "EMS"))[0]["state"] == "standby"
    holder.process.send_signal(fate)
    (tmp_path / "drop" / "b.xml").write_bytes(report(facility("B", 2)))
    moved, beds = await endpoint.accept(), {}
    while beds != {"A": 1, "B": 2}:
        beds |= (push := await moved.receive()).beds
        moved.send(push.ack())
    if fate == signal.SIGSTOP:
        holder.process.send_signal(signal.SIGCONT)
        assert await dialled.is_closed()  # With nothing more sent.


async def test_a_node_that_was_frozen_while_composing_does_not_send(
    start, url, endpoint, monkeypatch
):
    await endpoint.start()
    broker = await start(
        db=url, clients=[client("EMS", "publish", "subscribe", endpoint=endpoint.url)]
    )
    peer = await broker.connect()
    await peer.ask(qsb())
    (subscriber,) = broker.core.subscriptions.active.values()
    renderer = subscriber.recipient.encoder._renderer
    compose = renderer.body

    def frozen_past_its_lease(*arguments):
        broker.core.leases._until = 0
        return compose(*arguments)

    monkeypatch.setattr(renderer, "body", frozen_past_its_lease)
    await peer.publish(app="EMS")
    assert await (await endpoint.accept()).is_closed()


async def test_a_node_that_hangs_with_the_write_lock_loses_it(start, url):
    broker = await start(db=url)
    frozen = await open_store(url, "live")
    try:
        await frozen.writer.run(lambda db: db.execute("BEGIN; SELECT * FROM broker FOR UPDATE"))
        await (await broker.connect()).publish()
        assert list(broker.core.facilities.by_id) == ["A"]
    finally:
        await frozen.close()


async def test_while_the_database_is_away_nodes_refuse_and_then_recover(start):
    with Postgres() as server:
        broker = await start(db=server.new_database(), push={"every": "50ms"})
        hospital, ems = await broker.connect(), await broker.connect()
        await hospital.publish(facility("A", 1))
        await ems.ask(qsb())
        await asyncio.to_thread(server.crash)
        await until(lambda: broker.core.committer.failure)
        assert (await broker.http("GET", "/readyz")).status_code == 503
        sent = broker.core.record.counts["out", "sent"]
        for request in (oru(report()), qsb("other"), qsx()):
            assert (await hospital.ask(request))["MSA-1"] == "AR"
        assert (await broker.http("POST", "/api/reports", content=report())).status_code == 503
        await until(lambda: not broker.core.leases.holds("housekeeping"))
        assert broker.core.record.counts["out", "sent"] == sent + 3  # No scheduled push.
        await asyncio.to_thread(server.start)
        await until(lambda: not broker.core.committer.failure)
        await hospital.publish(facility("A", 2))
        while (await ems.receive()).beds != {"A": 2}:
            pass
        assert await broker.get("/readyz")
        await broker.stop()


async def test_a_database_that_stops_answering_counts_as_away(start, url, monkeypatch):
    broker = await start(db=url)
    hospital = await broker.connect()
    await broker.core.scheduler.stop()
    # A node catches up once it listens, and that must not be the statement that finds it frozen.
    listening = """SELECT 1 FROM pg_stat_activity
        WHERE datname = current_database() AND state = 'idle' AND query LIKE 'LISTEN%%'"""
    while not await broker.core.store.reader.run(lambda db: db.execute(listening)):
        pass
    ((pid,),) = await broker.core.store.writer.run(lambda db: db.execute("SELECT pg_backend_pid()"))
    await broker.core.committer.refresh()
    # A statement that fails within a second is repeated, as after a restart of the server.
    monkeypatch.setattr(postgres_session, "STATEMENT_TIMEOUT", 1.1)
    os.kill(pid, signal.SIGSTOP)
    try:
        assert (await hospital.ask(oru(report())))["MSA-1"] == "AR"
    finally:
        os.kill(pid, signal.SIGCONT)


async def test_a_database_that_went_back_in_time_is_not_written_to(start, url):
    broker = await start(db=url)
    hospital = await broker.connect()
    await hospital.publish()
    execute(url, "UPDATE broker SET revision = 0")
    assert "gone back in time" in (await hospital.ask(oru(report())))["ERR-8"]


@pytest.mark.parametrize(
    "url",
    [
        "postgresql://u:s3cret@127.0.0.1:{}/db",
        "postgresql://u:s3cret%@[",
        "postgresql://localhost:1/s3cret@127.0.0.1:{}/db",
    ],
)
async def test_a_database_that_cannot_be_used_is_one_line_without_its_password(endpoint, url):
    ports = ("--mllp-port", 0, "--http-port", 0)
    status, _, err = await run("serve", "--db", url.format(endpoint.port), *ports)
    assert (status, err.count("\n"), "s3cret" in err) == (1, 1, False)


V2 = b"\r\n\r\n\x00\r\nQUIT\n"
SOURCE = socket.inet_aton("192.0.2.7") + socket.inet_aton("192.0.2.1") + struct.pack("!HH", 9, 2575)


@pytest.mark.parametrize(
    ("source", "header", "answer"),
    [
        ("127.0.0.2", b"PROXY TCP4 192.0.2.7 192.0.2.1 9 2575\r\n", "AA"),
        ("127.0.0.2", b"PROXY TCP6 ::ffff:192.0.2.7 ::1 9 2575\r\n", "AA"),
        ("127.0.0.2", V2 + b"\x21\x11\x00\x0f" + SOURCE + b"\x04\x00\x00", "AA"),
        ("127.0.0.2", b"PROXY TCP4 192.0.2.8 192.0.2.1 9 2575\r\n", "AR"),
        ("127.0.0.2", V2 + b"\x20\x00\x00\x00", "AR"),
        ("127.0.0.2", b"PROXY TCP4 nonsense 192.0.2.1 9 2575\r\n", None),
        ("127.0.0.2", b"", None),
        ("127.0.0.1", b"PROXY TCP4 192.0.2.7 192.0.2.1 9 2575\r\n", "AR"),
    ],
    ids=range(8),
)
async def test_only_a_configured_balancer_may_say_whom_it_speaks_for(start, source, header, answer):
    ems = client("EMS", "subscribe", networks=["192.0.2.7"])
    broker = await start(clients=[ems], balancers=["127.0.0.2"])
    peer = await broker.connect(source)
    peer.writer.write(header + b"\x0b" + qsb() + b"\x1c\r")
    assert await peer.is_closed() if answer is None else (await peer.receive())["MSA-1"] == answer


@pytest.mark.skipif(not shutil.which("haproxy"), reason="HAProxy is not installed")
async def test_the_example_haproxy_passes_on_addresses_and_routes_round_a_dead_node(
    start, url, tmp_path
):
    ems = client("EMS", "subscribe", networks=["127.0.0.3"])
    nodes = [await start(db=url, clients=[ems], balancers=["127.0.0.1"]) for _ in range(2)]
    with (
        socket.create_server(("127.0.0.1", 0)) as mllp,
        socket.create_server(("127.0.0.1", 0)) as http,
    ):
        text = (ROOT / "docker/haproxy.cfg").read_text().replace("maxconn 16000", "maxconn 50")
        text = text.replace("bind :2575", f"bind fd@{mllp.fileno()}")
        text = text.replace("bind :8575", f"bind fd@{http.fileno()}")
        for number, node in enumerate(nodes, 1):
            ours = f"127.0.0.1:{node.broker.http_port}"
            text = text.replace(f"node{number}:8575", ours)
            text = re.sub(
                f"node{number}:2575(.*)8575",
                rf"127.0.0.1:{node.mllp_port}\g<1>{node.broker.http_port}",
                text,
            )
        (tmp_path / "haproxy.cfg").write_text(text)
        balancer = await asyncio.create_subprocess_exec(
            "haproxy", "-q", "-f", tmp_path / "haproxy.cfg", pass_fds=[mllp.fileno(), http.fileno()]
        )

        async def answer(source):
            peer = await Peer.connect(mllp.getsockname()[1], source)
            try:
                return (await peer.ask(qsb()))["MSA-1"]
            finally:
                peer.close()

        try:
            assert [await answer(f"127.0.0.{n}") for n in (3, 4, 3)] == ["AA", "AR", "AA"]
            await nodes[0].stop()
            assert [await answer("127.0.0.3") for _ in range(3)] == ["AA"] * 3
        finally:
            balancer.kill()
            await balancer.wait()
