import ssl
from pathlib import Path

import httpx
import pytest
import trustme

from broker import network
from broker.errors import ConfigError
from tests.support.harness import client, run
from tests.support.peers import Peer, until
from tests.support.samples import DATA, facility, qsb


class Authority:
    def __init__(self, folder, name, parent=None):
        self._ca = parent._ca.create_child_ca() if parent else trustme.CA()
        self._folder = folder / name
        self._folder.mkdir()
        self.file = str(self._folder / "ca.pem")
        self._ca.cert_pem.write_to_path(self.file)

    def issue(self, name):
        """One file, with both the key and the certificate."""
        file = str(self._folder / f"{name}.pem")
        self._ca.issue_cert(name).private_key_and_cert_chain_pem.write_to_path(file)
        return file

    def settings(self, **more):
        file = self.issue("127.0.0.1")
        return {"cert": file, "key": file, "client_ca": self.file, **more}

    def context(self, certificate=None, purpose=ssl.Purpose.SERVER_AUTH):
        context = ssl.create_default_context(purpose, cafile=self.file)
        if certificate:
            context.load_cert_chain(certificate)
        return context


@pytest.fixture
def ours(tmp_path):
    return Authority(tmp_path, "ours")


@pytest.fixture
def theirs(tmp_path):
    return Authority(tmp_path, "theirs")


ENGINE = client("engine", "publish", "subscribe", "admin", application="", networks=[])
ENGINE["certificate"] = "Engine.example.org"


async def refusals(broker):
    records = await broker.get("/api/messages?outcome=refused", "engine")
    return [record["reason"] for record in records]


async def test_a_client_is_known_only_by_its_own_trusted_certificate(start, ours, theirs):
    broker = await start(tls=ours.settings(), clients=[ENGINE])
    broker.verify = ours.context()
    for certificate, code in (
        ("engine.example.org", "AA"),
        ("other.example.org", "AR"),
        (None, "AR"),
    ):
        peer = await broker.connect(ssl=ours.context(certificate and ours.issue(certificate)))
        assert (await peer.ask(qsb()))["MSA-1"] == code
    forged = await broker.connect(ssl=ours.context(theirs.issue("engine.example.org")))
    with pytest.raises((OSError, EOFError)):
        await forged.ask(qsb())
    plain = await broker.connect()
    with pytest.raises((OSError, EOFError)):
        await plain.ask(qsb())
    await until(lambda: broker.core.record.counts["in", "refused"] == 4)
    assert "certificate not trusted" in (await refusals(broker))[1]


async def test_the_commands_speak_mutual_tls_to_both_ports(start, ours, theirs):
    broker = await start(tls=ours.settings(require_client_cert=True), clients=[ENGINE])
    certificate = ("--cert", ours.issue("engine.example.org"))
    for url in (broker.mllp_url, broker.http_url):
        publish = ("publish", DATA / "full-report.xml", "--broker", url, "--token", "engine-token")
        assert (await run(*publish, "--ca", ours.file, *certificate))[0] == 0
        assert (await run(*publish, "--ca", ours.file))[0] == 1
        assert "not trusted" in (await run(*publish, "--ca", theirs.file, *certificate))[2]
    subscribe = ("subscribe", "--count", 1, "--broker", broker.mllp_url, "--ca", ours.file)
    assert "Community Hospital" in (await run(*subscribe, *certificate))[1]


async def test_the_dialler_checks_the_endpoint_and_shows_our_certificate(
    start, endpoint, ours, theirs
):
    demanding = ours.context(theirs.issue("127.0.0.1"), ssl.Purpose.CLIENT_AUTH)
    demanding.verify_mode = ssl.CERT_REQUIRED
    await endpoint.start(ssl=demanding)
    ems = client("EMS", "publish", "subscribe", endpoint=endpoint.url.replace("mllp", "mllps"))
    broker = await start(tls=ours.settings(), clients=[ems | {"endpoint_ca": ours.file}])
    peer = await broker.connect(ssl=ours.context())
    await peer.ask(qsb())
    await peer.publish(facility("A", 3), app="EMS")
    (subscriber,) = broker.core.subscriptions.active.values()
    await until(lambda: "certificate not trusted" in subscriber.snapshot(0, 0).last_error)
    broker.reload(clients=[ems | {"endpoint_ca": theirs.file}])
    assert (await (await endpoint.accept()).receive()).beds == {"A": 3}


async def open_connections(broker, context):
    """A subscriber on the MLLP port, and an event stream on the HTTP port."""
    subscriber = await broker.connect(ssl=context)
    await subscriber.ask(qsb(str(id(context))))
    stream = await Peer.connect(broker.broker.http_port, ssl=context)
    broker._stack.callback(stream.close)
    stream.writer.write(b"GET /board/events HTTP/1.1\r\nHost: localhost\r\n\r\n")
    await stream.reader.readuntil(b"data:")
    return subscriber, stream


async def is_shut_out(broker, context, subscriber, stream):
    assert await subscriber.is_closed()
    while not await stream.is_closed():
        pass
    with pytest.raises((OSError, EOFError)):
        await (await broker.connect(ssl=context)).ask(qsb())
    broker.verify = context
    with pytest.raises(httpx.TransportError):
        await broker.get("/healthz")
    return True


async def test_a_reload_changes_the_certificates_and_keeps_connections(
    start, ours, theirs, tmp_path
):
    broker = await start(tls=ours.settings(require_client_cert=True))
    before, stream = await open_connections(broker, ours.context(ours.issue("a.example.org")))
    both = tmp_path / "both.pem"
    both.write_bytes(theirs._ca.cert_pem.bytes() + ours._ca.cert_pem.bytes())
    broker.reload(tls=theirs.settings(require_client_cert=True, client_ca=str(both)))
    broker.verify = theirs.context(theirs.issue("a.example.org"))
    await (await broker.connect(ssl=broker.verify)).publish(facility("A", 2))
    assert (await before.receive()).beds == {"A": 2}
    await stream.reader.readuntil(b'"changes":1')
    assert await broker.get("/healthz") == {"status": "ok"}


async def test_a_reload_that_requires_certificates_holds_on_both_ports(start, ours):
    broker = await start(tls=ours.settings())
    bare, certified = ours.context(), ours.context(ours.issue("a.example.org"))
    leaving = await open_connections(broker, bare)
    staying, _ = await open_connections(broker, certified)
    broker.reload(tls=ours.settings(require_client_cert=True))
    assert await is_shut_out(broker, bare, *leaving)
    assert await staying.is_quiet()
    broker.reload(tls=ours.settings())
    assert await broker.get("/healthz") == {"status": "ok"}


async def test_a_reload_that_drops_an_authority_holds_on_both_ports(start, ours, theirs):
    broker = await start(tls=ours.settings())
    context = ours.context(ours.issue("a.example.org"))
    leaving = await open_connections(broker, context)
    broker.reload(tls=ours.settings(client_ca=theirs.file))
    assert await is_shut_out(broker, context, *leaving)


async def test_a_reload_holds_for_a_handshake_that_was_waiting(start, ours):
    broker = await start(tls=ours.settings())
    peer = await broker.connect()
    await until(lambda: broker.broker.counts.connections)
    broker.reload(tls=ours.settings(require_client_cert=True))
    with pytest.raises((OSError, EOFError)):
        await peer.writer.start_tls(ours.context(), server_hostname="127.0.0.1")
        await peer.ask(qsb())


async def test_an_endpoint_is_dropped_when_its_authority_is(start, endpoint, ours, theirs):
    await endpoint.start(ssl=ours.context(ours.issue("127.0.0.1"), ssl.Purpose.CLIENT_AUTH))
    url = endpoint.url.replace("mllp", "mllps")
    ems = client("EMS", "publish", "subscribe", endpoint=url, endpoint_ca=ours.file, ack="none")
    broker = await start(clients=[ems])
    peer = await broker.connect()
    await peer.ask(qsb())
    await peer.publish(facility("A", 3), app="EMS")
    dialled = await endpoint.accept()
    await dialled.receive()
    theirs._ca.cert_pem.write_to_path(ours.file)
    broker.reload()
    assert await dialled.is_closed()


async def test_an_intermediate_authority_vouches_for_its_own_certificates_only(
    start, ours, tmp_path
):
    issuing, sibling = (Authority(tmp_path, name, ours) for name in ("issuing", "sibling"))
    broker = await start(tls=issuing.settings(require_client_cert=True))
    certificate = Path(issuing.issue("a.example.org"))
    broker.verify = network.client_tls(Path(issuing.file), certificate, None)
    await (await broker.connect(ssl=broker.verify)).publish()
    assert await broker.get("/healthz") == {"status": "ok"}
    for other in (sibling, ours):
        with pytest.raises((OSError, EOFError)):
            await (await broker.connect(ssl=ours.context(other.issue("a.example.org")))).ask(qsb())


@pytest.mark.parametrize("sent", [b"", b"\x16\x03\x01\x02\x00\x01"])
async def test_a_stalled_handshake_on_the_http_port_is_closed(start, ours, sent):
    broker = await start(tls=ours.settings(), limits={"handshake_timeout": "200ms"})
    peer = await Peer.connect(broker.broker.http_port)
    peer.writer.write(sent)
    assert await peer.is_closed()
    peer.close()


async def test_tls_without_a_usable_key_refuses_to_start_and_says_why(start, ours):
    with pytest.raises(ConfigError, match=r"cannot read the TLS file .*missing\.key"):
        await start(tls=ours.settings(key="missing.key"))
    with pytest.raises(ConfigError, match="its own unencrypted key"):
        await start(tls=ours.settings(key=ours.issue("other.example.org")))


async def test_a_handshake_that_never_starts_is_closed(start, ours):
    broker = await start(tls=ours.settings(), limits={"handshake_timeout": "200ms"})
    broker.verify = ours.context()
    assert await (await broker.connect()).is_closed()
    assert "limits.handshake_timeout" in (await until(lambda: refusals(broker)))[0]
