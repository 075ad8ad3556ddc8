"""Alerts, against a real SMTP server and a real HTTP server."""

import asyncio
import email
import email.policy
import json
import logging
import logging.handlers
from contextlib import closing, suppress
from datetime import UTC, datetime, timedelta
from pathlib import Path

import pytest
import tomlkit
import trustme
from aiosmtpd.smtp import SMTP

from broker.config.loading import load
from broker.core.alerts.wording import AlertText
from broker.errors import ConfigError
from broker.outputs.alerts import destinations
from tests.support.examples import examples
from tests.support.harness import run
from tests.support.hospitals import hospital, publish, ward
from tests.support.peers import PATIENCE, until
from tests.support.postgres import execute
from tests.support.receiver import Receiver
from tests.support.samples import qsb

TYPED = "Eve <b>x</b> @everyone [go](http://127.0.0.1/) <!channel> *y*\nBcc: eve@example.org é"


class Mailbox:
    def __init__(self):
        self.mails = asyncio.Queue()
        self.unknown, self.refusals = set(), 0

    async def handle_RCPT(self, server, session, envelope, address, options):
        if address in self.unknown:
            self.refusals += 1
            return "550 No such user"
        envelope.rcpt_tos.append(address)
        return "250 OK"

    async def handle_DATA(self, server, session, envelope):
        mail = email.message_from_bytes(envelope.content, policy=email.policy.default)
        self.mails.put_nowait((envelope.rcpt_tos, mail))
        return "250 OK"

    async def next(self):
        return await asyncio.wait_for(self.mails.get(), PATIENCE)


@pytest.fixture
async def mailbox():
    mailbox, loop = Mailbox(), asyncio.get_running_loop()
    server = await loop.create_server(lambda: SMTP(mailbox, hostname="mail"), "127.0.0.1", 0)
    port = server.sockets[0].getsockname()[1]
    mailbox.url = f"mailto://127.0.0.1:{port}?from=broker@example.org&to=duty@example.org"
    yield mailbox
    server.close()


@pytest.fixture
async def pager():
    async with Receiver() as receiver:
        yield receiver


@pytest.fixture
def log(caplog):
    """What reaches the root logger, which is the broker's log. caplog listens to others too."""
    caplog.set_level(logging.DEBUG)
    handler = logging.handlers.BufferingHandler(10**6)
    logging.getLogger().addHandler(handler)
    yield handler.buffer
    logging.getLogger().removeHandler(handler)


def alert(*to, **settings):
    urls = [each if isinstance(each, str) else f"json://{each.address}/" for each in to]
    return [{"name": "duty", "to": urls, "gather": "40ms", **settings}]


def ed(id, state, **more):
    return hospital(id, ward("burnUnit", 1), ed=state, **more)


async def heard(pager):
    return (await pager.next()).json["message"]


async def test_a_closure_and_its_end_are_told_within_bounds_and_not_the_past(start, db, pager):
    broker = await start(db=db)
    await publish(broker, ed("A-PAST", "closed"), ed("A1", "normal"))
    await broker.restart(alerts=alert(pager, on=["ed"], facilities=["A*"]))
    await publish(broker, ed("A1", "closed"), ed("B1", "closed"))
    message = (await pager.next()).json
    assert message["title"] == "HAVE broker: ED status (1)"
    assert message["message"].endswith(" UTC A1 (Hospital A1): ED is closed; it was normal")
    await broker.http("PUT", "/api/registry/A1", json={"name": "Renamed", "name_wins": True})
    await publish(broker, ed("A1", "normal"))
    assert (await heard(pager)).endswith("A1 (Renamed): ED is normal; it was closed")


async def test_a_diversion_and_its_expiry_are_told(start, pager):
    broker = await start(alerts=alert(pager, on=["restriction"]))
    await publish(broker, ed("A", "normal"))
    diversion = {"what": "ed", "reason": "Flooded", "for": "1h"}
    await broker.http("POST", "/api/facilities/A/restrictions", json=diversion)
    started = await heard(pager)
    assert "started" in started and started.endswith("Flooded")
    broker.clock.advance(3700)
    assert "expired" in await heard(pager)


async def test_a_hold_is_told_once_and_names_only_the_alerts_own(start, pager):
    broker = await start(alerts=alert(pager, on=["hold"], facilities=["B*"]))
    await publish(broker, *(ed(id, "normal") for id in ("A", "B1", "B2")))
    order = {"facilities": ["A", "B1", "B2"], "reason": "Surge", "for": "1h"}
    hold = (await broker.http("POST", "/api/holds", json=order)).json()
    (line,) = (await heard(pager)).splitlines()
    assert " UTC B1 (Hospital B1), B2 (Hospital B2): Diversion is suspended until" in line
    await broker.http("DELETE", f"/api/holds/{hold['id']}")
    (line,) = (await heard(pager)).splitlines()
    assert line.endswith("has ended: Surge")


async def test_an_alert_that_is_taken_out_and_put_back_starts_afresh(start, pager):
    broker = await start(alerts=alert(pager))
    await broker.restart(alerts=[])
    await publish(broker, ed("MEANWHILE", "closed"))
    await broker.restart(alerts=alert(pager))
    await publish(broker, ed("A", "closed"))
    assert "MEANWHILE" not in await heard(pager)


async def test_a_storm_is_one_message(start, pager):
    broker = await start(alerts=alert(pager, gather="500ms"))
    await publish(broker, *(ed(f"H{number}", "closed") for number in range(600)))
    await publish(broker, ed("LAST", "closed"))
    lines = (await heard(pager)).splitlines()
    assert "LAST" in lines[0]
    assert lines[20:] == ["And 581 more, which are not listed here."]


async def test_a_flapping_ed_is_paced_and_its_last_state_is_told(start, pager):
    broker = await start(alerts=alert(pager, gather="1m"))
    (sender, _) = broker.core.alerts._senders
    await broker.core.alerts.stop()  # The test takes the turns itself.
    for state in ("closed", "normal") * 4:
        await publish(broker, ed("A", state))
        await sender._take_turn()
        broker.clock.advance(61)
        await sender._take_turn()
    assert pager.posted.qsize() == 5
    broker.clock.advance(30 * 60)
    await sender._take_turn()
    lines = [await heard(pager) for _ in range(6)][-1].splitlines()
    assert len(lines) == 3 and "ED is normal" in lines[0]

    await broker.http("POST", "/api/requests", json={"title": "Bus crash", "facilities": ["A"]})
    await sender._take_turn()
    broker.clock.advance(61)
    await sender._take_turn()
    assert pager.posted.qsize() == 1 and "Bus crash" in await heard(pager)  # It is not paced.


async def test_overdue_and_reporting_again(start, pager):
    broker = await start(alerts=alert(pager, on=["overdue"]), overdue_after="1h")
    await publish(broker, ed("A", "closed"))
    broker.clock.advance(3700)
    assert "Overdue: no update since" in await heard(pager)
    await publish(broker, ed("A", "closed", updated=broker.clock.now().isoformat()))
    assert "Reporting again" in await heard(pager)


async def test_typed_text_stays_text_and_a_drill_says_so(start, mailbox, pager):
    to = (f"{mailbox.url}&format=html", f"json://{pager.address}/?format=markdown")
    async with Receiver() as chat:
        broker = await start(mode="drill", alerts=alert(*to, f"mmost://{chat.address}/token"))
        await publish(broker, ed("A", "closed", name=TYPED))
        said = (await chat.next()).json["text"]
    assert "DRILL" in said and "Eve" in said
    assert not any(markup in said for markup in ("@everyone", "](", "<!channel", "\nBcc"))
    recipients, mail = await mailbox.next()
    assert (recipients, mail["Bcc"]) == (["duty@example.org"], None)
    assert mail["Subject"] == "DRILL HAVE broker: ED status (1)"
    html = mail.get_body(("html",)).get_content()
    assert "&lt;b&gt;x" in html and "<b>" not in html and "é" in html
    markdown = await heard(pager)
    assert markdown.startswith("DRILL") and r"\*y\*" in markdown and r"\<b\>" in markdown


@pytest.mark.parametrize("status", [500, 307])
async def test_an_address_that_fails_is_retried_alone_and_kept_secret(start, pager, log, status):
    async with Receiver() as broken:
        broken.status, broken.headers = status, f"Location: {pager.url}/elsewhere\r\n"
        broker = await start(alerts=alert(f"json://me:hush@{broken.address}/hush", pager))
        await publish(broker, ed("A", "closed"))
        assert (await pager.next()).path == "/"
        await broken.next(status)
        await broken.next(status)
        metrics = (await broker.http("GET", "/metrics")).text
        assert 'have_alert_up{alert="duty",to="1:json"} 0' in metrics
        broken.status = 200
        assert "ED is closed" in await heard(broken)
    assert pager.posted.empty()
    (failing,) = [record.details for record in log if record.msg == "alert.failing"]
    assert failing["reason"] == f"the service answered {status}"
    assert "hush" not in f"{[vars(r) for r in log]} {metrics} {broker.broker.config!r}"


@pytest.mark.parametrize("field", ["to", "cc", "bcc"])
async def test_a_bad_recipient_is_named_and_the_other_is_mailed_once(start, mailbox, log, field):
    mailbox.unknown = {"gone@example.org"}
    more = ",gone@example.org" if field == "to" else f"&{field}=gone@example.org"
    broker = await start(alerts=alert(mailbox.url + more))
    await publish(broker, ed("A", "closed"))
    assert (await mailbox.next())[0] == ["duty@example.org"]
    await until(lambda: mailbox.refusals >= 3)
    (failing,) = [record.details for record in log if record.msg == "alert.failing"]
    assert "gone@example.org" in failing["reason"]
    mailbox.unknown = set()
    assert (await mailbox.next())[0] == ["gone@example.org"]
    assert mailbox.mails.empty()


@pytest.mark.parametrize(
    ("url", "key", "longest"), [("mmost://{}/token", "text", 4000), ("json://{}/", "message", 1600)]
)
async def test_a_long_digest_is_split_and_no_part_is_repeated(start, pager, url, key, longest):
    statuses = []

    def answer(body):
        statuses.append(400 if len(json.loads(body)[key]) > longest else 200)
        if statuses.count(200) == 2 and 503 not in statuses:
            statuses[-1] = 503
        return statuses[-1]

    pager.status = answer
    broker = await start(mode="drill", alerts=alert(url.format(pager.address), on=["ed"]))
    ids = [f"H{number:02}{'-' * 90}" for number in range(20)]
    await publish(broker, *(ed(id, "closed", name="Long " * 20) for id in ids))
    named = []
    while len(named) < 20:
        text = (await pager.next()).json[key]
        assert text.startswith("DRILL")
        named += [id for id in ids if id in text]
    assert named == ids
    assert (400 in statuses) == url.startswith("json")  # Only that limit is unknown to Apprise.


async def test_a_service_that_answers_400_to_everything_is_failing(start, pager, log):
    pager.status = 400
    broker = await start(alerts=alert(pager, on=["ed"]))
    await publish(broker, *(ed(f"H{number}", "closed") for number in range(20)))
    await until(lambda: any(record.msg == "alert.failing" for record in log))


@pytest.mark.parametrize(("asked", "waited"), [(600, 600), (86400, 900)])
async def test_retry_after_is_obeyed_up_to_a_limit(start, pager, asked, waited):
    pager.status, pager.headers = 429, f"Retry-After: {asked}\r\n"
    broker = await start(alerts=alert(pager, on=["ed"], gather="1s"))
    (sender,) = broker.core.alerts._senders
    await broker.core.alerts.stop()  # The test takes the turns itself.
    await publish(broker, ed("A", "closed"))
    for seconds, posts in ((0, 0), (2, 1), (waited - 60, 1), (61, 2)):
        broker.clock.advance(seconds)
        await sender._take_turn()
        assert pager.posted.qsize() == posts


async def test_an_answer_without_end_is_not_read_to_its_end():
    async def endless(reader, writer):
        await reader.readuntil(b"\r\n\r\n")
        writer.write(b"HTTP/1.1 200 OK\r\n\r\n")
        with suppress(OSError), closing(writer):
            for _ in range(2000):
                writer.write(bytes(2**16))
                await writer.drain()
                written.append(2**16)

    written = []
    async with await asyncio.start_server(endless, "127.0.0.1", 0) as server:
        url = f"json://127.0.0.1:{server.sockets[0].getsockname()[1]}/"
        (destination,) = destinations(load(None, {"alerts": alert(url)}, {}))["duty"]
        await destination.send(AlertText("Title", "Body"))
    assert sum(written) < 50 * 2**20


async def test_a_service_that_hangs_delays_no_push(start, pager):
    pager.status = None
    broker = await start(alerts=alert(*[f"json://{pager.address}/?rto=600"] * 20))
    await publish(broker, ed("A", "closed"))
    await pager.next(None)
    await publish(broker, hospital("A", ward("burnUnit", 4)))
    assert (await (await broker.connect()).ask(qsb())).beds == {"A": 4}
    assert (await broker.get("/api/facilities"))["total"] == 1


async def test_a_kill_loses_no_alert(spawn, pager, tmp_path):
    (file := tmp_path / "a.toml").write_text(tomlkit.dumps({"db": "a.db", "alerts": alert(pager)}))
    pager.status = 503
    broker = await spawn("serve", "--config", file)
    await publish(broker, ed("A", "closed"))
    await broker.stop()
    pager.status = 200
    await broker.start()
    assert "ED is closed" in await heard(pager)


async def test_one_node_tells_and_the_next_goes_on_from_there(start, postgres, pager, tmp_path):
    settings = {"db": postgres.new_database(), "alerts": alert(pager)}
    first = await start(**settings)
    await until(lambda: first.core.leases.holds("alert:duty"))
    async with Receiver() as source:
        source.status = 503
        feed = {"name": "county", "type": "http", "url": source.url, "every": "100ms"}
        second = await start(**settings, feeds=[feed])
        assert "Feed county is failing" in await heard(pager)  # Only the second node saw that.
        await publish(second, ed("A", "closed"))
        assert "Hospital A" in await heard(pager)
        pager.status = 503
        await publish(second, ed("B", "closed"))
        await pager.next(503)
        await first.stop()
        pager.status = 200
        (line,) = (await heard(pager)).splitlines()
        assert "Hospital B" in line
        await second.restart(feeds=[])
        while (said := await heard(pager)) == line:  # The stop may have come before the save.
            pass
        assert said.endswith("Feed county is no longer configured")


async def test_a_feed_fails_and_recovers(start, pager, tmp_path):
    (folder := tmp_path / "drop").mkdir()
    feeds = [{"name": "drop", "type": "folder", "path": str(folder), "settle": "50ms"}]
    await start(alerts=alert(pager, on=["feed"]), feeds=feeds)
    folder.rename(tmp_path / "away")
    assert (await heard(pager)).startswith("Feed drop is failing: ")
    (tmp_path / "away").rename(folder)
    assert await heard(pager) == "Feed drop has recovered"


@pytest.mark.parametrize("status", [503, 422])
async def test_a_subscriber_fails_and_recovers_across_a_restart(start, pager, status):
    async with Receiver() as cad:
        cad.status = status
        webhooks = [{"name": "cad", "url": cad.url, "token": "t"}]
        broker = await start(alerts=alert(pager), webhooks=webhooks, push={"max_backoff": "50ms"})
        await publish(broker, ed("A", "normal"))
        assert f"is not taking pushes: {cad.url} answered {status}" in await heard(pager)
        await until(lambda: broker.core.alerts._progress.by_id["duty:1"].incidents)
        await broker.restart()
        cad.status = 200
        assert (await heard(pager)).endswith("has recovered")


async def test_a_subscriber_that_stays_away_is_told_of(start, pager):
    broker = await start(alerts=alert(pager))
    peer = await broker.connect()
    await peer.ask(qsb())
    peer.close()
    await until(lambda: not any(s.channel for s in broker.core.subscriptions.active.values()))
    broker.clock.advance(130)
    assert "it has not connected again" in await heard(pager)
    await (await broker.connect()).ask(qsb())
    assert (await heard(pager)).endswith("has recovered")


async def test_a_failing_store_is_told_without_the_store(start, mailbox, tmp_path):
    broker = await start(alerts=alert(mailbox.url))
    (db := Path(broker.settings["db"])).rename(tmp_path / "away")
    assert "The store is failing" in (await mailbox.next())[1].get_body(("plain",)).get_content()
    (tmp_path / "away").rename(db)
    assert "has recovered" in (await mailbox.next())[1].get_body(("plain",)).get_content()


async def test_a_clusters_failing_store_is_told_by_one_node_at_first(start, postgres, pager):
    settings = {"db": postgres.new_database(), "alerts": alert(pager)}
    first = await start(**settings)
    await until(lambda: first.core.leases.holds("alert:duty"))
    second = await start(**settings)
    execute(settings["db"], "ALTER TABLE leases RENAME TO damaged")
    assert "The store is failing" in await heard(pager)
    await until(lambda: second.core.committer.failure)
    execute(settings["db"], "ALTER TABLE damaged RENAME TO leases")
    assert "has recovered" in await heard(pager)
    await until(lambda: not second.core.committer.failure)
    await first.stop()
    execute(settings["db"], "ALTER TABLE leases RENAME TO damaged")
    await until(lambda: second.core.committer.failure)
    second.clock.advance(61)
    assert "The store is failing" in await heard(pager)


async def test_a_certificate_near_its_end_is_logged_measured_and_told(
    start, pager, tmp_path, caplog
):
    authority, now = trustme.CA(), datetime.now(UTC).replace(microsecond=0)
    tls = {"cert": tmp_path / "both.pem", "key": tmp_path / "both.pem"}
    authority.cert_pem.write_to_path(ca := tmp_path / "ca.pem")

    def issue(days):
        issued = authority.issue_cert("127.0.0.1", not_after=now + timedelta(days=days))
        issued.private_key_and_cert_chain_pem.write_to_path(tls["cert"])

    issue(20)
    feeds = [{"name": "x", "type": "folder", "path": str(tmp_path / "x"), "ca": ca}]
    broker = await start(alerts=alert(pager, on=["certificate"]), tls=tls, feeds=feeds)
    assert "The certificate in tls.cert expires within 30 days" in await heard(pager)
    assert [r.details["setting"] for r in caplog.records if r.msg == "certificate.expiring"] == [
        "tls.cert"
    ]
    metrics = (await broker.http("GET", "/metrics")).text.splitlines()
    times = dict(line.split() for line in metrics if line.startswith("have_certificate"))
    name = "have_certificate_expiry_timestamp_seconds"
    assert float(times[name + '{setting="tls.cert"}']) == (now + timedelta(days=20)).timestamp()
    assert name + '{setting="feeds.x.ca"}' in times
    broker.clock.advance(21 * 86400)
    assert "has expired" in await heard(pager)
    issue(400)
    broker.reload()
    assert await heard(pager) == "The certificate in tls.cert has been replaced"


async def test_the_command_sends_a_test_and_names_what_failed(mailbox, pager, tmp_path):
    pager.status = 401
    alerts = alert(mailbox.url, f"json://me:hush@{pager.address}/")
    (file := tmp_path / "a.toml").write_text(tomlkit.dumps({"alerts": alerts}))
    assert await run("alerts", "test", "--config", file) == (
        1,
        "duty 1:mailto: sent\nduty 2:json: FAILED: the service answered 401\n",
        "",
    )
    assert (await mailbox.next())[1]["Subject"] == "HAVE broker: Test"


@pytest.mark.parametrize(
    ("settings", "said"),
    [
        ({"to": ["hush://hush"]}, "address 1 of `to`"),
        ({"to": ["hush"]}, r"alerts\[1\].to"),
        ({"to": "json://127.0.0.1/hush"}, "expected a list"),
        ({"to": []}, "at least 1"),
        ({"on": ["diversion"]}, "'restriction'"),
    ],
)
def test_a_wrong_setting_is_named(settings, said, log):
    with pytest.raises(ConfigError, match=said) as raised:
        destinations(load(None, {"alerts": [alert("json://127.0.0.1:1/")[0] | settings]}, {}))
    assert "hush" not in f"{raised.value} {[vars(record) for record in log]}"


def test_the_manuals_example_loads(tmp_path):
    (tmp_path / "a.toml").write_text(examples("alerts.md", "toml")[0][0])
    assert list(destinations(load(tmp_path / "a.toml", {}, {}))) == ["duty-officer", "engineers"]


async def test_a_hospital_is_told_of_a_status_request_that_asks_it(start, pager):
    broker = await start(alerts=alert(pager, on=["request"], facilities=["A"]))
    await publish(broker, ed("A", "normal"), ed("B", "normal"))
    for title, asked in (("Fire", ["B"]), ("Bus crash", ["A", "B"])):
        await broker.http("POST", "/api/requests", json={"title": title, "facilities": asked})
    message = await heard(pager)
    assert "A (Hospital A): Status request: Bus crash. Asked for triage by " in message
    assert "Hospital B" not in message
