"""Rules that are applied inside the commit."""

import asyncio

import pytest

from broker.config.settings import Feed
from broker.errors import Forbidden
from tests.harness import bearer, client
from tests.peers import until
from tests.samples import facility, qsb, report

FEED = {"name": "page", "type": "http", "url": "http://127.0.0.1:1/", "facilities": ["A"]}


@pytest.mark.parametrize(
    "after",
    [
        client("OTHER", "publish"),
        client("HIS", "subscribe"),
        client("HIS", "publish", facilities=["B"]),
        client("HIS", "publish", token_sha256="0" * 64),
    ],
    ids=["removed", "another role", "narrower bounds", "another token"],
)
async def test_rights_are_checked_at_the_commit(start, after):
    broker = await start(clients=[client("HIS", "publish")])
    document, reloaded = report(facility("A")), asyncio.Event()

    async def body():
        yield document[:100]
        await reloaded.wait()
        yield document[100:]

    post = broker.http("POST", "/api/reports", content=body(), headers=bearer("HIS"))
    upload = asyncio.create_task(post)
    await until(lambda: broker.hub.buffers.used)
    broker.reload(clients=[after])
    reloaded.set()
    assert (await upload).status_code == 403
    assert not broker.hub.facilities.entries


async def test_a_report_from_anyone_is_refused_once_there_are_clients(broker):
    anyone = broker.hub.access.clients[""]
    broker.reload(clients=[client("HIS", "publish")])
    with pytest.raises(Forbidden):
        await broker.hub.ingest(report(), anyone)


async def test_fetching_unchanged_content_is_no_statement(start, db):
    clients = [client("HIS", "publish", facilities=["A"]), client("EMS", "subscribe")]
    broker = await start(db=db, feeds=[FEED], clients=clients)

    async def fetch(beds):
        await broker.hub.ingest(report(facility("A", beds)), Feed(**FEED))
        return (await (await broker.connect()).ask(qsb())).beds["A"]

    assert await fetch(5) == 5
    await (await broker.connect()).publish(facility("A", 0))
    assert await fetch(5) == 0
    await broker.restart()
    assert await fetch(5) == 0
    assert await fetch(4) == 4
    assert await fetch(5) == 5
