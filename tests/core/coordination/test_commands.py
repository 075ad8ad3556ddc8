"""The commands for restrictions and status requests, against a real broker."""

from tests.core.coordination.test_restrictions import NORMAL, shown, update
from tests.core.coordination.test_status_requests import triage
from tests.support.harness import run


async def command(broker, *arguments, status=0):
    code, out, err = await run(*arguments, "--broker", broker.http_url)
    assert code == status, err
    return out + err


async def test_a_diversion(start):
    broker = await start(mode="drill")
    await update(broker, NORMAL)
    said = await command(broker, "restrictions", "start", "A", "ed", "--reason", "[red]full")
    assert "until it is ended" in said
    assert "DRILL" in said
    id = said.partition(":")[0]
    assert "for: expected" in await command(
        broker, "restrictions", "extend", "A", id, "--for", "x", status=1
    )
    assert (await shown(broker))["ed"] == "closed"
    await command(broker, "restrictions", "end", "A", id)
    assert (await shown(broker))["ed"] == "normal"
    assert id in await command(broker, "restrictions", "list", "--past")
    assert "[red]full" in await command(broker, "restrictions", "list", "--hours")


async def test_a_status_request(broker):
    for id in "AB":
        await update(broker, NORMAL, id)
    said = await command(broker, "requests", "open", "Bus crash", "--id", "A", "--id", "B")
    assert "red: unknown" in said
    id = said.partition(":")[0]
    await update(broker, triage(red=3))
    await command(broker, "requests", "acknowledge", id, "B")
    said = await command(broker, "requests", "sent", id, "A", "red=2")
    assert "acknowledged" in said
    assert "red: 3 at 1; 2 sent; leaves out 1 silent" in said
    await command(broker, "requests", "close", id)
    assert "(closed " in await command(broker, "requests", "show", id)
    assert "1 of 2" in await command(broker, "requests", "list")
