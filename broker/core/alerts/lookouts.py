"""Each lookout turns one kind of health into troubles."""

from collections.abc import Mapping

from broker.config.settings import AlertKind, Config
from broker.core.alerts.troubles import Trouble, ended
from broker.core.certificates import Certificates
from broker.core.clock import Clock
from broker.core.commit.leases import HOUSEKEEPING, Leases
from broker.core.commit.store import Store
from broker.core.delivery.subscriber import Subscriber
from broker.core.delivery.subscriptions import Subscriptions
from broker.core.unattended import Unattended

AWAY_FOR = 120.0  # Seconds. A subscriber that connects to us may be gone this long unremarked.


class FeedLookout:
    kind: AlertKind = "feed"

    def __init__(self, unattended: Unattended, config: Config) -> None:
        self._unattended = unattended
        self._configured = {f"feed:{each.name}" for each in (*config.feeds, *config.collectors)}
        self._has_looked = False

    async def look(self, standing: Mapping[str, Trouble]) -> dict[str, Trouble]:
        seen = {}
        if not self._has_looked:  # Only once, or two nodes with different feeds would never agree.
            self._has_looked = True
            for id in standing.keys() - self._configured:
                seen[id] = ended(standing[id], "is no longer configured")
        for feed in self._unattended.health.values():
            id = f"feed:{feed.name}"
            if feed.state == "failing":
                seen[id] = Trouble("feed", f"Feed {feed.name}", "is failing", feed.last_error or "")
            elif feed.state == "ok" and id in standing:
                seen[id] = ended(standing[id], "has recovered")
        return seen


class SubscriberLookout:
    kind: AlertKind = "subscriber"

    def __init__(
        self, subscriptions: Subscriptions, store: Store, leases: Leases, clock: Clock
    ) -> None:
        self._subscriptions, self._store = subscriptions, store
        self._leases, self._clock = leases, clock
        self._started = clock.monotonic()

    async def look(self, standing: Mapping[str, Trouble]) -> dict[str, Trouble]:
        active, seen = self._subscriptions.active, {}
        for id, trouble in standing.items():
            subscriber = active.get(id)
            if subscriber is None:
                seen[id] = ended(trouble, "is no longer subscribed")
            elif subscriber.channel and subscriber.state.has_delivered_since_error:
                seen[id] = ended(trouble, "has recovered")
        for subscriber in active.values():
            if subscriber.channel and (reason := subscriber.state.trouble):
                seen[subscriber.id] = _trouble(subscriber, reason)
        for subscriber in await self._away(standing):
            seen[subscriber.id] = _trouble(subscriber, "it has not connected again")
        return seen

    async def _away(self, standing: Mapping[str, Trouble]) -> list[Subscriber]:
        has_had_time = self._clock.monotonic() - self._started > AWAY_FOR
        if not (has_had_time and self._leases.holds(HOUSEKEEPING)):
            return []
        since = self._clock.time() - AWAY_FOR

        def is_away(subscriber: Subscriber) -> bool:
            if subscriber.state.connection != "detached" or subscriber.state.seen >= since:
                return False
            return not subscriber.is_dialled and subscriber.id not in standing

        away = list(filter(is_away, self._subscriptions.active.values()))
        if away and self._store.shared:
            seen = {saved.id: saved.seen for saved in await self._store.deliveries()}
            for subscriber in away:  # It may be attached to another node.
                subscriber.state.seen_at(seen.get(subscriber.id, 0))
        return list(filter(is_away, away))


class CertificateLookout:
    kind: AlertKind = "certificate"

    def __init__(self, certificates: Certificates, clock: Clock) -> None:
        self._certificates, self._clock = certificates, clock
        self._in_use: set[str] | None = None

    async def look(self, standing: Mapping[str, Trouble]) -> dict[str, Trouble]:
        # Each node may have a certificate of its own, so the id tells them apart.
        in_use = {
            f"certificate:{each.setting}:{each.expires.isoformat()}": each
            for each in self._certificates.by_setting.values()
        }
        seen = {}
        if self._in_use != set(in_use):  # A node that still uses one will say so again at once.
            self._in_use = set(in_use)
            for id in standing.keys() - in_use.keys():
                seen[id] = ended(standing[id], "has been replaced")
        for id, each in in_use.items():
            if warning := each.warning(self._clock.now()):
                subject = f"The certificate in {each.setting}"
                reason = f"{each.subject}, valid until {each.expires:%Y-%m-%d %H:%M} UTC"
                seen[id] = Trouble("certificate", subject, warning, reason)
        return seen


def _trouble(subscriber: Subscriber, reason: str) -> Trouble:
    name = subscriber.subscription.client or subscriber.subscription.query.header.application
    subject = f"Subscriber {name} (subscription {subscriber.id})"
    if subscriber.channel and subscriber.channel.is_stopped:
        return Trouble("subscriber", subject, "has stopped", reason)
    return Trouble("subscriber", subject, "is not taking pushes", reason)
