"""The drill copy: all that an exercise needs, and nothing that could reach the real world."""

import tomllib

import tomlkit

from broker.config.loading import load
from tests.support.harness import bearer, client, run
from tests.support.people import OPS, accept, api, holding, join, register, sign_in, user

POLICIES = [{"region": "Coast", "suspend_at": 2, "suspend_for": "4h"}]
# No broker is started with these, so nothing is called.
OUTBOUND = {
    "feeds": [{"name": "feed", "type": "http", "url": "http://127.0.0.1/outbound"}],
    "collectors": [{"name": "collector", "url": "http://127.0.0.1/outbound"}],
    "webhooks": [{"name": "hook", "url": "http://127.0.0.1/outbound", "token": "outbound"}],
    "alerts": [{"name": "duty", "to": ["json://127.0.0.1/outbound"]}],
    "mail": {"host": "127.0.0.1", "sender": "outbound@example.org"},
}


async def test_a_drill_gets_the_registry_policies_and_people_of_a_running_broker(
    start, db, tmp_path
):
    live = await start(db=db, clients=[OPS])
    await register(live)
    await join(live, "nurse", "publish", facilities=["A"])
    gone, _ = await join(live, "leaver", "subscribe", regions=["Coast"])
    await api(live, "ops", f"DELETE {gone}", 204)
    invited = await api(live, "ops", "POST /api/users", 201, json=user("new", "subscribe"))
    cad = {"name": "cad", "roles": ["subscribe"], "regions": ["Coast"]}
    token = (await api(live, "ops", "POST /api/clients", 201, json=cad))["token"]
    diversion = {"what": "ed", "reason": "Full"}
    await api(live, "ops", "POST /api/facilities/A/restrictions", 201, json=diversion)

    (tmp_path / "beds.csv").write_text("location,facility,service\nICU^1,A,intensiveCare\n")
    ems = client("ems", "subscribe", "publish", endpoint="mllp://127.0.0.1:1", beds="beds.csv")
    settings = {"db": db, "timezone": "Europe/Oslo", "clients": [OPS, ems], "policies": POLICIES}
    file, folder = tmp_path / "live.toml", tmp_path / "exercise"
    file.write_text(tomlkit.dumps(settings | OUTBOUND))
    status, out, error = await run("drill", str(folder), "--config", str(file))
    assert (status, error) == (0, "")
    assert "registered facilities: 3\npolicies: 1\npeople: 2\nsystems: 3\n" in out
    assert all(name in out for name in (*OUTBOUND, "the endpoint of ems"))

    text = (folder / "broker.toml").read_text()
    config = load(folder / "broker.toml", environ={})
    assert "outbound" not in text and "mllp://" not in text
    assert (config.mode, config.http_port, str(config.timezone)) == ("drill", 8576, "Europe/Oslo")
    assert {
        each.stat().st_mode & 0o077 for each in map(folder.joinpath, ("broker.toml", "drill.db"))
    } == {0}
    drill = await start(**tomllib.loads(text) | {"db": config.db, "mllp_port": 0, "http_port": 0})
    assert [each.suspend_at for each in drill.core.policies.in_use] == [2]
    assert [each["id"] for each in await drill.get("/api/registry", "ops")] == ["A", "B", "C"]
    assert (await api(drill, holding(token), "GET /api/facilities"))["facilities"] == []
    for name in ("restrictions", "episodes", "events"):
        assert (await api(drill, bearer("ops"), f"GET /api/{name}"))[name] == []
    assert (await sign_in(drill, "nurse")).status_code == 204
    assert (await sign_in(drill, "leaver")).is_client_error
    assert (await accept(drill, invited["invite"])).is_client_error


async def test_a_drill_that_cannot_be_made_leaves_nothing_and_overwrites_nothing(tmp_path):
    file, folder = tmp_path / "broker.toml", tmp_path / "exercise"
    file.write_text("")
    (tmp_path / "other.db").write_text("Not a database")
    for arguments, words in {
        (folder,): "there is no database at",
        (folder, "--db", tmp_path / "other.db"): "cannot read the live database",
        (folder, "--http-port", 8575): "two ports",
        (tmp_path,): "is never overwritten",
    }.items():
        status, _, error = await run("drill", "--config", str(file), *map(str, arguments))
        assert (status, words in error, folder.exists()) == (1, True, False), error
