"""The certificates that this node is using, and the log lines about their expiry."""

from collections.abc import Iterable

from broker import logs
from broker.core.clock import Clock
from broker.model.expiry import CertificateExpiry


class Certificates:
    def __init__(self, clock: Clock) -> None:
        self.by_setting: dict[str, CertificateExpiry] = {}
        self._clock = clock
        self._logged: dict[CertificateExpiry, str] = {}

    def use(self, expiries: Iterable[CertificateExpiry]) -> None:
        self.by_setting = {each.setting: each for each in expiries}
        self._log_changes()

    def reload(self, expiries: Iterable[CertificateExpiry]) -> None:
        """A reload takes new files only for `tls` and `clients`. The rest stay as they were."""
        kept = [each for each in self.by_setting.values() if not _is_reloaded(each)]
        self.use([*filter(_is_reloaded, expiries), *kept])

    async def check(self) -> None:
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
