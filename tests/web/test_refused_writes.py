"""A write that is refused for its token or role is listed for the admin."""

import pytest

from broker.web.auth import refused_writes
from tests.support.harness import bearer, client
from tests.support.samples import report

CLIENTS = [
    client("admin", "admin"),
    client("county", "admin", facilities=["A*"]),
    client("ems", "subscribe"),
]


@pytest.fixture
async def broker(start):
    return await start(clients=CLIENTS)


async def listed(broker):
    found = await broker.get("/api/messages?limit=1000", "admin")
    return [(each["client"], each["type"], each["reason"]) for each in reversed(found)]


def logged(caplog):
    return [record.details for record in caplog.records if record.msg == "http.refused"]


async def test_each_is_in_the_record_and_the_log_without_its_token(broker, caplog):
    unknown, no_role = "the token is not known", "client ems does not have the publish role"
    bounded = "this covers every facility, and county may not see all"
    expected = [
        ("", "POST /api/reports", unknown),
        ("ems", "POST /api/reports", no_role),
        ("ems", "POST /fhir", no_role),
        ("", "PATCH /api/facilities/A", unknown),
        ("", "PUT /api/registry/A", unknown),
        ("county", "DELETE /api/logins/1", bounded),
    ]
    for who, route, _ in expected:
        await broker.http(*route.split(), content=report(), headers=bearer(who or "mistyped"))
    for read in ("GET /api/facilities", "POST /fhir/Group/_search"):
        assert (await broker.http(*read.split(), headers=bearer("mistyped"))).status_code == 401
    assert await listed(broker) == expected
    assert [(each["client"], each["route"], each["reason"]) for each in logged(caplog)] == expected
    assert "-token" not in str([logged(caplog), await broker.get("/api/messages/1", "admin")])


async def test_a_flood_is_bounded_and_hides_no_other_sender(broker, caplog, monkeypatch):
    monkeypatch.setattr(refused_writes, "MAX_PER_SENDER", 2)
    monkeypatch.setattr(refused_writes, "MAX_IN_ALL", 3)
    for who in ("mistyped", "mistyped", "mistyped", "ems", "admin"):
        await broker.http("POST", "/api/reports", headers=bearer(who))
    found = await listed(broker)
    assert [who for who, *_ in found] == ["", "", "ems"]
    assert ["not listed" in reason for *_, reason in found] == [False, True, True]
    assert broker.core.record.counts["in", "refused"] == 5
    broker.clock.advance(refused_writes.PERIOD)
    await broker.http("POST", "/api/reports", headers=bearer("mistyped"))
    assert len(await listed(broker)) == len(logged(caplog)) == 4
