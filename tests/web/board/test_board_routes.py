"""The board's login, event stream and files, without a browser."""

import json
import re
import ssl
import time
from contextlib import asynccontextmanager
from datetime import datetime

import httpx
import pytest
import trustme

from broker.core.access import token_hash
from broker.errors import ConfigError
from broker.web.board import events
from tests.support.harness import bearer, client
from tests.support.hospitals import hospital, publish, ward
from tests.support.peers import PATIENCE, until
from tests.support.samples import report

HIS, WALL = client("his", "publish"), client("wall", "subscribe", "publish", facilities=["MINE"])


@pytest.fixture
async def broker(start, monkeypatch):
    monkeypatch.setattr(events, "HEARTBEAT", 0.01)
    return await start(clients=[HIS, WALL, client("ops", "admin")])


async def log_in(broker, who="wall"):
    response = await broker.http("POST", "/board/session", headers=bearer(who))
    return response.headers["set-cookie"]


async def status(broker, cookie, method="GET", path="/api/facilities", **options):
    headers = {"Cookie": cookie.partition(";")[0], **options.pop("headers", {})}
    return (await broker.http(method, path, headers=headers, **options)).status_code


@asynccontextmanager
async def stream(broker, who="wall"):
    async with (
        httpx.AsyncClient(verify=False, trust_env=False, timeout=PATIENCE) as http,
        http.stream("GET", broker.http_url + events.PATH, headers=bearer(who)) as response,
    ):
        assert response.status_code == 200
        yield (json.loads(line[5:]) async for line in response.aiter_lines() if line)


async def after(pulses):
    """The first event that was made after now."""
    now = time.time()
    async for pulse in pulses:
        if datetime.fromisoformat(pulse["now"]).timestamp() > now:
            return pulse
    return None


async def test_a_login_holds_across_a_restart_until_its_token_changes(broker):
    cookie = await log_in(broker)
    assert "HttpOnly" in cookie and "SameSite=strict" in cookie and "Secure" not in cookie
    assert "wall-token" not in cookie and b"wall-token".hex() not in cookie
    await broker.restart()
    assert await status(broker, cookie) == 200
    broker.reload(clients=[WALL | {"token_sha256": token_hash("new")}])
    assert await status(broker, cookie) == 401
    broker.reload(clients=[HIS])
    assert await status(broker, cookie) == 401


async def test_a_login_gives_no_more_than_the_board_needs(broker):
    cookie = await log_in(broker)
    assert await status(broker, cookie, path="/api/messages") == 403
    posted = await status(broker, cookie, "POST", "/api/reports", content=report(hospital("MINE")))
    assert posted == 401
    assert await status(broker, cookie, headers={"Sec-Fetch-Site": "same-site"}) == 403
    for forged in ("x", "..", "ff.ff.ff", cookie[11:]):
        assert await status(broker, f"have-live={forged}") == 401
    for method, path in (("POST", "session"), ("GET", "session"), ("GET", "events")):
        for who, expected in (("his", 403), ("stranger", 401)):
            response = await broker.http(method, f"/board/{path}", headers=bearer(who))
            assert response.status_code == expected


async def test_the_cookie_is_secure_under_tls(start, tmp_path):
    authority, pem = trustme.CA(), tmp_path / "broker.pem"
    authority.issue_cert("127.0.0.1").private_key_and_cert_chain_pem.write_to_path(pem)
    broker = await start(clients=[WALL], tls={"cert": str(pem), "key": str(pem)})
    broker.verify = ssl.create_default_context(cadata=authority.cert_pem.bytes().decode())
    assert "Secure" in await log_in(broker)


async def test_a_stream_tells_only_of_changes_that_the_client_may_see(broker):
    async with stream(broker) as wall, stream(broker, "ops") as ops:
        await anext(wall), await anext(ops)
        await publish(broker, hospital("HIDDEN"), headers=bearer("his"))
        assert (await after(wall))["changes"] == 0
        await publish(broker, hospital("MINE"), headers=bearer("his"))
        assert [(await after(each))["changes"] for each in (wall, ops)] == [1, 0]
    await until(lambda: not broker.core.facilities._watchers)


@pytest.mark.parametrize("clients", [[HIS], [HIS, WALL | {"facilities": ["OTHER"]}]])
async def test_a_stream_ends_when_a_reload_removes_or_narrows_its_client(broker, clients):
    async with stream(broker) as pulses:
        await anext(pulses)
        broker.reload(clients=[HIS, WALL])
        assert await after(pulses)
        broker.reload(clients=clients)
        await publish(broker, hospital("MINE"), headers=bearer("his"))
        assert not any([pulse["changes"] async for pulse in pulses])


async def test_changes_are_not_queued_for_a_reader(broker, monkeypatch):
    monkeypatch.setattr(events, "_PAUSE", 1.0)
    async with stream(broker) as pulses:
        await anext(pulses)
        for beds in range(20):
            await publish(broker, hospital("MINE", ward("burnUnit", beds)), headers=bearer("his"))
        assert 0 < (await after(pulses))["changes"] < 20


async def test_an_open_stream_does_not_hold_up_shutdown(broker):
    async with stream(broker) as pulses:
        await anext(pulses)
        await broker.stop()  # Had it waited for the stream, uvicorn would log an error.
        assert not broker.core.facilities._watchers


async def test_the_map_sends_its_sites_only_when_they_change(start):
    broker = await start()
    await publish(broker, hospital("A"), hospital("B", ed="", ok=False), hospital("C", north=None))
    first = await broker.get("/board/map")
    assert ([site[0] for site in first["sites"]], first["marks"]) == (["A", "B"], "nc")
    await publish(broker, hospital("A", ed="advisory"))
    second = await broker.get(f"/board/map?id=A&known={first['tag']}")
    assert (second["sites"], second["marks"]) == (None, "a-")
    await publish(broker, hospital("A", north=1))
    assert (await broker.get(f"/board/map?known={first['tag']}"))["sites"][0][2] == [37, -121]


async def test_a_colour_makes_a_mark_on_the_map_worse_and_never_better(start):
    broker = await start()
    await publish(broker, *map(hospital, "ABCD"))
    for id, department in {
        "A": {"traffic": {"status": "normal", "colour": "red"}},
        "B": {"status": {"is_ok": True, "colour": "yellow"}},
        "C": {"traffic": {"status": "closed", "colour": "yellow"}},
        "D": {"traffic": {"status": "advisory", "colour": "green"}},
    }.items():
        update = {"emergency_department": department}
        assert (await broker.http("PATCH", f"/api/facilities/{id}", json=update)).status_code == 200
    assert (await broker.get("/board/map"))["marks"] == "aaca"


async def test_the_page_may_load_nothing_from_elsewhere_but_tiles(broker, start):
    policy = (await broker.http("GET", "/")).headers["content-security-policy"]
    assert set(re.findall(r" ([^ ;]+)(?=;|$)", policy)) == {"'self'", "'none'"}
    tiled = await start(board={"tiles": "https://{s}.tiles.example/{z}/{x}/{y}.png?key=SECRET"})
    policy = (await tiled.http("GET", "/")).headers["content-security-policy"]
    assert "img-src 'self' data: https://*.tiles.example;" in policy
    with pytest.raises(ConfigError, match=r"board\.tiles"):
        await start(board={"tiles": "https://a; script-src */{z}/{x}/{y}"})
    for name in ("..%2Fpages.py", "index.html", "nothing.js"):
        assert (await broker.http("GET", f"/board/static/{name}")).status_code == 404
