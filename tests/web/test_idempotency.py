"""A write that is sent again with its key is made once."""

import asyncio
import json
import zlib

from broker.core.access import token_hash
from broker.core.commit import write_keys
from broker.core.commit.store import LogFilter
from broker.errors import Unavailable
from broker.web.idempotency import _storable
from tests.support.harness import bearer, client

CLIENTS = [client(name, "publish", "coordinate", "subscribe") for name in ("duty", "deputy")]
DIVERT = "/api/facilities/A/restrictions"
DIVERSION = {"what": "ed", "reason": "Full", "for": "1h"}


def post(broker, path, body, key, who="duty", method="POST"):
    return broker.http(method, path, json=body, headers=bearer(who) | {"Idempotency-Key": key})


async def with_request(broker):
    await post(broker, "/api/facilities/A", {"name": "Alder"}, "made", method="PATCH")
    opened = await post(broker, "/api/requests", {"title": "Crash", "facilities": "A"}, "opened")
    return f"/api/requests/{opened.json()['id']}"


def add(broker, path, key, count=1, who="duty"):
    return post(broker, f"{path}/sent", {"facility": "A", "add": {"red": count}}, key, who)


async def sent(broker, path):
    return (await broker.get(path, "duty"))["facilities"][0]["sent"]["red"]


async def test_a_repeat_gets_the_first_answer_for_a_day(start, db):
    broker = await start(db=db, clients=CLIENTS)
    path = await with_request(broker)
    first = await post(broker, DIVERT, DIVERSION, "k")
    await broker.restart()
    again = await post(broker, DIVERT, DIVERSION, '"k"')
    assert (again.status_code, again.json()) == (201, first.json())
    assert again.headers["Idempotent-Replayed"] == "true"
    assert (await broker.get("/api/restrictions", "duty"))["total"] == 1

    for other in (post(broker, DIVERT, DIVERSION | {"for": "2h"}, "k"), add(broker, path, "k")):
        assert (await other).status_code == 422
    assert (await add(broker, path, "k", who="deputy")).status_code == 200  # Its keys are its own.
    assert (await add(broker, path, "x" * 256)).status_code == 400
    assert (await add(broker, path, "free", -2)).status_code == 400  # Refused, so not used up.
    assert (await add(broker, path, "free", 2)).status_code == 200
    assert await sent(broker, path) == 3

    keys = broker.core.write_keys
    broker.clock.advance(86_000)
    await broker.core.prune()
    assert (await add(broker, path, "free", 2)).status_code == 200
    assert await sent(broker, path) == 3
    broker.clock.advance(500)
    await broker.core.prune()
    await broker.core.forget_old()
    assert not keys._keys.by_id and not await keys._answers.find(LogFilter())
    await add(broker, path, "free", 2)
    assert await sent(broker, path) == 5


async def test_two_people_on_two_nodes_lose_no_tap_and_double_none(start, postgres):
    db = postgres.new_database()
    nodes = [await start(db=db, clients=CLIENTS) for _ in range(2)]
    path = await with_request(nodes[0])
    taps = [(who, f"tap {n}") for who in ("duty", "deputy") for n in range(4)]
    answers = await asyncio.gather(
        *(add(node, path, key, who=who) for who, key in taps for node in nodes)
    )
    assert {answer.status_code for answer in answers} == {200}
    assert [a.json() for a in answers[::2]] == [a.json() for a in answers[1::2]]
    assert await sent(nodes[1], path) == 8


async def test_a_write_whose_answer_was_never_stored_is_not_made_again(start, monkeypatch):
    broker = await start(clients=CLIENTS)
    path = await with_request(broker)
    commit, commits = broker.core.store.commit, []

    async def die_after_one(*arguments):
        if commits:
            raise Unavailable("killed")
        commits.append(await commit(*arguments))

    monkeypatch.setattr(broker.core.store, "commit", die_after_one)
    assert (await add(broker, path, "k")).status_code == 200
    assert (await add(broker, path, "lost")).status_code == 503
    await broker.restart()
    broker.clock.advance(5)
    again = await add(broker, path, "k")
    assert (again.status_code, again.headers["Idempotent-Replayed"]) == (409, "true")
    assert (await add(broker, path, "lost")).status_code == 200
    assert await sent(broker, path) == 2

    monkeypatch.setattr(write_keys, "MAX_KEYS", 4)
    for key in ("new", "lost", "k"):
        await add(broker, path, key)
    assert await sent(broker, path) == 3
    assert len(broker.core.write_keys._keys.by_id) == 4


async def test_a_key_outlives_a_kill_and_a_secret_is_not_replayed(spawn, tmp_path):
    digest = token_hash("duty-token")
    (config := tmp_path / "broker.toml").write_text(
        f'[[clients]]\nname = "duty"\nroles = ["admin"]\ntoken_sha256 = "{digest}"'
    )
    broker = await spawn("serve", "--config", config, "--db", tmp_path / "store.db")
    bounds = {"name": "engine", "roles": ["publish"], "facilities": ["A"]}
    writes = {
        "token": ("/api/clients", bounds),
        "invite": ("/api/users", bounds | {"email": "nurse@example.org"}),
    }
    first = {name: (await post(broker, *write, name)).json() for name, write in writes.items()}
    await broker.stop(kill=True)
    await broker.start()
    for name, write in writes.items():
        again = await post(broker, *write, name)
        assert first[name].pop(name)
        assert (again.status_code, again.json()) == (201, first[name])


def test_a_stored_answer_has_no_secret_and_quotes_no_cell():
    def stored(media_type, body):
        start = {"status": 201, "headers": [(b"content-type", media_type), (b"set-cookie", b"s")]}
        return _storable([start, {"body": body}])

    given = {"token": "s", "users": [{"id": "1", "invite": "s"}], "error": "not a count: 'Jo'"}
    answer = stored(b"application/json", json.dumps(given).encode())
    kept = {"users": [{"id": "1"}], "error": "not a count: (not kept)"}
    assert json.loads(zlib.decompress(answer.body)) == kept
    assert list(answer.headers) == ["content-type"]
    assert stored(b"text/csv", b"invite\ns") is None
