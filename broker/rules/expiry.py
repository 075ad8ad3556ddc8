"""When a configured certificate expires, and when that becomes worth a warning."""

from datetime import datetime, timedelta
from typing import NamedTuple

_STAGES = (
    (0, "has expired"),
    (1, "expires within a day"),
    (7, "expires within 7 days"),
    (30, "expires within 30 days"),
)


class CertificateExpiry(NamedTuple):
    setting: str  # Such as `tls.cert` or `feeds.county.ca`.
    subject: str
    expires: datetime

    def warning(self, now: datetime) -> str:
        """Empty while the end is far off."""
        for days, words in _STAGES:
            if self.expires - now <= timedelta(days=days):
                return words
        return ""
