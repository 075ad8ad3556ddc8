"""Stored logins, and the routes behind the hospital's form."""

import asyncio

import pytest
import tomlkit

from broker.core import logins
from broker.errors import Unavailable
from broker.web.auth import attempts
from tests.support.harness import bearer, client
from tests.support.hospitals import hospital, publish, ward
from tests.support.peers import until

NURSE = client("nurse", "publish", facilities=["MINE"])
WALL, OPS = client("wall", "subscribe", "publish"), client("ops", "admin")
CLIENTS = [NURSE, WALL, OPS, client("his", "publish"), client("duty", "coordinate")]
BEDS = {"services": [{"code": "burnUnit", "beds": {"available": 7}}]}
# What release 811025a gave the client `wall`.
SEALED = "77616c6c.5eb52c1400decabfbf007f68fe2f6f6c.a2774e2514921c992384"


@pytest.fixture
async def broker(start):
    broker = await start(clients=CLIENTS)
    await publish(broker, hospital("MINE", ward("burnUnit", 1)), headers=bearer("nurse"))
    await publish(broker, hospital("OTHER"), headers=bearer("his"))
    return broker


async def log_in(broker, who, write=True):
    """The headers that the page would send."""
    response = await broker.http("POST", f"/board/session?write={write}", headers=bearer(who))
    assert response.status_code == 204, response.text
    headers = {"Cookie": response.headers["set-cookie"].partition(";")[0]}
    session = (await broker.http("GET", "/board/session", headers=headers)).json()
    return headers | {"X-CSRF-Token": session["csrf_token"]}


async def status(broker, headers, method="GET", path="/board/session", **options):
    return (await broker.http(method, path, headers=headers, **options)).status_code


async def update(broker, headers, query=""):
    return await status(broker, headers, "PATCH", f"/api/facilities/MINE{query}", json=BEDS)


async def test_a_login_writes_only_with_its_own_csrf_token(broker):
    nurse, other = await log_in(broker, "nurse"), await log_in(broker, "nurse")
    assert await update(broker, {"Cookie": nurse["Cookie"]}) == 403
    assert await update(broker, other | {"Cookie": nurse["Cookie"]}) == 403
    assert await update(broker, nurse | {"Sec-Fetch-Site": "cross-site"}) == 403
    assert await update(broker, nurse) == 200


async def test_a_screen_only_reads_and_outlasts_a_shift(broker):
    screen, person = await log_in(broker, "duty", write=False), await log_in(broker, "duty")
    assert (await update(broker, screen), await update(broker, person)) == (401, 200)
    admin = await log_in(broker, "ops", write=False)
    assert await status(broker, admin, "DELETE", "/api/logins/any") == 401
    broker.clock.advance(logins.SHIFT.total_seconds())
    assert await status(broker, person) == 401
    assert await status(broker, screen, path="/api/facilities") == 200
    broker.clock.advance(logins.YEAR.total_seconds())
    assert await status(broker, screen) == 401


async def test_a_login_begins_and_ends_on_every_node(start, postgres):
    settings = {"db": postgres.new_database(), "clients": CLIENTS}
    one, two = await start(**settings), await start(**settings)
    leaving, ended = await log_in(one, "nurse"), await log_in(one, "wall")
    assert (await status(two, leaving), await status(two, ended)) == (200, 200)
    await status(two, leaving, "DELETE")
    (listed,) = await two.get("/api/logins", "ops")
    assert listed["client"] == "wall" and ended["Cookie"].partition("=")[2] not in str(listed)
    assert await status(two, bearer("ops"), "DELETE", f"/api/logins/{listed['id']}") == 204
    await until(lambda: not one.core.logins.current())
    assert (await status(one, leaving), await status(one, ended)) == (401, 401)


async def test_a_kill_ends_no_login_and_revives_none(spawn, tmp_path):
    config = tmp_path / "broker.toml"
    config.write_text(tomlkit.dumps({"db": str(tmp_path / "broker.db"), "clients": CLIENTS}))
    broker = await spawn("serve", "--config", config)
    await publish(broker, hospital("MINE"), headers=bearer("nurse"))
    ended = await log_in(broker, "wall")
    (listed,) = await broker.get("/api/logins", "ops")
    left, nurse = await log_in(broker, "nurse"), await log_in(broker, "nurse")
    screen = await log_in(broker, "wall", write=False)
    assert await status(broker, bearer("ops"), "DELETE", f"/api/logins/{listed['id']}") == 204
    assert await status(broker, left, "DELETE") == 204

    await broker.stop(kill=True)
    await broker.start()
    answers = [await status(broker, each) for each in (nurse, screen, left, ended)]
    assert answers == [200, 200, 401, 401]
    assert await update(broker, nurse) == 200  # Its CSRF token holds too.


async def test_putting_a_client_back_revives_no_login(broker):
    nurse = await log_in(broker, "nurse")
    broker.reload(clients=[OPS])
    await broker.core.logins.end_revoked()
    broker.reload(clients=CLIENTS)
    assert await status(broker, nurse) == 401


async def test_one_login_too_many_ends_the_oldest_of_its_kind(broker, monkeypatch):
    monkeypatch.setattr(logins, "MAX_LOGINS", 2)
    made = [await log_in(broker, "wall", write) for write in (False, True, True, True)]
    assert [await status(broker, each) for each in made] == [200, 401, 200, 200]


async def test_a_released_cookie_reads_until_it_is_ended(broker):
    screen = {"Cookie": f"have-live={SEALED}"}
    assert await status(broker, screen, path="/api/facilities") == 200
    assert (await status(broker, screen), await update(broker, screen)) == (200, 401)
    (listed,) = await broker.get("/api/logins", "ops")
    await status(broker, bearer("ops"), "DELETE", f"/api/logins/{listed['id']}")
    await broker.restart()
    for spelling in (SEALED, SEALED.upper()):
        assert await status(broker, {"Cookie": f"have-live={spelling}"}) == 401


async def test_people_can_read_and_log_in_to_read_while_the_store_fails(broker, monkeypatch):
    async def fail(*_):
        raise Unavailable("the disk is full")

    before = await log_in(broker, "wall")
    monkeypatch.setattr(broker.core.store, "commit", fail)
    during = await log_in(broker, "wall")
    for headers in (before, during):
        assert await status(broker, headers, path="/api/facilities") == 200
    assert await update(broker, during) == 401


async def test_failed_logins_are_slowed_and_lock_nobody_out(broker, monkeypatch):
    monkeypatch.setattr(attempts, "PAUSE", 0.01)
    guess = bearer("guess")
    answers = [await status(broker, guess, "POST") for _ in range(12)]
    assert answers == [401] * 10 + [429] * 2
    await log_in(broker, "nurse")
    broker.clock.advance(attempts.FORGIVEN_AFTER)
    assert await status(broker, guess, "POST") == 401


async def test_tries_beyond_the_queue_are_refused_unseen(broker):
    limit = attempts.LoginAttempts(broker.clock)
    for _ in range(attempts.MAX_FAILURES):
        limit.note_failure("192.0.2.1")
    waiting = [asyncio.create_task(limit.wait_turn("192.0.2.1")) for _ in range(6)]
    with pytest.raises(Exception, match="429"):
        await waiting[-1]
    await limit.wait_turn("192.0.2.2")
    assert not any(task.done() for task in waiting[:-1])
    for task in waiting:
        task.cancel()


@pytest.mark.parametrize(
    ("who", "own"), [("nurse", ["MINE"]), ("his", ["OTHER"]), ("duty", ["MINE", "OTHER"])]
)
async def test_a_client_sees_only_what_it_may_update(broker, who, own):
    headers = await log_in(broker, who)
    listed = (await broker.http("GET", "/api/updatable", headers=headers)).json()
    assert [each["id"] for each in listed["facilities"]] == own
    for id in ("MINE", "OTHER"):
        found = await status(broker, headers, path=f"/api/updatable/{id}")
        assert found == (200 if id in own else 404)
    assert await status(broker, headers, path="/api/facilities") == (200 if who == "duty" else 403)


async def test_an_update_for_an_older_revision_changes_nothing(broker):
    seen = (await broker.get("/api/updatable/MINE", "nurse"))["revision"]
    await publish(broker, hospital("MINE", ward("burnUnit", 2)), headers=bearer("nurse"))
    assert await update(broker, bearer("nurse"), f"?if_revision={seen}") == 409
    now = await broker.get("/api/updatable/MINE", "nurse")
    assert now["stated"]["services"][0]["beds"] == {"available": 2}
    assert await update(broker, bearer("nurse"), f"?if_revision={now['revision']}") == 200
