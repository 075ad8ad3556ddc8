"""A pilot's certificates near their end: the warnings, and `certificate renew`."""

import asyncio
import signal
import ssl
from datetime import timedelta
from pathlib import Path

import pytest
import trustme

from broker.config.loading import settings_in
from broker.errors import ConfigError
from broker.kit.setup import authority
from broker.kit.setup.config_check import check
from tests.cli.test_set_up import command, holding, made
from tests.outputs.test_alerts import alert, heard
from tests.support.peers import until
from tests.support.receiver import Receiver
from tests.support.samples import qsb

SETTING = "clients.ems.certificate"


class Pilot:
    """The broker's certificate and that of the client `ems` have five days left."""

    def __init__(self, folder, authority_days=1000):
        self.file, self.folder = folder / "broker.toml", folder / "tls"
        self.flags = ("--config", self.file)
        with pytest.MonkeyPatch.context() as patch:
            patch.setattr(authority, "_LIFE", timedelta(days=5))
            patch.setattr(authority, "_AUTHORITY_LIFE", timedelta(days=authority_days))
            made("init", folder, "--name", "R", "--tls")
            flags = (*self.flags, "--role", "subscribe", "--issue-certificate")
            self.ems = made("client", "add", "ems", *flags)

    def renew(self, *flags):
        return command("certificate", "renew", *self.flags, *flags)

    def tls(self):
        """As the client would connect, with its files as they are at this moment."""
        tls = ssl.create_default_context(cafile=self.folder / "ca.pem")
        tls.verify_flags |= ssl.VERIFY_X509_STRICT
        tls.load_cert_chain(*self.ems["files"])
        return tls

    def settings(self):
        settings = settings_in(self.file.read_text(), self.file, {})
        tls = {key: self.file.parent / name for key, name in settings["tls"].items()}
        return {"tls": tls, "clients": settings["clients"]}

    def contents(self):
        files = [self.file, *filter(Path.is_file, self.folder.rglob("*"))]
        return {file.name: (file.read_bytes(), file.stat().st_mode) for file in files}

    def expiring(self):
        found = check(self.file)
        assert found.errors == []
        return [line.partition(":")[0] for line in found.warnings if " expires " in line]


async def subscribe(broker, tls):
    peer = await broker.connect(ssl=tls)
    assert (await peer.ask(qsb()))["MSA-1"] == "AA"


async def served_certificate(broker, tls):
    _, writer = await asyncio.open_connection("127.0.0.1", broker.mllp_port, ssl=tls)
    shown = writer.get_extra_info("ssl_object").getpeercert(binary_form=True)
    writer.transport.abort()
    return ssl.DER_cert_to_PEM_cert(shown)


async def test_a_clients_warning_outlasts_a_restart_and_ends_when_it_shows_a_renewed_one(
    start, db, tmp_path, caplog
):
    pilot = Pilot(tmp_path)
    pilot.renew()
    async with Receiver() as pager:
        broker = await start(db=db, alerts=alert(pager, on=["certificate"]), **pilot.settings())
        await subscribe(broker, pilot.tls())
        assert f"{SETTING} expires within 7 days" in await heard(pager)
        warned = [r.details["setting"] for r in caplog.records if r.msg == "certificate.expiring"]
        assert warned == [SETTING]
        # A restart before the broker has stored that it told us would make it tell us again.
        await until(lambda: broker.core.alerts._progress.by_id["duty:1"].incidents)
        await broker.restart()
        assert SETTING in broker.core.certificates.by_setting
        pilot.renew("--client", "ems")
        await subscribe(broker, pilot.tls())
        assert await heard(pager) == f"The certificate in {SETTING} has been replaced"


async def test_every_node_knows_a_clients_certificate_until_the_client_is_removed(
    start, postgres, tmp_path
):
    pilot, db = Pilot(tmp_path), postgres.new_database()
    first, second = [await start(db=db, **pilot.settings()) for _ in range(2)]
    await subscribe(first, pilot.tls())
    await until(lambda: SETTING in second.core.certificates.by_setting)
    admin = made("client", "rotate", "admin", *pilot.flags)["token"]
    second.verify = pilot.tls()

    async def is_measured():
        second.reload(**pilot.settings())
        answer = await second.http("GET", "/metrics", headers=holding(admin))
        return f'{{setting="{SETTING}"}}' in answer.raise_for_status().text

    assert await is_measured()
    command("client", "remove", "ems", *pilot.flags)
    assert not await is_measured()
    assert pilot.expiring() == ["tls.cert"]
    await second.core.certificates.check()
    await first.core.committer.refresh()
    assert SETTING in first.core.certificates.by_setting
    second.clock.advance(6 * 86400)
    await second.core.certificates.check()
    await until(lambda: SETTING not in first.core.certificates.by_setting)


async def test_a_running_pilot_is_renewed_and_nobody_is_locked_out(spawn, tmp_path):
    pilot = Pilot(tmp_path)
    assert pilot.expiring() == ["tls.cert", SETTING]
    broker = await spawn("serve", *pilot.flags)
    before, old = pilot.contents(), pilot.tls()
    pilot.renew()
    assert pilot.ems["files"][0] in pilot.renew("--client", "ems")
    assert pilot.expiring() == []
    after = pilot.contents()
    changed = {name for name in after if after[name] != before[name]}
    assert changed == {"broker.pem", Path(pilot.ems["files"][0]).name}
    assert all(after[name][1] == before[name][1] for name in changed)
    broker.process.send_signal(signal.SIGHUP)
    await broker.logged("broker.reloaded")
    assert await served_certificate(broker, old) == (pilot.folder / "broker.pem").read_text()
    for tls in (old, pilot.tls()):
        await subscribe(broker, tls)


def test_a_renewal_ends_with_the_authority_and_keeps_a_key_in_the_same_file(tmp_path):
    pilot = Pilot(tmp_path, authority_days=100)
    own, key = pilot.folder / "broker.pem", (pilot.folder / "broker.key").read_bytes()
    own.write_bytes((key + own.read_bytes()).replace(b"\n", b"\r\n"))
    end = authority.load_authority(pilot.folder / "ca.pem").certificate.not_valid_after_utc
    assert pilot.renew() == f"{own}: valid until {end:%Y-%m-%d}\n"
    assert pilot.expiring() == [SETTING]
    ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER).load_cert_chain(own)


def test_a_renewal_that_cannot_be_done_changes_nothing(tmp_path):
    def refused(cause, *flags):
        before = pilot.contents()
        with pytest.raises(ConfigError, match=cause):
            pilot.renew(*flags)
        assert pilot.contents() == before

    pilot = Pilot(tmp_path, authority_days=-0.5)
    own = pilot.folder / "broker.pem"
    refused("no client 'nobody'", "--client", "ems", "--client", "nobody")
    refused("no file from --issue-certificate", "--client", "admin")
    refused("the authority expired")
    trustme.CA().issue_cert("localhost").cert_chain_pems[0].write_to_path(own)
    refused("another authority")
    own.write_bytes(b"\xff")
    refused("no PEM certificate")
    (pilot.folder / "ca.key").unlink()
    refused("cannot sign")
