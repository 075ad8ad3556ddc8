"""Clients that are made over HTTP, and bounds that follow the registry."""

from tests.support.beds import adt
from tests.support.harness import bearer, client
from tests.support.hospitals import hospital, publish, ward
from tests.support.peers import is_last_rtb
from tests.support.people import OPS, api, holding, register
from tests.support.samples import qsb

HIS = client("his", "publish")
MLLP = {"networks": ["127.0.0.1/32"]}


async def add(broker, name, *roles, by="ops", status=201, **settings):
    body = {"name": name, "roles": roles, **settings}
    return await api(broker, by, "POST /api/clients", status, json=body)


async def test_pushes_follow_the_regions_and_end_with_the_system_on_every_node(start, postgres):
    in_file = client("file", "subscribe", regions=["Inland"])
    settings = {"db": postgres.new_database(), "clients": [OPS, HIS, in_file]}
    one, two = await start(**settings), await start(**settings)
    await register(one)

    async def report(beds, ids="ABC"):
        wards = [hospital(id, ward("burnUnit", beds)) for id in ids]
        await publish(one, *wards, headers=bearer("his"))

    await report(1)
    made = await add(one, "ems", "subscribe", facilities=["A"], application="ems", **MLLP)
    await api(two, holding(made["token"]), "GET /api/facilities")
    ems, other = await two.connect(), await two.connect()
    assert (await ems.ask(qsb(app="ems"))).beds == {"A": 1}
    assert (await other.ask(qsb(app="file"))).beds == {"C": 1}
    await api(one, "ops", "PATCH /api/clients/ems", json={"sees": "region"})
    assert (await ems.receive()).beds == {"A": 1, "B": 1}
    await register(one, {"B": ["Inland"], "C": ["Coast"]})
    assert (await ems.receive()).beds == {"A": 1, "B": None, "C": 1}
    assert (await other.receive()).beds == {"B": 1, "C": None}
    await report(2, "B")
    assert (await other.receive()).beds == {"B": 2}
    assert await ems.is_quiet()

    await api(one, "ops", "DELETE /api/clients/ems", 204)
    assert is_last_rtb(await ems.receive(), "may no longer subscribe")
    assert await ems.is_closed()
    await api(two, holding(made["token"]), "GET /api/facilities", 401)
    assert await other.is_quiet()


async def test_a_hospital_is_taken_on_and_its_token_rotated_with_no_restart(start, db):
    broker = await start(db=db, clients=[OPS])
    first = (await add(broker, "ADT", "publish", facilities=["H"], **MLLP))["token"]
    beds = "location,facility,service\nICU^1^A,H,intensiveCare"
    mapping = 'id = "Code"\n[beds.burnUnit]\navailable = "Burn"'
    for part, content in (("beds", beds), ("mapping", mapping)):
        await api(broker, "ops", f"PUT /api/clients/ADT/{part}", 400, content="what = 1")
        shown = await api(broker, "ops", f"PUT /api/clients/ADT/{part}", content=content)
    assert (shown["beds"], shown["has_mapping"]) == (1, True)
    assert (await (await broker.connect()).ask(adt("A01", "ICU^1^A")))["MSA-1"] == "AA"
    await broker.restart()

    async def send(token, status=200):
        headers = holding(token) | {"Content-Type": "text/csv"}
        await api(broker, headers, "POST /api/reports", status, content="Code,Burn\nH,3")

    async def rotate(**body):
        return (await api(broker, "ops", "POST /api/clients/ADT/token", json=body))["token"]

    second = await rotate(overlap="1h")
    await send(first)
    await api(broker, holding(first), "POST /board/session?write=true", 401)
    services = broker.core.facilities.by_id["H"].facility.services
    assert {each.code: each.beds.available for each in services} == {
        "intensiveCare": 0,
        "burnUnit": 3,
    }
    broker.clock.advance(3600)
    await send(first, 401)
    third = await rotate(overlap="1h")
    await api(broker, "ops", "DELETE /api/clients/ADT/old-token", 204)
    await send(second, 401)
    fourth = await rotate()
    await send(third, 401)
    await send(fourth)
    assert (await api(broker, "ops", "GET /api/clients/ADT"))["last_used"]

    # Its record outlives it, and keeps the broker closed.
    await api(broker, "ops", "DELETE /api/clients/ADT", 204)
    broker.clock.advance(400 * 86400)
    await broker.core.prune()
    await broker.restart(clients=[])
    assert broker.core.systems.by_name["ADT"].removed
    await send(fourth, 401)


async def test_what_the_api_may_not_set_is_refused_by_name(start):
    broker = await start(clients=[OPS, client("county", "admin", facilities=["A*"])])
    for by, status, settings in (
        ("ops", 400, {"endpoint": "mllp://127.0.0.1:1"}),
        ("ops", 400, {"endpoint_ca": "ca.pem"}),
        ("ops", 400, {"beds": "beds.csv"}),
        ("ops", 400, {"mapping": "mapping.toml"}),
        ("ops", 400, {"token_sha256": "0" * 64}),
        ("ops", 400, {"certificate": "his.example"}),
        ("ops", 400, {"networks": ["nowhere"]}),
        ("ops", 400, {"application": "a\x00"}),
        ("ops", 400, {"facilities": "A"}),
        ("ops", 400, {"facilitys": ["A"]}),
        ("county", 403, MLLP),
        ("county", 403, {"application": "HIS"}),
        ("county", 403, {"sees": "region"}),
    ):
        refusal = await add(broker, "new", "subscribe", by=by, status=status, **settings)
        assert next(iter(settings)) in refusal["error"]
    await add(broker, "OPS", "subscribe", status=409)
    await add(broker, "a@example.org", "subscribe", status=400)
    await api(broker, "ops", "DELETE /api/clients/county", 409)
    unbound = await add(broker, "new", "publish", by="county")
    await api(broker, holding(unbound["token"]), "PATCH /api/facilities/A", 403, json={"name": "A"})
    listed = await api(broker, "county", "GET /api/clients")
    assert [(each["name"], each["read_only"]) for each in listed] == [
        ("county", True),
        ("new", False),
    ]
    # With this role it would be taken for any subscriber of a wider network that has its address.
    await add(broker, "engine", "publish", facilities=["A"], **MLLP)
    both = {"roles": ["publish", "subscribe"]}
    await api(broker, "county", "PATCH /api/clients/engine", 403, json=both)
    await api(broker, "county", "PATCH /api/clients/engine", json={"facilities": ["A", "A2"]})
    await api(broker, "county", "PATCH /api/clients/new", json=both)
