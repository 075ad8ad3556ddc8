"""What goes from a first broker goes from a second one too, by every route between them."""

import pytest

from tests.support.harness import bearer, client
from tests.support.hospitals import hospital, publish, ward
from tests.support.peers import until
from tests.support.receiver import Receiver
from tests.support.samples import ago

QUICK = {"max_backoff": "50ms"}
ICU = "intensiveCare.adult"


def free(broker, id="A"):
    status = broker.core.facilities.by_id.get(id)
    wards = status.facility.services if status else ()
    return {each.code: each.beds.available for each in wards if each.beds}


def left(broker):
    statuses = broker.core.facilities.by_id.values()
    return {each.id for each in statuses if each.marks.left_scope and each.overdue}


def burns(id, count=2):
    return hospital(id, ward("burnUnit", count, 10), updated=ago(minutes=5))


def safr_output(kind, second):
    output = {"name": "state", "format": "safr", "token": "region-token"}
    if kind == "collector":
        return {"collectors": [output | {"url": f"{second.http_url}/fhir", "every": "50ms"}]}
    return {"webhooks": [output | {"url": f"{second.http_url}/api/reports"}], "push": QUICK}


@pytest.fixture(params=["webhook", "collector"])
async def safr_chain(request, start):
    clients = [client(name, "publish", facilities=["A", "B"]) for name in ("region", "nurse")]
    second = await start(clients=clients)
    return await start(**safr_output(request.param, second)), second


async def test_safr_carries_a_retirement_and_a_reopening(safr_chain):
    first, second = safr_chain
    await publish(first, burns("A"), burns("B"))
    await until(lambda: free(second) and free(second, "B"))
    await first.http("DELETE", "/api/registry/A")
    await until(lambda: second.core.facilities.by_id["A"].marks.retired)
    assert (free(second), free(second, "B")) == ({}, {"burnUnit": 2})
    assert (await first.http("PUT", "/api/registry/A", json={"name": "Again"})).is_success
    await publish(first, hospital("A", ward("burnUnit", 3, 10)))
    await until(lambda: free(second) == {"burnUnit": 3})


async def test_safr_withdraws_a_count_that_has_gone_but_not_another_senders(safr_chain):
    first, second = safr_chain
    await publish(first, hospital("A", ward("burnUnit", 2), ward(ICU, 4), updated=ago(minutes=5)))
    await until(lambda: free(second) == {"burnUnit": 2, ICU: 4})
    own = {"services": [{"code": "intensiveCare.neonatal", "beds": {"available": 1}}]}
    own["last_update"] = ago(minutes=4)
    assert (
        await second.http("PATCH", "/api/facilities/A", headers=bearer("nurse"), json=own)
    ).is_success
    await publish(first, hospital("A", ward(ICU, 4), updated=ago(minutes=3)))
    await until(lambda: free(second) == {ICU: 4, "intensiveCare.neonatal": 1})
    await publish(first, hospital("A", ed="normal"))
    await until(lambda: free(second) == {"intensiveCare.neonatal": 1})


async def test_safr_carries_a_restriction_its_end_and_a_mark(safr_chain):
    first, second = safr_chain
    await publish(first, burns("A"))
    await until(lambda: free(second))
    closure = {"what": "facility", "reason": "Fire", "for": "1h"}
    await first.http("POST", "/api/facilities/A/restrictions", json=closure)
    await until(lambda: free(second) == {"burnUnit": 0})
    first.clock.advance(3700)
    await until(lambda: free(second) == {"burnUnit": 2})
    unreadable = hospital("A", ward("burnUnit", "many"))
    await first.http("POST", "/api/reports", content=f"<HAVE>{unreadable}</HAVE>")
    await until(lambda: second.core.facilities.by_id["A"].marks.refused)


async def test_a_collector_that_refuses_a_batch_for_one_facility_gets_the_rest(start):
    async with Receiver() as collector:
        collector.status = lambda body: 422 if b"Hospital BAD" in body else 200
        broker = await start()
        await publish(broker, *map(burns, ("A", "BAD", "C", "D")))
        await broker.restart(collectors=[{"name": "state", "url": collector.url, "every": "1h"}])
        taken = (await collector.next()).body + (await collector.next()).body
        assert all(f"Hospital {id}".encode() in taken for id in "ACD")
        assert broker.core.leased_tasks.health["state"].last_error.startswith("facility BAD: ")


@pytest.mark.parametrize("path", ["", "/api/have", "/fhir/Group?_count=1", "/fhir/MeasureReport"])
async def test_what_a_snapshot_no_longer_has_has_left_the_scope(start, path):
    def bounded(*ids):
        return [client("state", "subscribe", application="STATE", facilities=list(ids)), *hospitals]

    hospitals = [client("all", "publish")]
    first = await start(clients=bounded("A", "B", "C"), push={"max_message": "4KiB"})
    report = f"<HAVE>{''.join(map(burns, 'ABC'))}</HAVE>"
    assert (
        await first.http("POST", "/api/reports", headers=bearer("all"), content=report)
    ).is_success
    feed = {"type": "upstream", "url": first.broker.mllp_url, "resubscribe_after": "100ms"}
    feed["application"] = "STATE"
    if path:
        feed = {"type": "http" if "api" in path else "fhir", "url": first.http_url + path}
        feed |= {"every": "50ms", "token": "state-token"}
    second = await start(feeds=[feed | {"name": "up", "id_prefix": "UP-"}], push=QUICK)
    await publish(second, burns("OURS"))
    await until(lambda: all(free(second, f"UP-{id}") for id in "ABC"))
    assert left(second) == set()
    for ids, gone in (("AC", {"UP-B"}), ("ABC", set()), ("X", {"UP-A", "UP-B", "UP-C"})):
        first.reload(clients=bounded(*ids))
        await until(lambda gone=gone: left(second) == gone)
