"""Mail servers and alert services that never finish their answer."""

import asyncio
from contextlib import asynccontextmanager, closing, suppress

import pytest
import tomlkit

from broker.config.loading import load
from broker.core.alerts.sender import AlertFailure
from broker.core.alerts.wording import AlertText
from broker.network import mail
from broker.outputs import alerts
from tests.support.hospitals import hospital, publish
from tests.support.peers import PATIENCE

MAILTO = "mailto://127.0.0.1:{}?from=broker@example.org&to=duty@example.org"
DRIP, FLOOD = b"2", b"220-and more\r\n" * 5000


@asynccontextmanager
async def endless(piece):
    """Gives its port, and events for when a client has come and when it has hung up."""
    came, left = asyncio.Event(), asyncio.Event()

    async def answer(_, writer):
        came.set()
        with suppress(OSError), closing(writer):
            while True:
                writer.write(piece)
                await writer.drain()
                await asyncio.sleep(0.01)
        left.set()

    async with await asyncio.start_server(answer, "127.0.0.1", 0) as server:
        yield server.sockets[0].getsockname()[1], came, left


def settings(url):
    return {"alerts": [{"name": "duty", "to": [url], "gather": "40ms"}]}


@pytest.mark.parametrize(
    ("url", "piece", "seconds", "reason"),
    [
        (MAILTO, DRIP, 0.2, "no answer within"),
        ("json://127.0.0.1:{}/", DRIP, 0.2, "no answer within"),
        (MAILTO, FLOOD, 600, "the answer is over"),
    ],
    ids=["mail drips", "HTTP drips", "mail floods"],
)
async def test_an_alert_hangs_up(monkeypatch, url, piece, seconds, reason):
    monkeypatch.setattr(alerts, "_TIMEOUT", seconds)
    async with endless(piece) as (port, _, left):
        (destination,) = alerts.destinations(load(None, settings(url.format(port)), {}))["duty"]
        with pytest.raises(AlertFailure, match=reason):
            await destination.send(AlertText("Title", "Body"))
        await asyncio.wait_for(left.wait(), PATIENCE)


@pytest.mark.parametrize(("piece", "seconds"), [(DRIP, 0.2), (FLOOD, 600)], ids=["drips", "floods"])
async def test_an_invitation_hangs_up(monkeypatch, piece, seconds):
    monkeypatch.setattr(mail, "_TIME_FOR_A_MAIL", seconds)
    async with endless(piece) as (port, _, left):
        server = {"host": "127.0.0.1", "port": port, "security": "none", "sender": "b@example.org"}
        config = load(None, {"mail": server, "public_url": "https://example.org"}, {})
        mailer = mail.Mailer(config, "")
        assert mailer.send("nurse@example.org", "Subject", "Text")
        await asyncio.wait_for(left.wait(), PATIENCE)
        await mailer.stop()


async def test_sigterm_ends_the_process_while_a_mail_server_drips(spawn, tmp_path):
    async with endless(DRIP) as (port, came, _):
        file = tmp_path / "a.toml"
        file.write_text(tomlkit.dumps({"db": "a.db", **settings(MAILTO.format(port))}))
        broker = await spawn("serve", "--config", file)
        await publish(broker, hospital("A", ed="closed"))
        await asyncio.wait_for(came.wait(), PATIENCE)
        assert await asyncio.wait_for(broker.stop(kill=False), 2 * PATIENCE) == 0
        assert broker.log[-1]["action"] == "broker.stopped"
