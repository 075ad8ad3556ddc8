"""SANER's scheduled push and pull, between brokers and with scripted peers."""

import json
import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import pytest

from broker.feeds import fhir_pull
from broker.formats import inputs
from broker.outputs import collector as fhir_push
from tests.support.harness import client
from tests.support.measure_samples import beds, encoded, safr
from tests.support.peers import until
from tests.support.samples import FULL_REPORT, ago, facility, oru, qsb
from tests.support.saner_samples import bundle, counts, group, quantities, resources, valid


def collector(url, **more):
    return {"name": "push", "url": f"{url}/fhir", "every": "100ms", **more}


def source(url, path="/fhir", **more):
    return {"name": "pull", "type": "fhir", "url": url + path, "every": "100ms", **more}


def held(broker, id="A"):
    entry = broker.core.facilities.by_id.get(id)
    return entry and counts(entry.known.facility)


async def turns(*brokers):
    """Until each feed has had a whole turn that began after now."""
    for health in [
        health for broker in brokers for health in broker.core.leased_tasks.health.values()
    ]:
        goal = health.reports + 2
        await until(lambda health=health, goal=goal: health.reports >= goal)


@pytest.fixture(params=["push", "pull"])
def chain(request, start):
    async def chain(first_mode="live", loop=False):
        def link(sender, receiver):
            if request.param == "push":
                sender.settings["collectors"] = [collector(receiver.http_url)]
            else:
                receiver.settings["feeds"] = [source(sender.http_url, "/fhir/Group?_count=3")]

        first, second = await start(mode=first_mode), await start()
        link(first, second)
        if loop:
            link(second, first)
        for broker in (first, second):
            await broker.restart(http_port=broker.broker.http_port)
        return first, second

    return chain


async def test_counts_codes_id_and_time_survive_to_a_second_brokers_rtb(chain):
    def essentials(rtb):
        rows = [row + [""] * 20 for row in rtb.segments("RDT")]
        services = [(r[2], r[5], r[6], r[16], r[17]) for r in rows if r[1] == "Service" and r[16]]
        return [(r[2], r[4], r[9], r[10]) for r in rows if r[1] == "Facility"], services

    first, second = await chain()
    ems, hospital = await second.connect(), await first.connect()
    await ems.ask(qsb())
    await hospital.ask(oru(FULL_REPORT))
    far, near = await ems.receive(), await hospital.ask(qsb())
    assert essentials(far) == essentials(near)
    assert essentials(far)[1][1] == ("Adult ICU", "intensiveCare.adult", "N", "-1", "12")
    assert b"OVERDUE: no update since 20180311084000-0800" in far.raw
    await turns(first, second)
    assert await ems.is_quiet()


async def test_ages_stale_counts_and_marks_survive_to_a_second_broker(chain):
    def essentials(broker):
        status = broker.core.facilities.by_id.get("111")
        if status is None:
            return None
        shown = status.facility
        wards = {each.code: each.beds for each in shown.services}
        return wards, shown.emergency_department, shown.last_update, status.stale, status.marks

    first, second = await chain()
    ages = {"ICU": ago(minutes=1), "BURNU": ago(hours=2), "HU": ago(days=2)}
    await first.http("POST", "/fhir", content=bundle(*(group(k, at=at) for k, at in ages.items())))
    closed = {
        "last_update": ago(hours=3),
        "emergency_department": {"traffic": {"status": "closed"}},
    }
    await first.http("PATCH", "/api/facilities/111", json=closed)
    await first.http("POST", "/fhir", content=bundle(group(quantity=-1)))
    wards, department, _, stale, marks = essentials(first)
    assert wards["burnUnit"].as_of and wards["medicalSurgical"].was
    assert department.traffic.as_of and stale and marks.refused
    await until(lambda: essentials(second) == essentials(first))
    changes = second.core.facilities.changes
    await turns(first, second)
    assert second.core.facilities.changes == changes


async def test_a_collector_is_told_once_that_a_facility_is_retired(start):
    second = await start()
    first = await start(collectors=[collector(second.http_url)])
    await (await first.connect()).publish(facility(beds=4))
    await until(lambda: held(second))
    assert (await first.http("DELETE", "/api/registry/A")).is_success
    await until(lambda: second.core.facilities.by_id["A"].marks.retired)
    await turns(first)
    assert held(second) == []


@pytest.mark.parametrize("way", ["push", "pull"])
async def test_measure_reports_reach_a_second_broker_with_each_counts_time(start, way):
    first, second = await start(), await start()
    old = ago(hours=2)
    for report in (safr(at=old, BurnUnoccupied=2), safr(AdultICUUnoccupied=3, AdultICUOccupied=1)):
        await first.http("POST", "/fhir/MeasureReport", content=encoded(report))
    if way == "push":
        await first.restart(collectors=[collector(second.http_url, format="safr")])
    else:
        await second.restart(feeds=[source(first.http_url, "/fhir/MeasureReport")])
    await turns(first, second)
    copy = second.core.facilities.by_id["A"].facility
    assert beds(copy) == {"intensiveCare.adult": (3, 4), "burnUnit": (2, None)}
    assert copy.services[1].beds.as_of.isoformat() == old
    assert second.core.facilities.changes == 1


async def test_a_collector_that_refuses_a_measure_report_fails_the_push(start):
    second = await start(clients=[client("first", "publish", facilities=["B"])])
    first = await start(collectors=[collector(second.http_url, format="safr", token="first-token")])
    await (await first.connect()).publish()
    await until(lambda: "403" in (first.core.leased_tasks.health["push"].last_error or ""))


async def test_a_count_that_is_no_longer_reported_goes_from_the_second_broker(chain):
    first, second = await chain()
    hospital = await first.connect()
    for report, expected in (
        (facility(beds=4), [("burnUnit", 4)]),
        (facility(code="surgery.hand"), [("surgery.hand", 1)]),
        (facility().replace("<availableCount>1</availableCount>", ""), []),
    ):
        await hospital.publish(report)
        await until(lambda expected=expected: held(second) == expected)
    await turns(first, second)


async def test_two_brokers_that_feed_each_other_go_quiet_and_keep_the_original(chain):
    first, second = await chain(loop=True)
    hospital, tie = await first.connect(), ago(minutes=1)
    await hospital.ask(oru(FULL_REPORT))
    await first.http("POST", "/fhir", content=bundle(group(at=tie)))
    for count in (1, 2, 3):  # With one lastUpdate, so that an echo could pass for the latest.
        await hospital.publish(facility("A", count, updated=tie))
        await until(lambda count=count: held(second) == [("burnUnit", count)])
    await (await second.connect()).publish(facility("BACK"))
    await turns(first, second)
    changes = [broker.core.facilities.changes for broker in (first, second)]
    await turns(first, second)
    assert changes == [broker.core.facilities.changes for broker in (first, second)] == [6, 6]
    original = inputs.read(FULL_REPORT).facilities[0]
    assert first.core.facilities.by_id["COMM-HOSP"].known.facility == original
    assert await first.get("/api/messages?outcome=refused") == []


async def test_a_drill_broker_cannot_feed_a_live_one(chain):
    drill, live = await chain("drill")
    await (await drill.connect()).publish()
    refused = await until(lambda: live.get("/api/messages?outcome=refused"))
    assert "this broker is live" in refused[0]["reason"]
    assert live.core.facilities.by_id == {}


async def test_a_push_keeps_to_its_bounds_and_goes_on_past_a_refused_batch(start, monkeypatch):
    monkeypatch.setattr(fhir_push, "FACILITIES_PER_BATCH", 2)
    second = await start(clients=[client("first", "publish", facilities=["N4", "S"])])
    settings = collector(second.http_url, token="first-token", facilities=["N*"])
    first = await start(collectors=[settings])
    await (await first.connect()).publish(*map(facility, ("N1", "N2", "N3", "N4", "S")))
    health = first.core.leased_tasks.health["push"]
    await until(lambda: "refused 1 of 2 entries; facility N3: '403" in (health.last_error or ""))
    assert (health.state, list(second.core.facilities.by_id)) == ("failing", ["N4"])


@pytest.fixture
def peer():
    class Handler(BaseHTTPRequestHandler):
        def do_GET(self):
            body = self.rfile.read(int(self.headers.get("Content-Length", 0)))
            server.requests.append((self.path, self.headers, body))
            status, answer = server.answer(self.path, body)
            self.send_response(status)
            self.end_headers()
            self.wfile.write(answer)

        do_POST = do_GET

        def log_message(self, *_):
            pass

    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
        server.requests, server.answer = [], lambda *_: (204, b"")
        server.url = f"http://127.0.0.1:{server.server_port}"
        threading.Thread(target=server.serve_forever, args=[0.02], daemon=True).start()
        yield server
        server.shutdown()


async def test_a_push_is_valid_fhir_and_deletes_a_group_until_the_collector_has(start, peer):
    def deletes():
        entries = valid(peer.requests[-1][2]).get("entry", ())
        return [e["request"]["url"] for e in entries if e["request"]["method"] == "DELETE"]

    broker = await start(collectors=[collector(peer.url)])
    await turns(broker)
    assert resources(valid(peer.requests[0][2])) == []
    hospital = await broker.connect()
    await hospital.publish(facility(beds=4))
    await turns(broker)
    _, headers, body = peer.requests[-1]
    (burn,) = resources(valid(body))
    assert (headers["Content-Type"], quantities([burn])) == (
        "application/fhir+json",
        {"BURNU U": 4},
    )
    peer.answer = lambda *_: (503, b"")
    await hospital.publish(facility(code="nursery"))
    seen = len(peer.requests)
    await until(lambda: len(peer.requests) > seen + 2)
    assert deletes() == [f"Group/{burn['id']}"]
    peer.answer = lambda *_: (204, b"")
    await turns(broker)
    assert deletes() == []


@pytest.mark.parametrize(
    ("answer", "reason"),
    [
        (b"<html>Log in</html>", "not as a collector does"),
        (bundle(type="batch-response"), "a batch-response of 1 entries"),
        (b'{"resourceType": "OperationOutcome", "issue": [{"severity": "error"}]}', "refused"),
    ],
    ids=range(3),
)
async def test_a_200_that_does_not_say_success_is_a_failure(start, peer, answer, reason):
    peer.answer = lambda *_: (200, answer)
    broker = await start(collectors=[collector(peer.url)])
    await (await broker.connect()).publish()
    await until(lambda: reason in (broker.core.leased_tasks.health["push"].last_error or ""))


async def test_nothing_is_pushed_while_the_store_fails(start, peer, monkeypatch):
    broker = await start(collectors=[collector(peer.url)])
    health = broker.core.leased_tasks.health["push"]
    monkeypatch.setattr(broker.core.committer, "_recover", lambda: None)
    broker.core.committer.failure = "the disk is full"
    failed = await until(lambda: health.last_error_at)
    sent = len(peer.requests)
    await until(lambda: health.last_error_at > failed)
    assert (len(peer.requests), "store is failing" in health.last_error) == (sent, True)
    broker.core.committer.failure = ""
    await until(lambda: health.state == "ok")


def page(*groups, next=None):
    links = [{"relation": "next", "url": next}] if next else []
    return 200, bundle(*groups, type="searchset", link=links)


async def test_a_pull_takes_all_pages_or_none(start, peer):
    pages = {"/fhir/Group": page(group(), next="?page=2"), "/fhir/Group?page=2": (500, b"")}
    peer.answer = lambda path, _: pages[path]
    broker = await start(feeds=[source(peer.url, token="t0ken")])
    await until(lambda: broker.core.leased_tasks.health["pull"].state == "failing")
    assert broker.core.facilities.by_id == {}
    pages["/fhir/Group?page=2"] = page(group("BURNU", 1))
    await turns(broker)
    assert held(broker, "111") == [("intensiveCare.adult", 3), ("burnUnit", 1)]
    assert broker.core.facilities.changes == 1  # Fetching it again makes it no newer.
    assert {headers["Authorization"] for _, headers, _ in peer.requests} == {"Bearer t0ken"}


async def test_a_pull_follows_no_link_to_another_server(start, peer):
    other = await start()
    peer.answer = lambda *_: page(group(), next=f"{other.http_url}/fhir/Group")
    broker = await start(feeds=[source(peer.url)])
    assert "not the configured server" in await until(
        lambda: broker.core.leased_tasks.health["pull"].last_error
    )
    assert broker.core.facilities.by_id == {}


@pytest.mark.parametrize(
    ("answer", "reason"),
    [
        (lambda path: page(next=path), "leads back"),
        (lambda path: page(next=f"{path}x"), "over 5 pages"),
        (lambda path: page(*[group()] * 20, next=f"{path}x"), "bytes in all"),
        (lambda _: page(next="\0"), "cannot follow"),
        (lambda _: (200, json.dumps({"resourceType": "Basic"}).encode()), "page 1: the JSON is a"),
    ],
    ids=range(5),
)
async def test_a_pull_is_bounded(start, peer, monkeypatch, answer, reason):
    monkeypatch.setattr(fhir_pull, "MAX_PAGES", 5)
    peer.answer = lambda path, _: answer(path)
    broker = await start(feeds=[source(peer.url)], limits={"message_size": 64_000})
    assert reason in await until(lambda: broker.core.leased_tasks.health["pull"].last_error)
