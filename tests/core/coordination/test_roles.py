"""The roles and bounds of the coordination routes. The table of all routes includes these."""

from datetime import UTC, datetime, timedelta

import pytest

from tests.support.harness import bearer, client

ROLES = ("publish", "subscribe", "admin", "coordinate")
CLIENTS = [client(role, role) for role in (*ROLES, "manage")]
CLIENTS.append(client("bounded", *ROLES, facilities=["MINE"]))
YESTERDAY = (datetime.now(UTC) - timedelta(days=1)).date()
RESTRICTION = {"what": "ed", "reason": "saturated"}
HOLD = {"facilities": ["HIDDEN"], "reason": "Surge", "for": "1h"}
REQUEST = {"title": "Bus crash", "facilities": ["HIDDEN"]}
EPISODES = f"id,state,since,until\nHIDDEN,closed,{YESTERDAY} 10:00,{YESTERDAY} 11:00\n"

# Each route, with the roles that may call it, and a body. All concern the facility HIDDEN.
COORDINATION_ROUTES = {
    "GET /api/events": ("admin coordinate", None),
    "GET /api/episodes": (" ".join(ROLES), None),
    "POST /api/episodes": ("admin", EPISODES),
    "GET /api/summary": (" ".join(ROLES), None),
    "GET /api/restrictions": (" ".join(ROLES), None),
    "POST /api/facilities/{id}/restrictions": ("publish coordinate", RESTRICTION),
    "PATCH /api/facilities/{id}/restrictions/{restriction}": ("publish coordinate", {"for": "1h"}),
    "DELETE /api/facilities/{id}/restrictions/{restriction}": ("publish coordinate", None),
    "POST /api/facilities/{id}/confirm": ("publish coordinate", None),
    "POST /api/updatable/{id}/ambulances": ("publish coordinate", {"choice": "open"}),
    "POST /api/holds": ("coordinate", HOLD),
    "GET /api/holds": (" ".join(ROLES), None),
    "DELETE /api/holds/{id}": ("coordinate", None),
    "POST /api/requests": ("coordinate", REQUEST),
    "GET /api/requests": (" ".join(ROLES), None),
    "GET /api/requests/{id}": (" ".join(ROLES), None),
    "POST /api/requests/{id}/acknowledge": ("publish coordinate", {"facility": "HIDDEN"}),
    "POST /api/requests/{id}/sent": ("coordinate", {"facility": "HIDDEN", "sent": {"red": 1}}),
    "POST /api/requests/{id}/close": ("coordinate", None),
}


@pytest.mark.parametrize("route", COORDINATION_ROUTES)
async def test_each_route_needs_its_role_and_keeps_to_the_bounds(start, route):
    broker = await start(clients=CLIENTS)

    async def call(who, method, path, body):
        if isinstance(body, str):
            return await broker.http(method, path, content=body, headers=bearer(who))
        return await broker.http(method, path, json=body, headers=bearer(who))

    await call("publish", "PATCH", "/api/facilities/HIDDEN", {"name": "Hidden", "remarks": "Hi"})
    started = await call("publish", "POST", "/api/facilities/HIDDEN/restrictions", RESTRICTION)
    roles, body = COORDINATION_ROUTES[route]
    method, path = route.split()
    opened = await call("coordinate", "POST", "/api/requests", REQUEST)
    if "holds" in path:
        opened = await call("coordinate", "POST", "/api/holds", HOLD)
    id = "HIDDEN" if "facilities" in path or "updatable" in path else opened.json()["id"]
    path = path.format(id=id, restriction=started.json()["id"])
    revision = broker.core.committer.revision
    bounded = await call("bounded", method, path, body)
    assert broker.core.committer.revision == revision
    if method == "GET":
        assert "HIDDEN" not in bounded.text
    else:
        assert bounded.status_code in (403, 404)
    manager = await call("manage", method, path, body)
    assert "HIDDEN" not in manager.text and (method == "GET" or manager.status_code == 403)
    for who in ("stranger", *ROLES):
        answer = await call(who, method, path, body)
        if who in roles.split():
            assert answer.is_success, answer.text
            assert "HIDDEN" in answer.text or answer.status_code == 204 or "updatable" in path
        else:
            assert answer.status_code == (403 if who in ROLES else 401), who
