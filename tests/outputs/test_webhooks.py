"""Webhooks, against a real HTTP server, with the Standard Webhooks library as the judge."""

import base64

import pytest
import tomlkit
from fhir.resources.R4B.bundle import Bundle
from lxml import etree
from standardwebhooks import Webhook, WebhookVerificationError

from broker.config.loading import load
from broker.errors import ConfigError
from tests.support.examples import examples
from tests.support.harness import bearer, client
from tests.support.hospitals import hospital, publish, ward
from tests.support.peers import until
from tests.support.receiver import Receiver
from tests.support.samples import ago, qsb

SECRET = "whsec_" + base64.b64encode(bytes(range(32))).decode()
QUICK = {"max_backoff": "50ms"}


@pytest.fixture
async def receiver():
    async with Receiver() as receiver:
        yield receiver


def hook(receiver, **settings):
    return [{"name": "cad", "url": f"{receiver.url}/beds", "secret": SECRET, **settings}]


def burns(id, free, **more):
    return hospital(id, ward("burnUnit", free, 10), **more)


def beds(posted):
    facilities = Webhook(SECRET).verify(posted.body, posted.headers)["facilities"]
    return {each["id"]: each["services"][0]["beds"]["available"] for each in facilities}


async def shown(broker, **wanted):
    """The one subscription, once it looks as wanted."""

    async def found():
        listed = await broker.get("/api/subscriptions")
        return [each for each in listed if wanted.items() <= each.items()]

    (subscription,) = await until(found)
    return subscription


async def test_the_whole_scope_comes_in_parts_and_then_only_changes(start, db, receiver):
    broker = await start(db=db)
    await publish(broker, *(burns(id, 1) for id in ("A1", "A2", "A3", "B1")))
    await broker.restart(webhooks=hook(receiver, facilities=["A*"], max_facilities=2))
    first, second = await receiver.next(), await receiver.next()
    assert (beds(first), beds(second)) == ({"A1": 1, "A2": 1}, {"A3": 1})
    assert (first.json["remaining"], second.json["remaining"]) == (1, 0)
    assert first.headers["webhook-id"] != second.headers["webhook-id"]
    await publish(broker, burns("B1", 2), burns("A2", 2, name='Sainte-Thérèse "<&>"'))
    change = await receiver.next()
    assert beds(change) == {"A2": 2}
    assert change.json["facilities"] == (await broker.get("/api/facilities?id=A2"))["facilities"]
    assert (change.path, change.json["drill"]) == ("/beds", False)
    with pytest.raises(WebhookVerificationError):
        Webhook(SECRET).verify(change.body + b" ", change.headers)


@pytest.mark.parametrize("status", [500, 401, 304, 307, 422, None])
async def test_a_repeat_keeps_its_id_and_gives_way_to_newer_status(start, receiver, status):
    push = QUICK | {"ack_timeout": "30s" if status else "500ms"}
    broker = await start(webhooks=hook(receiver), push=push)
    await receiver.next()
    receiver.status, receiver.headers = status, f"Location: {receiver.url}/elsewhere\r\n"
    await publish(broker, burns("A", 1))
    first, repeat = await receiver.next(status), await receiver.next(status)
    assert (first.headers["webhook-id"], first.body) == (repeat.headers["webhook-id"], repeat.body)
    assert repeat.path == "/beds"
    subscription = await shown(broker, state="attached" if status == 422 else "unreachable")
    assert str(status or "timed out") in subscription["last_error"]
    await publish(broker, burns("A", 2))
    await publish(broker, burns("A", 3))
    while beds(await receiver.next(status)) != {"A": 3}:
        pass
    receiver.status = 200
    newest = await receiver.next()
    assert beds(newest) == {"A": 3}
    assert newest.headers["webhook-id"] != first.headers["webhook-id"]
    await shown(broker, state="attached", lag_seconds=0)


async def test_a_facility_that_is_refused_does_not_hold_up_the_others(start, receiver):
    receiver.status = lambda body: 422 if b'"BAD"' in body else 200
    broker = await start(webhooks=hook(receiver, max_facilities=1), push=QUICK)
    await receiver.next()
    await publish(broker, burns("BAD", 1), burns("GOOD", 2))
    assert beds(await receiver.next()) == {"GOOD": 2}
    receiver.status = 200
    assert beds(await receiver.next()) == {"BAD": 1}


@pytest.mark.parametrize("status", [400, 403, 409, 413, 422, 500])
async def test_a_refused_facility_keeps_back_none_that_shared_its_message(start, receiver, status):
    receiver.status = lambda body: status if b'"H07"' in body else 200
    broker = await start(webhooks=hook(receiver), push=QUICK)
    await publish(broker, *(burns(f"H{number:02}", 1) for number in range(20)))
    held = {}
    while len(held) < 19:
        held |= beds(await receiver.next())
    await publish(broker, burns("H19", 0))
    assert beds(await receiver.next()) == {"H19": 0}
    (subscriber,) = broker.core.subscriptions.active.values()
    assert str(status) in subscriber.state.failure
    receiver.status = 200
    assert beds(await receiver.next()) == {"H07": 1}


@pytest.mark.parametrize(("format", "path"), [("have", "/api/reports"), ("safr", "/fhir")])
@pytest.mark.parametrize("status", [403, 409, 410])
async def test_a_second_broker_that_refuses_one_facility_gets_the_rest(start, status, format, path):
    bounds = {"facilities": ["H*"]} if status == 403 else {}
    region = client("region", "publish", **bounds)
    state = await start(clients=[region, client("other", "publish", "admin")])
    report = {"name": "Another hospital"}
    assert (
        await state.http("PATCH", "/api/facilities/BAD", headers=bearer("other"), json=report)
    ).is_success
    if status == 410:
        assert (await state.http("DELETE", "/api/registry/BAD", headers=bearer("other"))).is_success
    webhook = {"name": "state", "url": state.http_url + path, "token": "region-token"}
    broker = await start(webhooks=[webhook | {"format": format, "max_facilities": 2}], push=QUICK)

    def free(id):
        held = state.core.facilities.by_id.get(id)
        return held and held.facility.services[0].beds.available

    await publish(broker, burns("BAD", 1))
    (subscriber,) = broker.core.subscriptions.active.values()
    await until(lambda: str(status) in subscriber.state.failure)
    await publish(broker, *(burns(id, 2) for id in ("BAD", "H1", "H2", "H3")))
    await until(lambda: [free(id) for id in ("H1", "H2", "H3")] == [2, 2, 2])
    await publish(broker, burns("H3", 0))
    await until(lambda: free("H3") == 0)


async def test_a_410_stops_the_webhook_and_raises_an_alert(start, receiver):
    async with Receiver() as pager:
        alerts = [{"name": "duty", "to": [f"json://{pager.address}/"], "gather": "40ms"}]
        receiver.status = 503
        broker = await start(webhooks=hook(receiver), alerts=alerts, push=QUICK)
        assert "is not taking pushes" in (await pager.next()).json["message"]
        receiver.status = 410
        await receiver.next(410)
        await publish(broker, burns("A", 1))
        assert "has stopped" in (await pager.next()).json["message"]
        assert "answered 410" in (await shown(broker, state="unreachable"))["last_error"]
        assert receiver.posted.empty()
        receiver.status = 200
        await broker.restart()
        assert beds(await receiver.next()) == {"A": 1}


async def test_a_receiver_that_hangs_delays_no_push(start, receiver):
    receiver.status = None
    broker = await start(webhooks=hook(receiver), push={"ack_timeout": "1h"})
    await receiver.next(None)
    await publish(broker, burns("A", 4))
    assert (await (await broker.connect()).ask(qsb())).beds == {"A": 4}


async def test_it_is_on_show_without_its_secrets(start, receiver, caplog, tmp_path):
    receiver.status = 503
    url = f"http://me:hush1@{receiver.address}/hush2?key=hush3"
    broker = await start(webhooks=hook(receiver, url=url, token="hush4"), push=QUICK)
    subscription = await shown(broker, state="unreachable")
    assert (subscription["client"], subscription["endpoint"]) == ("webhook:cad", receiver.url)
    pages = ("/metrics", "/api/subscriptions", "/api/messages", "/api/messages/1")
    text = "".join([(await broker.http("GET", page)).text for page in pages])
    assert 'have_subscriptions{client="webhook:cad",state="unreachable"} 1' in text
    cancel = await broker.http("DELETE", f"/api/subscriptions/{subscription['id']}")
    assert cancel.status_code == 409
    await broker.stop()
    text += repr(broker.broker.config) + (tmp_path / "0.db").read_text("latin-1")
    text += str([vars(record) for record in caplog.records if record.name == "broker"])
    assert "subscriber.down" in text
    assert "hush" not in text and SECRET[6:] not in text


async def test_a_restart_sends_what_is_owed_and_a_new_address_gets_everything(start, db, receiver):
    broker = await start(db=db, webhooks=hook(receiver), push=QUICK)
    await receiver.next()
    await publish(broker, burns("A", 1), burns("B", 1))
    await receiver.next()
    receiver.status = 503
    await publish(broker, burns("B", 2))
    await receiver.next(503)
    await broker.stop()
    receiver.status = 200
    await broker.start()
    assert beds(await receiver.next()) == {"B": 2}
    await broker.restart(webhooks=hook(receiver, url=f"{receiver.url}/new"))
    while (posted := await receiver.next()).path != "/new":
        pass
    assert beds(posted) == {"A": 1, "B": 2}
    await broker.restart(webhooks=[])
    assert await broker.get("/api/subscriptions") == []


async def test_a_kill_loses_nothing(spawn, receiver, tmp_path):
    file = tmp_path / "broker.toml"
    file.write_text(tomlkit.dumps({"db": "a.db", "webhooks": hook(receiver), "push": QUICK}))
    broker = await spawn("serve", "--config", file)
    await receiver.next()
    receiver.status = 503
    await publish(broker, burns("A", 5))
    await broker.stop()
    receiver.status = 200
    await broker.start()
    assert beds(await receiver.next()) == {"A": 5}


async def test_one_node_delivers_and_another_takes_over(start, postgres, receiver):
    settings = {"db": postgres.new_database(), "webhooks": hook(receiver), "push": QUICK}
    first = await start(**settings)
    await receiver.next()
    second = await start(**settings)
    for free in (1, 2):
        await publish(second, burns("A", free))
        assert beds(await receiver.next()) == {"A": free}
    await shown(second, state="attached")
    receiver.status = 503
    await publish(second, burns("A", 3))
    await first.stop()
    receiver.status = 200
    assert beds(await receiver.next()) == {"A": 3}
    # A node whose configuration lacks the webhook does not end it for one that has it.
    third = await start(db=settings["db"])
    await publish(third, burns("A", 4))
    while beds(await receiver.next()) != {"A": 4}:
        pass


async def test_a_diversion_and_its_expiry_are_pushed(start, receiver):
    broker = await start(webhooks=hook(receiver))
    await receiver.next()
    await publish(broker, burns("A", 1))
    await receiver.next()
    diversion = {"what": "ed", "reason": "Flooded", "for": "1h"}
    await broker.http("POST", "/api/facilities/A/restrictions", json=diversion)
    (facility,) = (await receiver.next()).json["facilities"]
    assert facility["ed"] == "closed"
    assert [facility] == (await broker.get("/api/facilities"))["facilities"]
    broker.clock.advance(3700)
    assert (await receiver.next()).json["facilities"][0]["ed"] == "normal"


async def test_json_shows_marks_and_a_drill(start, receiver):
    broker = await start(mode="drill", webhooks=hook(receiver))
    await receiver.next()
    await publish(broker, burns("OLD", 9, updated=ago(days=3)))
    message = (await receiver.next()).json
    assert message["drill"] and message["facilities"][0]["overdue"]
    await broker.http("DELETE", "/api/registry/OLD")
    (retired,) = (await receiver.next()).json["facilities"]
    assert (retired["marks"], retired["ed"]) == ({"retired": True}, "closed")
    assert "beds" not in retired["services"][0]


@pytest.mark.parametrize("envelope", [None, "de1", "de2"])
async def test_have_shows_marks_and_a_drill(start, receiver, envelope):
    broker = await start(mode="drill", webhooks=hook(receiver, format="have", envelope=envelope))
    await publish(broker, burns("OLD", 9, updated=ago(days=3)))
    posted = await receiver.next()
    Webhook(SECRET).verify(posted.body, posted.headers, json_parse=False)
    assert posted.headers["content-type"] == "application/xml"
    assert ("EDXL:DE" in etree.fromstring(posted.body).tag) == bool(envelope)
    assert b"OVERDUE: no update since" in posted.body and b"DRILL" in posted.body
    assert (b">Exercise<" in posted.body) == bool(envelope)
    await broker.http("DELETE", "/api/registry/OLD")
    assert b"RETIRED" in (await receiver.next()).body


async def test_safr_withdraws_the_counts_of_an_overdue_or_retired_facility(start, receiver):
    broker = await start(mode="drill", overdue_after="1h", webhooks=hook(receiver, format="safr"))

    async def next_report():
        posted = await receiver.next()
        assert posted.headers["content-type"] == "application/fhir+json"
        Bundle.model_validate_json(posted.body)
        report = posted.json["entry"][-1]["resource"]
        assert report["meta"]["security"][0]["code"] == "HTEST"
        counts = [group["population"][0]["count"] for group in report.get("group", ())]
        return report["id"], sorted(counts), [tag["code"] for tag in report["meta"].get("tag", ())]

    await publish(broker, burns("A", 3))
    id, counts, tags = await next_report()
    assert (counts, tags) == ([3, 7], [])
    broker.clock.advance(3700)
    assert await next_report() == (id, [], ["overdue"])
    await broker.http("DELETE", "/api/registry/A")
    assert await next_report() == (id, [], ["retired"])


async def test_a_region_sends_have_on_to_the_state(start):
    state = await start(clients=[client("region", "publish", "subscribe")])
    webhook = {"name": "state", "url": f"{state.http_url}/api/reports", "token": "region-token"}
    region = await start(webhooks=[webhook | {"format": "have", "envelope": "de2"}])

    async def at_the_state():
        return (await state.get("/api/facilities", "region"))["facilities"]

    async def is_gone():
        return not await at_the_state()

    await publish(region, burns("A", 7))
    (facility,) = await until(at_the_state)
    assert facility["services"] == (await region.get("/api/facilities/A"))["services"]
    await region.http("DELETE", "/api/registry/A")
    await until(is_gone)


@pytest.mark.parametrize(
    ("settings", "said"),
    [
        ({"secret": "whsec_hush"}, "16 to 256 bytes"),
        ({"secret": None}, "needs a secret, a token or a cert"),
        ({"url": "ftp://127.0.0.1/hush"}, "http:// or https://"),
        ({"envelope": "de1"}, 'needs format = "have"'),
        ({"max_facilities": 0}, "max_facilities"),
        ({"name": "first"}, "named first"),
    ],
)
def test_a_wrong_setting_is_named(settings, said):
    first = {"name": "first", "url": "http://127.0.0.1:1/", "secret": SECRET}
    with pytest.raises(ConfigError, match=said) as raised:
        load(None, {"webhooks": [first, first | {"name": "second"} | settings]}, {})
    assert "hush" not in str(raised.value)


def test_the_manuals_example_loads(tmp_path):
    (tmp_path / "a.toml").write_text(examples("webhooks.md", "toml")[0][0])
    assert [each.format for each in load(tmp_path / "a.toml", {}, {}).webhooks] == ["json", "have"]
