"""What an admin does to keep a region: rename, merge, move the registry, and find out why."""

import json

from broker.formats.table.staff import JOBS
from tests.support.harness import bearer, client, run
from tests.support.peers import until
from tests.support.people import OPS, REGIONS, api, holding, join, register, sign_in, user
from tests.support.samples import facility, qsb, report

DIVERSION = {"what": "ed", "reason": "Full"}


async def command(broker, *words, status=0):
    code, out, err = await run(*words, "--broker", broker.http_url, "--token", "ops-token")
    assert code == status, err
    return out + err


async def publish(broker, who, id, beds=1, expected=200):
    await api(broker, who, "POST /api/reports", expected, content=report(facility(id, beds)))


def free_beds(broker, id):
    return broker.core.facilities.by_id[id].facility.services[0].beds.available


async def test_a_new_name_wins_over_reports_everywhere(start):
    broker = await start(clients=[OPS, client("his", "publish", facilities=["A", "B"])])
    await register(broker)
    await publish(broker, "his", "A")
    await api(broker, "his", "PATCH /api/facilities/B", json={"status": {"is_ok": True}})
    assert "Hospital B" in await api(broker, "ops", "GET /api/facilities/B/history?format=csv")
    ems = await broker.connect()
    await ems.ask(qsb(filters="A", app="ops"))

    assert "not registered" in await command(broker, "registry", "rename", "Z", "Z", status=1)
    await command(broker, "registry", "rename", "A", "Seaside")
    assert "Seaside" in str(vars(await ems.receive()))
    await publish(broker, "his", "A", 2)
    for path in ("facilities/A", "have", "facilities/A/history?format=csv", "events?name=SEAS"):
        assert "Seaside" in str(await api(broker, "ops", f"GET /api/{path}")), path
    await command(broker, "registry", "rename", "A", "Seaside", "--reports-win")
    assert "Seaside" not in str(await api(broker, "ops", "GET /api/facilities/A"))


async def test_a_merge_keeps_old_tokens_people_and_feeds_working(start, db, tmp_path):
    feed = {"name": "drop", "type": "folder", "path": str(tmp_path / "in"), "settle": 0.02}
    clients = [OPS, *(client(id.lower(), "publish", facilities=[id]) for id in "AC")]
    broker = await start(db=db, clients=clients, feeds=[feed | {"facilities": ["A"]}])
    await register(broker)
    await api(broker, "ops", "POST /api/registry", json=[{"id": "A", "aliases": ["npi"]}])
    _, nurse = await join(broker, "nurse", "publish", facilities=["A"])
    await publish(broker, "a", "A", 9)
    await publish(broker, "c", "C", 1)

    made = await api(broker, nurse, "POST /api/facilities/A/restrictions", 201, json=DIVERSION)
    revision = broker.core.committer.revision
    for into, status in (("C", 409), ("A", 400), ("Z", 404)):
        await api(broker, "ops", "POST /api/registry/A/merge", status, json={"into": into})
    assert broker.core.committer.revision == revision
    await broker.http("DELETE", f"/api/facilities/A/restrictions/{made['id']}", headers=nurse)

    commits = []
    broker.core.committer.listen(lambda changes: commits.append(set(changes.facilities)))
    for _ in range(2):
        entry = await api(broker, "ops", "POST /api/registry/A/merge", json={"into": "C"})
    assert (entry["aliases"], entry["regions"]) == (["A", "npi"], ["Inland"])
    assert (list(filter(None, commits)), free_beds(broker, "C")) == ([{"A", "C"}], 1)
    await broker.restart()
    await publish(broker, "a", "npi", 2)
    assert free_beds(broker, "C") == 2
    (tmp_path / "in/report.xml").write_bytes(report(facility("A", 3)))
    await until(lambda: free_beds(broker, "C") == 3)
    await api(broker, "ops", "POST /api/registry/C/merge", json={"into": "B"})
    made = await api(broker, nurse, "POST /api/facilities/A/restrictions", 201, json=DIVERSION)
    assert made["facility"] == "B"
    events = (await api(broker, "ops", "GET /api/events?facility=A&kind=registry"))["events"]
    assert "Merged into Hospital C" in [event["text"] for event in events]


async def test_a_listed_registry_imports_again_and_undoes_no_retirement(start, tmp_path):
    first, second = await start(clients=[OPS]), await start(clients=[OPS])
    await register(first)
    await command(first, "registry", "add", "D", "Dunes", "--region", "Coast")
    await command(first, "registry", "merge", "A", "B")
    (saved := tmp_path / "list.json").write_text(
        await command(first, "registry", "list", "--format", "json"), "utf-16"
    )
    assert "4 added" in await command(second, "registry", "import", str(saved))
    assert await second.get("/api/registry", "ops") == json.loads(saved.read_text("utf-16"))
    await api(second, "ops", "DELETE /api/registry/C", 204)
    again = await api(second, "ops", "POST /api/registry/import", content=saved.read_bytes())
    assert (again["unchanged"], again["warnings"]) == (
        4,
        ["C is in the file, but is still retired"],
    )
    table = "id,name,latitude,longitude\nE,East,1,2\nF,Far,200,2"
    refusal = await api(second, "ops", "POST /api/registry/import", 400, content=table)
    assert "line 3" in refusal["error"] and "E" not in second.core.registry.by_id


async def test_a_bounded_admin_cannot_widen_its_bounds(start):
    coast = client("coast", "admin", regions=["Coast"], sees="region")
    broker = await start(clients=[OPS, coast])
    await register(broker, REGIONS | {"OLD": ["Coast"]})
    await api(broker, "ops", "DELETE /api/registry/OLD", 204)
    await api(broker, "ops", "POST /api/registry", json=[{"id": "C", "aliases": ["OLD"]}])
    before = broker.core.access.principals["coast"]
    for entry in (
        {"id": "C", "regions": ["Coast"]},
        {"id": "NEW", "regions": ["Coast"]},
        {"id": "A", "regions": ["Coast", "Inland"]},
        {"id": "A", "aliases": ["NEW"]},
        {"id": "OLD", "merged": True},
    ):
        for route in ("POST /api/registry", "POST /api/registry/import"):
            await api(broker, "coast", route, 403, json=[entry])
    for old, new, status in (("A", "C", 404), ("C", "A", 404), ("OLD", "A", 409)):
        await api(broker, "coast", f"POST /api/registry/{old}/merge", status, json={"into": new})
    assert broker.core.access.principals["coast"] == before


async def test_a_hospitals_page_events_and_messages_say_who_did_what(start, db):
    relay, local = client("relay", "publish"), client("local", "admin", facilities=["A"])
    broker = await start(db=db, clients=[OPS, relay, local])
    await register(broker)
    system = {"name": "his", "roles": ["publish"], "facilities": ["A"]}
    token = (await api(broker, "ops", "POST /api/clients", 201, json=system))["token"]
    _, nurse = await join(broker, "nurse", "publish", facilities=["A"])
    await api(broker, "ops", "POST /api/users", 201, json=user("new", "publish", facilities=["A"]))
    await publish(broker, holding(token), "A")
    await publish(broker, "relay", "B")
    await api(broker, nurse, "POST /api/facilities/A/restrictions", 201, json=DIVERSION)
    await api(broker, "ops", "POST /api/clients/his/token")
    await publish(broker, holding(token), "A", expected=401)
    await sign_in(broker, "nurse", "not her password")
    await sign_in(broker, "nobody")

    async def senders(id, who="ops"):
        page = await api(broker, who, f"GET /board/hospital?id={id}")
        return {each["name"].partition("@")[0]: each for each in page["senders"]}

    found = await senders("A")
    assert set(found) == {"nurse", "new", "his", "local"}
    assert found["his"]["last_message"]["type"] == "POST /api/reports"
    assert found["his"]["last_refusal"]["reason"] == "the token is not known"
    assert found["nurse"]["last_refusal"]["reason"] == "the password is wrong"
    assert found["nurse"]["last_event"]["kind"] in ("restriction", "ed")
    assert (found["new"]["state"], found["new"]["last_refusal"]) == ("invited", None)
    assert [(name, each["is_own"]) for name, each in (await senders("B")).items()] == [
        ("relay", False)
    ]
    assert (await senders("A", "local"))["his"]["last_refusal"] is None

    for id, clients in (("A", {"his", "nurse@example.org"}), ("B", {"relay"}), ("C", set())):
        listed = await api(broker, "ops", f"GET /api/messages?facility={id}")
        assert {each["client"] for each in listed} == clients
    assert await api(broker, "local", "GET /api/messages?facility=A") == []

    async def events(**filters):
        page = await api(broker, "ops", "GET /api/events", params=filters)
        return {(each["facility"], each.get("person", each["who"])) for each in page["events"]}

    assert await events(who="NURSE", name="a") == {("A", "Nurse")}
    assert await events(name="hospital c") == {("C", "ops")}
    assert await events(name="nowhere") == await events(until="2001-01-01T00:00:00Z") == set()
    today = f"{broker.clock.now().astimezone():%F}"
    printed = await command(broker, "events", "--who", "nurse", "--since", today, "--until", today)
    assert "Nurse" in printed and "relay" not in printed


async def test_a_staff_list_is_previewed_with_jobs_for_roles(start):
    broker = await start(clients=[OPS])
    await register(broker)
    await api(broker, "ops", "POST /api/users", 201, json=user("old", "subscribe"))
    staff = """name,email,role,hospital
One,one@example.org,Nurse,Hospital A
Two,two,Nurse,A
Old,old@example.org,Hospital lead,Hospitle B"""
    one, two, old = await api(broker, "ops", "POST /api/users/preview", content=staff)
    assert (one["roles"], one["facilities"], one["fault"]) == ([*JOBS["nurse"]], ["A"], "")
    assert (two["row"], two["fault"][:6]) == (3, "email:")
    assert old["exists"] and "Hospitle B" in old["warnings"][0]
    assert len(await api(broker, "ops", "GET /api/users")) == 1


async def test_a_failing_feed_is_retried_whichever_node_is_asked(start, postgres):
    source = await start()
    feed = {"name": "state", "type": "http", "url": f"{source.http_url}/api/have", "every": "1h"}
    settings = {"db": postgres.new_database(), "clients": [OPS], "feeds": [feed]}
    running = await start(**settings)
    health = running.core.leased_tasks.health["state"]
    await until(lambda: health.state == "failing")
    other = await start(**settings)
    await source.http("POST", "/api/reports", content=report(facility("A")), headers=bearer("any"))
    await api(other, "ops", "POST /api/feeds/none/retry", 404)
    await api(other, "ops", "POST /api/feeds/state/retry", 204)
    await until(lambda: health.state == "ok")
