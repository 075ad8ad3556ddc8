"""Feeds against slow uploads, wrong clocks, and the habits of web servers and proxies."""

import asyncio
import gzip
import hashlib
import os
import socket
import sys
import time
import tracemalloc
from contextlib import closing, suppress
from email.utils import formatdate
from pathlib import Path

import pytest

from broker import logs
from broker.errors import Unavailable
from broker.feeds import uploads
from broker.network import remote
from tests.feeds import test_feeds
from tests.feeds.test_feeds import beds, folder_feed, names, upstream
from tests.support.peers import until
from tests.support.samples import facility, message, msh, oru, report
from tests.support.saner_samples import bundle, group

drop, site = test_feeds.drop, test_feeds.site

ROWS = ("RDF|2|tableLabel~ID", "RDT|Facility|A", "RDF|2|tableLabel~bedCapacity-availableCount")
RTB = message(msh("RTB^Z09"), *ROWS, "RDT|Service|12").rstrip(b"\r") + b"\r"
TWELVE = report(facility(beds=12))
UPLOADS = {
    "xml": TWELVE,
    "utf-16": TWELVE.decode().encode("utf-16"),
    "oru": oru(TWELVE),
    "gzip": gzip.compress(TWELVE),
    "fhir": bundle(group()),
}


def put(folder, name, content, age=0):
    """Copies a file in, keeping the time at which it was written."""
    folder.mkdir(exist_ok=True)
    partial, written = folder / f"{name}.part", time.time() - age
    partial.write_bytes(content)
    os.utime(partial, (written, written))
    partial.rename(folder / name)


@pytest.mark.parametrize(
    ("newer_age", "older_age"), [(60, 600), (-3600, -3000), (0, -(10**8))], ids=str
)
async def test_waiting_files_count_from_when_they_were_written(start, drop, newer_age, older_age):
    files = [("a", report(facility(beds=0)), newer_age), ("b", TWELVE, older_age)]
    if newer_age == 0:  # A time years ahead must not beat a file that was written after it came.
        files.reverse()
    put(drop, *files[0])
    second = int(time.time())
    await until(lambda: time.time() > second + 1.02)
    put(drop, *files[1])
    broker = await start(feeds=[folder_feed(drop)])
    await until(lambda: len(names(drop / "done")) == 2)
    assert beds(broker) == 0


async def test_an_older_file_of_the_same_second_does_not_win_by_its_longer_wait(start, drop):
    for name, content, fraction in (("a", RTB, 0.1), ("b", report(facility(beds=0)), 0.6)):
        put(drop, name, content)
        os.utime(drop / name, (0, 1_700_000_000 + fraction))
    broker = await start(feeds=[folder_feed(drop)])
    await until(lambda: len(names(drop / "done")) == 2)
    assert beds(broker) == 0


@pytest.mark.parametrize("kind", UPLOADS)
async def test_an_upload_that_is_resumed_after_the_wait_is_read(start, drop, kind):
    broker = await start(feeds=[folder_feed(drop, settle="40ms")])
    whole = UPLOADS[kind]
    (drop / "slow").write_bytes(whole[: len(whole) // 2])
    await until((drop / "failed" / "slow").exists)
    await broker.restart()
    await until(lambda: broker.core.leased_tasks.health["drop"].state == "failing")
    assert broker.core.facilities.by_id == {}
    with (drop / "slow").open("ab") as file:
        file.write(whole[len(whole) // 2 :])
    await until(lambda: names(drop / "done") == ["slow"] and not names(drop / "failed"))
    assert len(broker.core.facilities.by_id) == 1


async def test_an_upload_that_was_resumed_while_we_were_down_leaves_no_copy(start, drop):
    broker = await start(feeds=[folder_feed(drop, settle="20ms")])
    (drop / "slow").write_bytes(TWELVE[:100])
    await until((drop / "failed" / "slow").exists)
    await broker.stop()
    (drop / "slow").write_bytes(TWELVE)
    await broker.start()
    await until(lambda: names(drop / "done"))
    assert (beds(broker), names(drop / "failed")) == (12, [])


@pytest.mark.skipif(sys.platform != "linux", reason="needs Linux's file leases")
@pytest.mark.parametrize("cut", [0, RTB.rindex(b"RDF"), len(RTB) - 2])
async def test_a_message_that_its_writer_still_has_open_is_not_read(start, drop, cut):
    broker = await start(feeds=[folder_feed(drop, settle="20ms")])
    with (drop / "slow").open("wb", buffering=0) as file:
        file.write(RTB[:cut])
        await until(
            lambda: "still open" in (broker.core.leased_tasks.health["drop"].last_error or "")
        )
        assert broker.core.facilities.by_id == {}
        file.write(RTB[cut:])
    await until(lambda: names(drop / "done"))
    assert (beds(broker), names(drop / "failed")) == (12, [])


async def test_a_message_that_may_end_inside_a_count_waits_longest(start, drop):
    put(drop, "cut", RTB[:-2], age=5)
    put(drop, "whole", RTB.replace(b"Facility|A", b"Facility|B"))
    broker = await start(feeds=[folder_feed(drop)])
    await until(lambda: names(drop / "done"))
    assert list(broker.core.facilities.by_id) == ["B"]
    await until(lambda: beds(broker) == 1)  # Many programs leave off the last line end.


async def test_a_file_that_grows_after_it_was_moved_is_read_again(start, drop, monkeypatch):
    monkeypatch.setattr(uploads, "is_open_for_writing", lambda _: False)  # As on a network share.
    broker = await start(feeds=[folder_feed(drop, settle="40ms")])
    with (drop / "slow").open("wb", buffering=0) as file:
        file.write(RTB[: RTB.rindex(b"RDF")])
        await until(lambda: names(drop / "done"))
        file.write(RTB[RTB.rindex(b"RDF") :])
    await until(lambda: broker.core.facilities.by_id["A"].known.facility.services)
    assert beds(broker) == 12


async def test_a_file_that_is_never_finished_leaves_the_folder(start, drop, monkeypatch):
    monkeypatch.setattr(uploads, "RESUME_WITHIN", 0.1)
    put(drop, "cut", TWELVE[:100])
    await start(feeds=[folder_feed(drop, settle="40ms")])
    await until(lambda: names(drop) == ["done", "failed"])
    assert names(drop / "failed") == ["cut", "cut.reason.txt"]


async def polls(site, count=3):
    goal = len(site.requests) + count
    await until(lambda: len(site.requests) >= goal)


@pytest.mark.parametrize("age", [0, 5])
async def test_an_unchanged_page_with_fresh_headers_is_no_statement(start, site, age):
    site.body, site.headers = TWELVE, {"Last-Modified": formatdate(time.time() - 60, usegmt=True)}
    broker = await start(feeds=[site.feed])
    await until(lambda: beds(broker) == 12)
    stated = broker.core.facilities.by_id["A"].as_of
    site.headers = {"Last-Modified": formatdate(time.time() - age, usegmt=True), "ETag": '"2"'}
    await polls(site)
    assert broker.core.facilities.by_id["A"].as_of == stated


async def test_a_change_within_the_second_of_last_modified_is_fetched(start, site):
    # Such an ETag is made of the second and the size, so the change leaves it as it is.
    site.headers = {"Last-Modified": formatdate(time.time() + 1, usegmt=True), "ETag": '"1"'}
    site.body = report(facility(beds=5))
    broker = await start(feeds=[site.feed])
    await until(lambda: beds(broker) == 5)
    site.body = report(facility(beds=0))
    await until(lambda: beds(broker) == 0)
    assert site.requests[1]["If-Modified-Since"] is None


@pytest.mark.parametrize("type", ["http", "fhir"])
async def test_a_compressed_reply_is_bounded_as_it_unpacks(start, site, type):
    site.headers, site.body = {"Content-Encoding": "gzip"}, gzip.compress(b" " * 40_000_000)
    broker = await start(feeds=[site.feed | {"type": type}], limits={"message_size": 100_000})
    tracemalloc.start()
    try:
        await polls(site)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < 10_000_000
    assert "limits.message_size" in broker.core.leased_tasks.health["poll"].last_error
    site.body = gzip.compress(bundle(group()))
    await until(lambda: broker.core.facilities.by_id)


async def test_the_charset_of_a_fhir_reply_is_honoured(start, site):
    site.headers = {"Content-Type": 'application/fhir+json; Charset="ISO-8859-2"'}
    site.body = bundle(group()).replace(b"Hospital 111", "Łódź".encode("iso-8859-2"))
    broker = await start(feeds=[site.feed | {"type": "fhir"}])
    (entry,) = (await until(lambda: broker.core.facilities.by_id)).values()
    assert entry.known.facility.name.text == "Łódź"


async def test_the_charset_of_a_polled_page_is_honoured(start, site):
    site.headers = {"Content-Type": "application/xml; charset=ISO-8859-2"}
    page = '<HAVE><facility ID="A"><name>Łódź</name></facility></HAVE>'
    site.body = page.encode("iso-8859-2")
    broker = await start(feeds=[site.feed])
    assert (await until(lambda: broker.core.facilities.by_id))[
        "A"
    ].known.facility.name.text == "Łódź"


@pytest.mark.parametrize("when", ["9" * 400, formatdate(2**32, usegmt=True)], ids=range(2))
async def test_retry_after_is_honoured_up_to_a_limit(start, site, monkeypatch, when):
    site.status, site.headers = 429, {"Retry-After": when}
    broker = await start(feeds=[site.feed])
    health = broker.core.leased_tasks.health["poll"]
    for _ in range(3):
        last = health.last_error_at
        await until(lambda last=last: health.last_error_at != last)
    assert len(site.requests) == 1
    assert health.last_error.endswith("answered 429; waiting 900 s for its Retry-After")
    monkeypatch.setattr(remote, "MAX_RETRY_AFTER", 0.2)
    await broker.restart()
    await polls(site)


@pytest.fixture
async def proxy():
    """A forward proxy on loopback. Gives its URL and the head of each request."""
    heads = []

    async def relay(reader, writer):
        with suppress(OSError):
            while data := await reader.read(2**16):
                writer.write(data)
        writer.close()

    async def serve(reader, writer):
        # A broker that stops may leave at any point.
        with closing(writer), suppress(OSError, EOFError, asyncio.CancelledError):
            await forward(reader, writer)

    async def forward(reader, writer):
        heads.append(head := await reader.readuntil(b"\r\n\r\n"))
        if b"dXM6czNjcmV0" not in head:
            writer.write(b"HTTP/1.1 407 Who\r\nContent-Length: 0\r\n\r\n")
            return
        method, target, _ = head.split(b" ", 2)
        port = int(target.split(b"127.0.0.1:")[1].split(b"/")[0])
        far_reader, far_writer = await asyncio.open_connection("127.0.0.1", port)
        if method == b"CONNECT":
            writer.write(b"HTTP/1.1 200 Connected\r\n\r\n")
        else:
            far_writer.write(head.replace(b"http://127.0.0.1:%d" % port, b"", 1))
        await asyncio.gather(relay(reader, far_writer), relay(far_reader, writer))

    server = await asyncio.start_server(serve, "127.0.0.1", 0)
    yield f"http://us:s3cret@127.0.0.1:{server.sockets[0].getsockname()[1]}", heads
    server.close()


@pytest.mark.parametrize("type", ["http", "fhir", "upstream", "collector"])
async def test_every_call_can_go_through_a_proxy(start, proxy, type):
    url, heads = proxy
    far = await start()
    paths = {"http": "/api/have", "fhir": "/fhir", "collector": "/fhir"}
    settings = {"name": "far", "url": far.mllp_url, "every": "100ms"}
    if type in paths:
        settings["url"] = far.http_url + paths[type]

    def through(proxy):
        if type == "collector":
            return {"collectors": [settings | {"proxy": proxy}]}
        return {"feeds": [settings | {"proxy": proxy, "type": type}]}

    near = await start(**through(url.replace("s3cret", "wrong")))
    assert "407" in await until(lambda: near.core.leased_tasks.health["far"].last_error)
    await near.restart(**through(url))
    source, target = (near, far) if type == "collector" else (far, near)
    await (await source.connect()).publish(facility(beds=7))
    await until(lambda: beds(target) == 7)
    assert b"dXM6czNjcmV0" in heads[-1]


def tags(broker):
    return [each.subscription.query.tag for each in broker.core.subscriptions.active.values()]


async def test_the_tag_outlasts_a_change_of_host_and_is_no_other_brokers(start, monkeypatch):
    county = await start()
    state = await start(feeds=[upstream(county)])
    first = await until(lambda: tags(county))
    monkeypatch.setattr(socket, "gethostname", lambda: "another-container")
    await state.restart()
    await until(lambda: state.core.leased_tasks.health["upstream"].state == "ok")
    assert tags(county) == first
    await state.stop()
    db = Path(state.settings["db"])
    for file in db.parent.glob(f"{db.name}*"):  # Another container has the same path.
        file.unlink()
    await state.start()
    await until(lambda: len(tags(county)) == 2)


async def test_the_subscription_under_a_host_names_tag_is_cancelled(start):
    county, state = await start(), await start()
    place = ascii((socket.gethostname(), Path(state.settings["db"]).resolve()))
    old = f"upstream-{hashlib.sha256(place.encode()).hexdigest()[:8]}"
    await (await county.connect()).publish()
    await state.restart(feeds=[upstream(county) | {"tag": old}])
    await until(lambda: beds(state))
    for count in (2, 3):  # The second time there is nothing to cancel, which is no failure.
        await state.restart(feeds=[upstream(county)])
        await until(
            lambda: (
                state.core.leased_tasks.health["upstream"].state == "ok" and old not in tags(county)
            )
        )
        await (await county.connect()).publish(facility(beds=count))
        await until(lambda count=count: beds(state) == count)
        assert (len(tags(county)), state.core.leased_tasks.health["upstream"].last_error) == (
            1,
            None,
        )


@pytest.mark.parametrize("fault", [Unavailable("the store is failing: timeout"), KeyError("a bug")])
async def test_a_file_that_the_broker_keeps_failing_on_is_set_aside(
    start, drop, monkeypatch, fault
):
    broker = await start(feeds=[folder_feed(drop, settle="20ms")])
    receive, tries = broker.core.inbox.receive, []

    async def failing(data, *arguments, **options):
        if data != TWELVE:
            return await receive(data, *arguments, **options)
        tries.append(broker.core.committer.failure)
        if isinstance(fault, Unavailable):  # Two tries fall in a failure of the whole store.
            broker.core.committer.note_leases("down" * (len(tries) < 3))
            broker.core.committer.failure = "down" * (len(tries) < 3)
        raise fault

    monkeypatch.setattr(broker.core.inbox, "receive", failing)
    monkeypatch.setattr(logs, "bug", lambda *_, **__: None)
    put(drop, "a", TWELVE, 60)
    put(drop, "b", report(facility(beds=0)))
    await until(lambda: names(drop / "done") == ["b"])
    assert tries.count("") == 3
    assert len(tries) == (5 if isinstance(fault, Unavailable) else 3)
    file, reason = sorted((drop / "failed").iterdir())
    assert file.read_bytes() == TWELVE
    assert "set aside: the broker failed on it 3 times" in reason.read_text()
