"""How each feed is doing. It logs once when a feed starts failing, and once when it recovers."""

from datetime import UTC, datetime
from typing import Literal

from msgspec import Struct

from broker import logs


class FeedHealth(Struct):
    name: str
    type: str
    source: str  # Without any secret.
    # Standby: this node is not running it, though another may be.
    state: Literal["standby", "starting", "ok", "failing"] = "standby"
    reports: int = 0
    last_success: datetime | None = None
    last_error: str | None = None
    last_error_at: datetime | None = None

    def succeed(self) -> None:
        if self.state == "failing":
            logs.info("feed.recovered", feed=self.name)
        self.state, self.last_success = "ok", datetime.now(UTC)

    def fail(self, reason: str) -> None:
        if self.state != "failing":
            logs.warning("feed.failing", feed=self.name, reason=reason[:300])
        self.state, self.last_error, self.last_error_at = (
            "failing",
            reason[:2000],
            datetime.now(UTC),
        )
