"""Rules that are applied inside the commit."""

import asyncio
from datetime import datetime

import pytest

from broker import read, write_rtb
from broker.config.settings import FeedSettings
from broker.core.access.principal import principal_of_feed
from broker.core.clock import Clock
from broker.errors import Forbidden
from tests.support.harness import bearer, client
from tests.support.peers import until
from tests.support.samples import facility, qsb, report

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
    await until(lambda: broker.broker.buffers.used)
    broker.reload(clients=[after])
    reloaded.set()
    assert (await upload).status_code == 403
    assert not broker.core.facilities.by_id


async def test_a_report_from_anyone_is_refused_once_there_are_clients(broker):
    anyone = broker.core.access.principals[""]
    broker.reload(clients=[client("HIS", "publish")])
    with pytest.raises(Forbidden):
        await broker.core.inbox.receive(report(), anyone)


async def test_fetching_unchanged_content_is_no_statement(start, db):
    clients = [client("HIS", "publish", facilities=["A"]), client("EMS", "subscribe")]
    broker = await start(db=db, feeds=[FEED], clients=clients)

    async def fetch(beds):
        feed = principal_of_feed(FeedSettings(**FEED))
        await broker.core.inbox.receive(report(facility("A", beds)), feed)
        return (await (await broker.connect()).ask(qsb())).beds["A"]

    assert await fetch(5) == 5
    await (await broker.connect()).publish(facility("A", 0))
    assert await fetch(5) == 0
    await broker.restart()
    assert await fetch(5) == 0
    assert await fetch(4) == 4
    assert await fetch(5) == 5


async def test_a_facility_stored_under_a_made_id_does_not_become_two(broker):
    def have1(attribute):
        return f"""<HospitalStatus xmlns="urn:oasis:names:tc:emergency:EDXL:HAVE:1.0"
            xmlns:xnl="urn:oasis:names:tc:ciq:xnl:3"><Hospital><Organization>
            <OrganizationInformation><xnl:OrganisationName {attribute}>
            <xnl:NameElement>General</xnl:NameElement></xnl:OrganisationName>
            </OrganizationInformation></Organization></Hospital></HospitalStatus>"""

    before = await broker.http("POST", "/api/reports", content=have1(""))
    after = await broker.http("POST", "/api/reports", content=have1('xnl:ID="H1"'))
    (made,) = before.json()["accepted"]
    assert after.json()["accepted"] == [made] != ["H1"]
    assert (await broker.get("/api/facilities"))["total"] == 1


async def test_an_rtbs_time_in_the_repeated_hour_goes_by_its_arrival(start, monkeypatch):
    broker = await start(timezone="America/Los_Angeles")
    his = await broker.connect()
    for beds, local, utc in ((5, "0150", "08:50"), (0, "0110", "09:10")):
        arrival = datetime.fromisoformat(f"2026-11-01T{utc}:05Z").timestamp()
        monkeypatch.setattr(Clock, "time", lambda _, arrival=arrival: arrival)
        rtb = write_rtb(read(report(facility("A", beds, updated="2026-01-01T00:00:00Z"))))
        await his.ask(
            rtb.replace(b"20260101000000", b"20261101" + local.encode()).replace(b"+0000", b"")
        )
        assert (await (await broker.connect()).ask(qsb())).beds == {"A": beds}
