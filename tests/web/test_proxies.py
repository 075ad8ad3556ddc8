"""What balancers and reverse proxies need of the HTTP port."""

import httpx
import pytest

from broker.config.loading import load
from broker.errors import ConfigError
from tests.support.harness import bearer, client
from tests.support.samples import report

PUBLIC = "https://Status.example.org:443/have"


async def test_head_is_answered_as_get_is_without_the_body(start):
    broker = await start(clients=[client("wall", "subscribe")])
    paths = ("/healthz", "/readyz", "/", "/api/facilities", "/fhir/metadata", "/metrics", "/none")
    # One connection for all, so that a body after a HEAD would spoil the next answer.
    async with httpx.AsyncClient(base_url=broker.http_url, trust_env=False) as http:
        assert (await http.head("/board/events", headers=bearer("wall"))).status_code == 200
        for path in paths:
            for headers in ({}, bearer("wall")):
                head = await http.head(path, headers=headers)
                get = await http.get(path, headers=headers)
                assert head.status_code == get.status_code
                assert int(head.headers["content-length"]) == len(get.content)
        assert (await http.head("/api/reports")).status_code == 405


async def test_redirects_and_the_api_description_start_with_the_public_url(start):
    broker = await start(public_url=PUBLIC + "/")
    moved = await broker.http("GET", "/api/totals/?by=state")
    assert moved.headers["location"] == f"{PUBLIC}/api/totals?by=state"
    assert (await broker.get("/openapi.json"))["servers"] == [{"url": PUBLIC}]


@pytest.mark.parametrize(
    ("headers", "status"),
    [
        ({"Host": "status.example.org"}, 200),
        ({"Origin": "https://status.example.org"}, 200),
        ({"Origin": "https://status.example.org:8443"}, 403),
        ({"Host": "other.example.org"}, 403),
    ],
)
async def test_the_public_host_is_one_of_our_names(start, headers, status):
    broker = await start(public_url=PUBLIC)
    response = await broker.http("POST", "/api/reports", content=report(), headers=headers)
    assert response.status_code == status


async def test_the_login_cookie_keeps_to_the_address_that_the_browser_used(start):
    broker = await start(public_url=PUBLIC, clients=[client("wall", "subscribe")])
    for method in ("POST", "DELETE"):
        for origin, expected in (
            ("https://status.example.org", "Path=/have; SameSite=strict; Secure"),
            (broker.http_url, "Path=/; SameSite=strict"),
        ):
            headers = bearer("wall") | {"Origin": origin}
            response = await broker.http(method, "/board/session", headers=headers)
            assert response.headers["set-cookie"].endswith(expected)


@pytest.mark.parametrize(
    "url", ["example.org", "https://a:b@example.org", "https://example.org/?a", "https://a.org/;b"]
)
def test_a_public_url_that_is_no_base_for_links_is_refused(url):
    with pytest.raises(ConfigError, match="setting public_url"):
        load(None, {"public_url": url}, {})
