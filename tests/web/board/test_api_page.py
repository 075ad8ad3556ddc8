import json

from playwright.async_api import expect

from tests.support.harness import bearer, client

ALL = ("publish", "subscribe", "admin", "coordinate")


async def test_the_page_sends_an_example_and_asks_no_other_host(start, page):
    broker = await start(mode="drill", clients=[client("ops", *ALL)])
    asked = []
    page.on("request", lambda request: asked.append(request.url))
    await page.goto(f"{broker.http_url}/docs")
    await expect(page.get_by_text("These calls are real")).to_be_visible()
    await page.get_by_role("button", name="Authorize", exact=True).click()
    await page.locator(".modal-ux input").fill("ops-token")
    await page.locator(".modal-ux button.authorize").click()
    await page.locator(".modal-ux .btn-done").click()
    route = page.locator("#operations-reports-post_report")
    await route.locator(".opblock-summary-control").click()
    await route.get_by_role("button", name="Try it out").click()
    await route.get_by_role("button", name="Execute").click()
    await expect(route.locator(".live-responses-table")).to_contain_text("accepted")
    assert list(broker.core.facilities.by_id) == ["EXAMPLE"]
    assert [url for url in asked if not url.startswith((broker.http_url, "data:"))] == []


async def test_every_route_that_reads_a_body_has_an_example_that_works(start, tmp_path):
    (beds := tmp_path / "beds.csv").write_text("location,facility,service\nICU^1^A,EXAMPLE,x\n")
    broker = await start(mode="drill", clients=[client("ops", *ALL, beds=str(beds))])

    async def post(path, **body):
        return (await broker.http("POST", path, json=body, headers=bearer("ops"))).json()

    await broker.http(
        "PUT", "/api/registry/EXAMPLE", json={"regions": ["City"]}, headers=bearer("ops")
    )
    await broker.http("POST", "/api/registry", json=[{"id": "OLD"}], headers=bearer("ops"))
    status = {"status": {"is_ok": True}}
    await broker.http("PATCH", "/api/facilities/EXAMPLE", json=status, headers=bearer("ops"))
    restriction = await post("/api/facilities/EXAMPLE/restrictions", what="ed", reason="Full")
    request = await post("/api/requests", title="Crash", facilities=["EXAMPLE"])
    person = await post("/api/users", name="Nurse", email="n@example.org", roles=["publish"])
    api = await broker.get("/openapi.json")
    assert "Facility" in api["components"]["schemas"]
    for path, operations in api["paths"].items():
        for method in operations.keys() & {"post", "put", "patch"}:
            if path.endswith(("/close", "/_search", "/invite", "/retry")):
                continue
            content = operations[method]["requestBody"]["content"]
            examples = {
                kind: each["example"] for kind, each in content.items() if "example" in each
            }
            assert examples, path
            id = request["id"] if "/requests" in path else "EXAMPLE"
            id = person["id"] if "/users" in path else id
            id = "OLD" if path.endswith("/merge") else id
            url = path.format(id=id, restriction=restriction["id"], name="valley-his")
            for kind, example in examples.items():
                body = example if isinstance(example, str) else json.dumps(example)
                headers = bearer("ops") | {"Content-Type": kind}
                answer = await broker.http(method, url, content=body, headers=headers)
                assert answer.is_success, (path, answer.text)
                if path == "/api/holds":  # It would refuse the later examples' diversions.
                    await broker.http("DELETE", f"{path}/{answer.json()['id']}", headers=headers)


async def test_every_route_describes_its_answer(broker):
    api = await broker.get("/openapi.json")
    for path, operations in api["paths"].items():
        for method, operation in operations.items():
            status, response = min(operation["responses"].items())
            schemas = [each["schema"] for each in response.get("content", {}).values()]
            assert status == "204" or (schemas and all(schemas)), (method, path)
