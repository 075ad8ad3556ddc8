"""A reload starts, changes and stops alerts, webhooks and feeds, or else changes nothing."""

import pytest

from broker.errors import ConfigError
from tests.support.peers import until
from tests.support.receiver import Receiver
from tests.support.samples import facility, report

DIVERSION = {"what": "ed", "reason": "Full"}


async def test_a_webhook_is_added_moved_and_removed(start, db):
    broker = await start(db=db)
    await broker.http("POST", "/api/reports", content=report(facility("A")))
    async with Receiver() as first, Receiver() as second:
        for receiver in (first, second):
            broker.reload(webhooks=[{"name": "hook", "url": receiver.url, "token": "secret"}])
            assert b'"id":"A"' in (await receiver.next()).body
        broker.reload(webhooks=[])
        await until(lambda: not broker.core.subscriptions.active)


async def test_a_feed_is_added_and_removed_and_one_that_is_unchanged_runs_on(broker, tmp_path):
    feeds = []
    for name in "AB":
        (folder := tmp_path / name).mkdir()
        (folder / "report.xml").write_bytes(report(facility(name)))
        feeds.append({"name": name, "type": "folder", "path": str(folder), "every": "20ms"})
        broker.reload(feeds=feeds)
        await until(lambda: len(broker.core.facilities.by_id) == len(feeds))
    broker.reload(feeds=feeds[:1])
    assert [(each["name"], each["reports"]) for each in await broker.get("/api/feeds")] == [
        ("A", 1)
    ]


async def test_an_alert_is_added_and_a_bad_one_changes_nothing(broker):
    await broker.http("POST", "/api/reports", content=report(facility("A")))
    async with Receiver() as receiver:
        alert = {"name": "duty", "to": [receiver.url.replace("http", "json")], "gather": "20ms"}
        hook = {"name": "hook", "url": receiver.url, "token": "secret"}
        with pytest.raises(ConfigError, match="duty"):
            broker.reload(alerts=[alert | {"to": ["nonsense://x"]}], webhooks=[hook])
        assert not broker.core.subscriptions.active
        broker.reload(alerts=[alert], webhooks=[])
        await until(broker.core.alerts.are_up)
        await broker.http("POST", "/api/facilities/A/restrictions", json=DIVERSION)
        assert b"Full" in (await receiver.next()).body
