"""The certificates of this node and of its clients, and the log lines about their expiry."""

from collections.abc import Iterable
from datetime import datetime
from functools import partial

from broker import logs
from broker.core.access import Access
from broker.core.clock import Clock
from broker.core.commit.changes import Changes
from broker.core.commit.committer import Committer
from broker.core.commit.documents import Documents
from broker.model import Value
from broker.rules.expiry import CertificateExpiry


class ClientCertificate(Value, frozen=True):
    """The one that a client last presented over MLLP. Stored as JSON, under the client's name.

    It is stored because a client whose certificate has expired cannot connect to show it again,
    and a warning must not end merely because the broker restarted.
    """

    name: str  # The client's `certificate` setting.
    expires: datetime


class Certificates:
    def __init__(
        self, documents: Documents, access: Access, committer: Committer, clock: Clock
    ) -> None:
        self.by_setting: dict[str, CertificateExpiry] = {}
        self._of_clients = documents.collection("client-certificates", ClientCertificate)
        self._access, self._committer, self._clock = access, committer, clock
        self._in_files: list[CertificateExpiry] = []
        self._unsaved: dict[str, ClientCertificate] = {}
        self._logged: dict[CertificateExpiry, str] = {}
        self._of_clients.listen(lambda _: self._collect_expiries())

    def use(self, expiries: Iterable[CertificateExpiry]) -> None:
        self._in_files = list(expiries)
        self._collect_expiries()

    def reload(self, expiries: Iterable[CertificateExpiry]) -> None:
        """A feed or webhook that runs on through a reload still uses the file that it loaded."""
        kept = {each.setting: each for each in self._in_files if not _is_reloaded(each)}
        self.use(kept.get(each.setting, each) for each in expiries)

    def note_presented(self, client_name: str, certificate: ClientCertificate) -> None:
        self._unsaved[client_name] = certificate

    async def save(self) -> None:
        """Stores each certificate that has changed.

        If the store fails, the next call tries again.
        """
        presented = dict(self._unsaved)
        changed = {
            name: each
            for name, each in presented.items()
            if self._of_clients.by_id.get(name) != each
        }
        if changed:
            await self._committer.submit(partial(self._put, changed))
        for name, each in presented.items():
            if self._unsaved.get(name) == each:
                del self._unsaved[name]

    async def check(self) -> None:
        self._log_changes()
        if self._obsolete():
            await self._committer.submit(self._delete_obsolete)

    def _put(self, changed: dict[str, ClientCertificate], batch: Changes) -> None:
        for name, certificate in changed.items():
            self._of_clients.put(batch, name, certificate)

    def _obsolete(self) -> list[str]:
        """The clients whose certificate we can forget.

        That of a removed client is kept until it expires, as another node may still have the
        client.
        """
        return [
            name
            for name, each in self._of_clients.by_id.items()
            if each.expires < self._clock.now() and not self._is_configured(name, each)
        ]

    def _delete_obsolete(self, batch: Changes) -> None:
        for name in self._obsolete():
            self._of_clients.delete(batch, name)

    def _is_configured(self, client_name: str, certificate: ClientCertificate) -> bool:
        client = self._access.principals.get(client_name)
        return client is not None and client.connection.certificate == certificate.name

    def _collect_expiries(self) -> None:
        presented = [
            CertificateExpiry(f"clients.{name}.certificate", each.name, each.expires)
            for name, each in self._of_clients.by_id.items()
            if self._is_configured(name, each)
        ]
        self.by_setting = {each.setting: each for each in (*self._in_files, *presented)}
        self._log_changes()

    def _log_changes(self) -> None:
        warnings = {each: each.warning(self._clock.now()) for each in self.by_setting.values()}
        for each, warning in warnings.items():
            if self._logged.get(each) == warning:
                continue
            about = {"setting": each.setting, "subject": each.subject}
            about["expires"] = each.expires.isoformat()
            if warning:
                logs.warning("certificate.expiring", **about, state=warning)
            else:
                logs.info("certificate.loaded", **about)
        self._logged = warnings


def _is_reloaded(expiry: CertificateExpiry) -> bool:
    return expiry.setting.startswith(("tls.", "clients."))
