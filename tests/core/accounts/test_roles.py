"""The roles and bounds of the routes for accounts. The table of all routes includes these."""

from broker.config.settings import Role
from tests.support.harness import bearer, client
from tests.support.people import OPS, api, holding, join, register, user
from tests.support.samples import facility, report

ROLES = Role.__args__
EVERYONE = [client(role, role) for role in ROLES]
CLIENTS = [OPS, *EVERYONE, client("bounded", *ROLES, facilities=["MINE"])]
PERSON = user("new", "manage", facilities=["HIDDEN"])
SYSTEM = {"name": "new", "roles": ["publish"], "facilities": ["HIDDEN"]}
STAFF = "name,email,roles,facilities\nNew,new@example.org,manage,HIDDEN"

# Each route, with the roles that may call it, and a body. All concern the facility HIDDEN.
ACCOUNT_ROUTES = {
    "GET /api/users": ("admin manage", None),
    "POST /api/users": ("admin manage", PERSON),
    "POST /api/users/import": ("admin manage", STAFF),
    "POST /api/users/preview": ("admin manage", STAFF),
    "GET /api/users/{id}": ("admin manage", None),
    "PATCH /api/users/{id}": ("admin manage", {"disabled": True}),
    "POST /api/users/{id}/invite": ("admin manage", None),
    "DELETE /api/users/{id}": ("admin manage", None),
    "GET /api/clients": ("admin", None),
    "POST /api/clients": ("admin", SYSTEM),
    "GET /api/clients/{name}": ("admin", None),
    "PATCH /api/clients/{name}": ("admin", {"facilities": ["MINE"]}),
    "POST /api/clients/{name}/token": ("admin", None),
    "DELETE /api/clients/{name}/old-token": ("admin", None),
    "PUT /api/clients/{name}/mapping": ("admin", 'id = "Code"'),
    "DELETE /api/clients/{name}/mapping": ("admin", None),
    "PUT /api/clients/{name}/beds": ("admin", "location,facility,service\nA^1,HIDDEN,burnUnit"),
    "DELETE /api/clients/{name}/beds": ("admin", None),
    "DELETE /api/clients/{name}": ("admin", None),
    "POST /api/registry/import": ("admin", "id,name\nHIDDEN,Hidden\nOLD,Old"),
    "POST /api/registry/{id}/merge": ("admin", {"into": "HIDDEN"}),
    "POST /api/feeds/{name}/retry": ("admin", None),
}
BOARD_ROUTES = {
    "GET /board/hospitals": ("admin manage", None),
    "GET /board/hospital?id=HIDDEN": ("admin", None),
}
LISTS = ("GET /api/users", "GET /api/clients", "GET /board/hospitals")


async def test_each_route_needs_its_role_and_keeps_to_the_bounds(start):
    other = await start()
    feed = {"name": "other", "type": "http", "url": f"{other.http_url}/api/have", "every": "1h"}
    broker = await start(clients=CLIENTS, feeds=[feed])
    for number, (route, (roles, body)) in enumerate((ACCOUNT_ROUTES | BOARD_ROUTES).items()):
        for who in ("bounded", None, *ROLES):
            if who in ("bounded", *roles.split()):  # The last call may have used the old ones up.
                name, email = f"{who}{number}", f"{who}{number}@example.org"
                made = await api(
                    broker, "ops", "POST /api/users", 201, json=PERSON | {"email": email}
                )
                await api(broker, "ops", "POST /api/clients", 201, json=SYSTEM | {"name": name})
            options = {"content": body} if isinstance(body, str) else {"json": body}
            if body is PERSON:
                options = {"json": body | {"email": f"another.{email}"}}
            revision = broker.core.committer.revision
            id = "OLD" if "/registry" in route else made["id"]
            method, path = route.format(id=id, name="other" if "/feeds" in route else name).split()
            answer = await broker.http(method, path, headers=bearer(who) if who else {}, **options)
            if who in roles.split():
                assert answer.is_success, (route, who, answer.text)
                continue
            assert broker.core.committer.revision == revision, (route, who)
            if who != "bounded":
                assert answer.status_code == (403 if who else 401), (route, who)
            elif route in LISTS:
                assert "HIDDEN" not in answer.text
            elif route == "POST /api/users/preview":
                assert "may not grant" in answer.json()[0]["fault"]
            else:
                assert answer.status_code in (403, 404), route


async def test_who_only_sees_a_hospital_gets_no_address_of_its_staff(start):
    broker = await start(clients=[OPS, client("vendor", "subscribe")])
    await register(broker)
    _, nurse = await join(broker, "nurse", "publish", "subscribe", facilities=["A"])
    _, neighbour = await join(broker, "neighbour", "publish", "subscribe", facilities=["B"])
    _, duty = await join(broker, "duty", "coordinate", facilities=["A"])
    await api(broker, duty, "POST /api/requests", 201, json={"title": "Fire", "facilities": ["A"]})
    await api(broker, nurse, "PATCH /api/facilities/A", json={"status": {"is_ok": False}})
    diversion = {"what": "ed", "reason": "Full", "by": "charge@example.org"}
    await api(broker, nurse, "POST /api/facilities/A/restrictions", 201, json=diversion)
    hold = {"facilities": ["A"], "reason": "Surge", "for": "1h"}
    await api(broker, duty, "POST /api/holds", 201, json=hold)
    lists = ("restrictions", "restrictions?format=csv", "episodes", "episodes?format=csv", "holds")
    paths = [f"/api/{each}" for each in ("facilities/A", "requests", *lists)]
    for path in (*paths, "/board/timeline?id=A"):
        for who in (nurse, "ops", neighbour, "vendor"):
            answer = str(await api(broker, who, f"GET {path}"))
            assert ("@" in answer) == (who in (nurse, "ops")), (path, who)
        assert "a person" in answer


async def test_a_bounded_admin_reads_no_old_messages_by_taking_an_account_over(start):
    broker = await start(clients=[OPS, client("local", "admin", facilities=["A"])])
    await register(broker)
    path, nurse = await join(broker, "nurse", "publish", facilities=["C"])
    system = SYSTEM | {"facilities": ["C"]}
    token = (await api(broker, "ops", "POST /api/clients", 201, json=system))["token"]
    for sender in (nurse, holding(token)):
        await api(broker, sender, "POST /api/reports", content=report(facility("C")))
    theirs = await api(broker, "ops", "GET /api/messages?direction=in")
    assert len(theirs) == 2
    await api(broker, "ops", f"DELETE {path}", 204)
    await api(broker, "ops", "PATCH /api/clients/new", json={"facilities": ["A"]})

    _, person = await join(broker, "nurse", "admin", "publish", by="local", facilities=["A"])
    await api(broker, "local", "PATCH /api/clients/new", json={"roles": ["admin", "publish"]})
    for taken in (person, holding(token)):
        assert await api(broker, taken, "GET /api/messages") == []
        for message in theirs:
            await api(broker, taken, f"GET /api/messages/{message['id']}/raw", 404)
        await api(broker, taken, "POST /api/reports", content=report(facility("A")))
        assert len(await api(broker, taken, "GET /api/messages?direction=in")) == 1


async def test_a_bound_of_null_is_taken_away(start):
    broker = await start(clients=[OPS])
    given = user("duty", "coordinate", facilities=["A"], regions=["Coast"])
    path = f"/api/users/{(await api(broker, 'ops', 'POST /api/users', 201, json=given))['id']}"
    changed = await api(broker, "ops", f"PATCH {path}", json={"regions": None})
    assert (changed["facilities"], changed["regions"]) == (["A"], [])
