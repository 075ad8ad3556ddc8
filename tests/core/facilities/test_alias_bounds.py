from tests.support.harness import bearer, client


async def test_a_bounded_admin_adds_only_aliases_within_its_bounds(start):
    county = client("county", "admin", facilities=["A*", "npi-1"])
    broker = await start(clients=[client("state", "admin"), county])

    async def put(who, id, *aliases):
        entry = {"aliases": aliases}
        return await broker.http("PUT", f"/api/registry/{id}", json=entry, headers=bearer(who))

    await put("state", "B1", "B2")
    await put("state", "A", "permit-7")
    answers = {id: await put("county", "A", id) for id in ("B1", "B2", "B3")}
    (alike,) = {(each.status_code, each.text.replace(id, "")) for id, each in answers.items()}
    assert alike[0] == 403
    assert (await put("county", "A", "permit-7", "npi-1")).json()["aliases"] == [
        "permit-7",
        "npi-1",
    ]
    assert broker.core.registry.resolve("B3") == "B3"
