"""The roles and bounds of the coordination routes. The table of all routes includes these."""

import pytest

from tests.support.harness import bearer, client

ROLES = ("publish", "subscribe", "admin", "coordinate")
CLIENTS = [*(client(role, role) for role in ROLES), client("bounded", *ROLES, facilities=["MINE"])]

# Each route, with the roles that may call it, and a body. All concern the facility HIDDEN.
COORDINATION_ROUTES = {
    "GET /api/events": ("admin coordinate", None),
}


@pytest.mark.parametrize("route", COORDINATION_ROUTES)
async def test_each_route_needs_its_role_and_keeps_to_the_bounds(start, route):
    broker = await start(clients=CLIENTS)
    roles, body = COORDINATION_ROUTES[route]
    method, path = route.split()
    headers = bearer("publish")
    await broker.http(
        "PATCH", "/api/facilities/HIDDEN", json={"name": {"text": "x"}}, headers=headers
    )
    bounded = await broker.http(method, path, json=body, headers=bearer("bounded"))
    assert "HIDDEN" not in bounded.text
    for who in ("stranger", *ROLES):
        answer = await broker.http(method, path, json=body, headers=bearer(who))
        if who in roles.split():
            assert answer.is_success, answer.text
            assert "HIDDEN" in answer.text
        else:
            assert answer.status_code == (403 if who in ROLES else 401), who
