"""The drop folder, the HTTP poll, the upstream subscription and the HAVE export."""

import asyncio
import threading
from datetime import UTC, datetime
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import pytest

from broker.errors import ConfigError
from broker.formats import inputs
from tests.support.harness import client
from tests.support.peers import until
from tests.support.samples import DATA, FULL_REPORT, ago, facility, message, msh, oru, qsb, report

QUICK = {"max_backoff": "100ms"}


def beds(broker, id="A"):
    entry = broker.core.facilities.by_id.get(id)
    return entry and entry.known.facility.services[0].beds.available


def names(folder):
    return sorted(path.name for path in folder.iterdir())


@pytest.fixture
def drop(tmp_path):
    return tmp_path / "drop"


def folder_feed(drop, **more):
    return {"name": "drop", "type": "folder", "path": str(drop), "settle": "100ms", **more}


async def test_a_dropped_file_is_pushed_and_moved_to_done_without_overwriting(start, drop):
    broker = await start(feeds=[folder_feed(drop, id_prefix="X-")])
    ems = await broker.connect()
    await ems.ask(qsb())
    (drop / "upload.tmp").write_bytes(report(facility("NOT-YET")))
    (drop / "link.xml").symlink_to(DATA / "full-report.xml")
    for count, saved in enumerate([report(facility(beds=1)), oru(report(facility(beds=2)))], 1):
        (drop / "beds").write_bytes(saved.decode().encode("utf-16"))
        assert (await ems.receive()).beds == {"X-A": count}
        await until(lambda: not (drop / "beds").exists())
    assert len(names(drop / "done")) == 2
    assert names(drop) == ["done", "failed", "link.xml", "upload.tmp"]
    (health,) = await broker.get("/api/feeds")
    assert (health["state"], health["reports"]) == ("ok", 2)


async def test_a_file_that_is_still_being_written_is_waited_for(start, drop, monkeypatch):
    tried, read = asyncio.Event(), inputs.read
    monkeypatch.setattr(inputs, "read", lambda *arguments: tried.set() or read(*arguments))
    broker = await start(feeds=[folder_feed(drop, settle="400ms")])
    whole = report(facility(beds=12))
    with (drop / "slow.xml").open("wb", buffering=0) as file:
        file.write(whole[:300])
        await tried.wait()
        file.write(whole[300:])
    await until(lambda: names(drop / "done"))
    assert (beds(broker), names(drop / "failed")) == (12, [])


@pytest.mark.parametrize(
    ("content", "reason"),
    [
        (b"<HAVE>", "refused: not well-formed"),
        (b"", "refused: the report is empty"),
        (report(facility("A"), facility("B", "x")), "refused: facility B, line 20"),
        (oru(report(), mode="T"), "refused: MSH-11 is T"),
    ],
    ids=range(4),
)
async def test_a_bad_file_goes_to_failed_with_the_reason_beside_it(start, drop, content, reason):
    broker = await start(feeds=[folder_feed(drop)])
    (drop / "bad.xml").write_bytes(content)
    await until((drop / "failed" / "bad.xml").exists)
    assert (drop / "failed" / "bad.xml").read_bytes() == content
    assert (drop / "failed" / "bad.xml.reason.txt").read_text().startswith(reason)
    assert (await broker.get("/api/feeds"))[0]["state"] == "failing"
    assert 'have_feed_up{feed="drop"} 0.0' in (await broker.http("GET", "/metrics")).text


async def test_a_feed_cannot_take_a_clients_id(start, drop):
    broker = await start(feeds=[folder_feed(drop)], clients=[client("HIS", "publish")])
    await (await broker.connect()).publish(facility(beds=1))
    (drop / "same-id.xml").write_bytes(report(facility(beds=2)))
    await until((drop / "failed" / "same-id.xml").exists)
    assert beds(broker) == 1


@pytest.fixture
def site():
    class Page(BaseHTTPRequestHandler):
        def do_GET(self):
            server.requests.append(self.headers)
            tag = server.headers.get("ETag")
            unchanged = tag and self.headers["If-None-Match"] == tag
            self.send_response(304 if unchanged else server.status)
            for name, value in server.headers.items():
                self.send_header(name, value)
            self.end_headers()
            self.wfile.write(b"" if unchanged else server.body)

        def log_message(self, *_):
            pass

    with ThreadingHTTPServer(("127.0.0.1", 0), Page) as server:
        server.requests, server.headers, server.status, server.body = [], {}, 200, report()
        url = f"http://127.0.0.1:{server.server_port}/have?key=s3cret"
        server.feed = {"name": "poll", "type": "http", "url": url, "every": "100ms"}
        threading.Thread(target=server.serve_forever, args=[0.02], daemon=True).start()
        yield server
        server.shutdown()


async def test_a_poll_is_conditional_and_recovers_by_itself(start, site, caplog):
    site.headers = {"ETag": '"1"', "Last-Modified": "Sun, 11 Mar 2018 16:40:00 GMT"}
    broker = await start(feeds=[site.feed | {"token": "t0ken"}])
    await until(lambda: len(site.requests) >= 3)
    health = broker.core.leased_tasks.health["poll"]
    assert health.reports == 1
    assert site.requests[-1]["If-Modified-Since"] == site.headers["Last-Modified"]
    assert site.requests[-1]["Authorization"] == "Bearer t0ken"
    # The page has no lastUpdate, and fetching it today must not make it today's.
    assert broker.core.facilities.by_id["A"].as_of == datetime(2018, 3, 11, 16, 40, tzinfo=UTC)
    site.status, site.headers = 302, {"Location": "/elsewhere"}
    await until(lambda: health.state == "failing")
    assert health.last_error.endswith("/have answered 302")
    site.body, site.status = report(facility(beds=5)), 200
    await until(lambda: beds(broker) == 5 and health.state == "ok")
    shown = [await broker.get("/api/feeds"), await broker.get("/api/messages")]
    assert "s3cret" not in repr([shown, [vars(record) for record in caplog.records]])


async def test_fetching_the_same_undated_page_again_is_no_change(start, site):
    broker = await start(feeds=[site.feed])
    await until(lambda: broker.core.leased_tasks.health["poll"].reports >= 3)
    assert broker.core.facilities.changes == 1


def upstream(broker, name="upstream"):
    return {"name": name, "type": "upstream", "url": broker.mllp_url}


async def test_three_brokers_carry_a_change_through_a_restart_of_the_middle_one(spawn, tmp_path):
    async def node(name, source=None):
        feed = f'[[feeds]]\nname = "up"\ntype = "upstream"\nurl = "{source and source.mllp_url}"'
        config = tmp_path / f"{name}.toml"
        config.write_text(f'db = "{name}.db"\npush.max_backoff = "200ms"\n{feed if source else ""}')
        return await spawn("serve", "--config", config)

    county = await node("county")
    state = await node("state", county)
    nation = await node("nation", state)
    ems, hospital = await nation.connect(), await county.connect()
    await ems.ask(qsb())
    await hospital.ask(oru(FULL_REPORT))
    far, near = await ems.receive(), await hospital.ask(qsb())
    assert far.segments("RD") == near.segments("RD")
    await state.stop()
    await (await county.connect()).publish(facility("COMM-HOSP", 0), org="MIDLAND-HEALTH")
    await state.start(same_ports=True)
    assert (await ems.receive()).beds == {"COMM-HOSP": 0}


async def test_a_loop_of_brokers_goes_quiet_and_keeps_the_original(start):
    first = await start(push=QUICK)
    second = await start(push=QUICK, feeds=[upstream(first)])
    await first.restart(mllp_port=first.mllp_port, feeds=[upstream(second)])
    await until(
        lambda: all(b.core.leased_tasks.health["upstream"].state == "ok" for b in (first, second))
    )
    hospital, tie = await first.connect(), ago(minutes=1)
    await hospital.ask(oru(FULL_REPORT))
    for count in (1, 2, 3):  # With one lastUpdate, so that an echo could pass for the latest.
        await hospital.publish(facility("A", count, updated=tie))
    await hospital.publish(facility("LAST"))
    (echoes,) = second.core.subscriptions.active.values()
    await until(lambda: beds(second, "LAST") and not echoes.state.has_something_to_send)
    await (await second.connect()).publish(facility("BACK"))
    await until(lambda: beds(first, "BACK"))
    assert (beds(first), beds(second), first.core.facilities.changes) == (3, 3, 6)
    assert (
        first.core.facilities.by_id["COMM-HOSP"].known.facility
        == inputs.read(FULL_REPORT).facilities[0]
    )
    assert await first.get("/api/messages?outcome=refused") == []


async def test_a_drill_broker_cannot_feed_a_live_one_by_any_feed(start):
    drill = await start(mode="drill")
    await (await drill.connect()).publish()
    poll = {"name": "poll", "type": "http", "url": f"{drill.http_url}/api/have"}
    live = await start(feeds=[upstream(drill), poll])
    await until(
        lambda: all(feed.state == "failing" for feed in live.core.leased_tasks.health.values())
    )
    assert all(
        "this broker is live" in feed.last_error for feed in live.core.leased_tasks.health.values()
    )
    assert live.core.facilities.by_id == {}


async def test_a_hospitals_publisher_is_subscribed_to_and_acknowledged(start, endpoint):
    await endpoint.start()
    feed = {"name": "up", "type": "upstream", "url": endpoint.url, "to": "HIS", "tag": "T"}
    broker = await start(push=QUICK, feeds=[feed | {"resubscribe_after": "1s"}])
    publisher = await endpoint.accept()
    query = await publisher.receive()
    assert (query["MSH-9"], query["MSH-5"], query["QPD-2"]) == ("QSB^Z08^QSB_Q16", "HIS", "T")
    publisher.send(query.ack("AR", "ERR|||207|E||||Try later"))
    publisher = await endpoint.accept()
    assert "Try later" in broker.core.leased_tasks.health["up"].last_error
    publisher.send((await publisher.receive()).ack())
    rows = ("RDF|2|tableLabel~ID", "RDT|Facility|A", "RDF|2|tableLabel~bedCapacity-availableCount")
    for count, code in (("4", "AA"), ("four", "AE")):
        ack = await publisher.ask(message(msh("RTB^Z09", id=count), *rows, f"RDT|Service|{count}"))
        assert (ack["MSA-1"], ack["MSA-2"], beds(broker)) == (code, count, 4)
    assert (await (await endpoint.accept()).receive())["QPD-2"] == "T"  # After its silence.


@pytest.mark.parametrize("envelope", ["", "?envelope=de1", "?envelope=de2"])
async def test_the_export_gives_back_what_was_reported(broker, envelope):
    await (await broker.connect()).ask(oru(FULL_REPORT))
    response = await broker.http("GET", f"/api/have{envelope}")
    (exported,), (original,) = (
        inputs.read(response.content).reports,
        inputs.read(FULL_REPORT).reports,
    )
    assert exported.remarks == original.remarks
    assert exported.facilities == (broker.core.facilities.by_id["COMM-HOSP"].facility,)
    assert (b"EDXLDistribution" in response.content) == bool(envelope)


async def test_the_export_takes_a_subscriptions_filters_and_conditions(broker):
    hospital = await broker.connect()
    await hospital.publish(facility("1 A&amp;B"), facility("B", code="surgery.hand"), org="NORTH")
    await hospital.publish(facility("C", at="40 -100"), org="SOUTH")
    expected = {
        "id=B&id=C": "BC",
        "service=surgery": "B",
        "near=40,-100,5": "C",
        "organization=NORTH": "1B",
    }
    for query, ids in expected.items():
        response = await broker.http("GET", f"/api/have?{query}")
        assert "".join(f.id[0] for f in inputs.read(response.content).facilities) == ids
    same = {"If-None-Match": response.headers["ETag"]}
    assert (await broker.http("GET", f"/api/have?{query}", headers=same)).status_code == 304
    await hospital.publish(facility("B", 2), org="NORTH")
    assert (await broker.http("GET", f"/api/have?{query}", headers=same)).status_code == 200
    assert (await broker.http("GET", "/api/have?near=40")).status_code == 400


async def test_an_operators_schema_is_applied(start, tmp_path):
    schema = tmp_path / "strict.xsd"
    with pytest.raises(ConfigError, match="setting schema"):
        await start(schema=str(schema))
    schema.write_text(
        """<schema xmlns="http://www.w3.org/2001/XMLSchema"
                   targetNamespace="urn:oasis:names:tc:emergency:edxl:have:2.0">
          <element name="HAVE"><complexType>
            <sequence><any processContents="skip" maxOccurs="2"/></sequence>
            <attribute name="defaultLanguage"/>
          </complexType></element></schema>"""
    )
    hospital = await (await start(schema=str(schema))).connect()
    await hospital.publish(facility("A"))
    assert (await hospital.ask(report(facility("A"), facility("B"))))["MSA-1"] == "AE"
