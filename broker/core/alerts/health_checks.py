"""Each check finds the incidents of one kind: of feeds, subscribers or certificates."""

from collections.abc import Mapping

from broker.config.settings import AlertKind, Config
from broker.core.access import Access
from broker.core.alerts.incidents import Incident, ended
from broker.core.certificates import Certificates
from broker.core.clock import Clock
from broker.core.commit.leases import HOUSEKEEPING, Leases
from broker.core.delivery.cursors import Cursors
from broker.core.delivery.subscriber import Subscriber
from broker.core.delivery.subscriptions import Subscriptions
from broker.core.leased_tasks import LeasedTasks

AWAY_FOR = 120.0  # Seconds. A subscriber that connects to us may be away this long with no alert.


class FeedCheck:
    kind: AlertKind = "feed"

    def __init__(self, tasks: LeasedTasks, access: Access) -> None:
        self._tasks, self._access = tasks, access
        self._checked: Config | None = None

    async def run(self, ongoing: Mapping[str, Incident]) -> dict[str, Incident]:
        seen = {}
        # Only once after each load, or we would keep ending the incidents of another node's feed.
        if (config := self._access.config) is not self._checked:
            self._checked = config
            configured = {f"feed:{each.name}" for each in (*config.feeds, *config.collectors)}
            for id in ongoing.keys() - configured:
                seen[id] = ended(ongoing[id], "is no longer configured")
        for feed in self._tasks.health.values():
            id = f"feed:{feed.name}"
            if feed.state == "failing":
                seen[id] = Incident(
                    "feed", f"Feed {feed.name}", "is failing", feed.last_error or ""
                )
            elif feed.state == "ok" and id in ongoing:
                seen[id] = ended(ongoing[id], "has recovered")
        return seen


class SubscriberCheck:
    kind: AlertKind = "subscriber"

    def __init__(
        self, subscriptions: Subscriptions, cursors: Cursors, leases: Leases, clock: Clock
    ) -> None:
        self._subscriptions, self._cursors = subscriptions, cursors
        self._leases, self._clock = leases, clock
        self._started = clock.monotonic()

    async def run(self, ongoing: Mapping[str, Incident]) -> dict[str, Incident]:
        active, seen = self._subscriptions.active, {}
        for id, incident in ongoing.items():
            subscriber = active.get(id)
            if subscriber is None:
                seen[id] = ended(incident, "is no longer subscribed")
            elif subscriber.channel and subscriber.state.has_delivered_since_error:
                seen[id] = ended(incident, "has recovered")
        for subscriber in active.values():
            if subscriber.channel and (reason := subscriber.state.failure):
                seen[subscriber.id] = _incident(subscriber, reason)
        for subscriber in await self._away(ongoing):
            seen[subscriber.id] = _incident(subscriber, "it has not connected again")
        return seen

    async def _away(self, ongoing: Mapping[str, Incident]) -> list[Subscriber]:
        has_had_time = self._clock.monotonic() - self._started > AWAY_FOR
        if not (has_had_time and self._leases.holds(HOUSEKEEPING)):
            return []
        active = self._subscriptions.active.values()
        detached = (s for s in active if s.state.connection == "detached" and s.id not in ongoing)
        return await self._cursors.away_for(AWAY_FOR, detached)


class CertificateCheck:
    kind: AlertKind = "certificate"

    def __init__(self, certificates: Certificates, clock: Clock) -> None:
        self._certificates, self._clock = certificates, clock
        self._in_use: set[str] | None = None

    async def run(self, ongoing: Mapping[str, Incident]) -> dict[str, Incident]:
        # Each node may have a certificate of its own, so the id tells them apart.
        in_use = {
            f"certificate:{each.setting}:{each.expires.isoformat()}": each
            for each in self._certificates.by_setting.values()
        }
        seen = {}
        # If another node still uses one of these, it will report it again at once.
        if self._in_use != set(in_use):
            self._in_use = set(in_use)
            for id in ongoing.keys() - in_use.keys():
                seen[id] = ended(ongoing[id], "has been replaced")
        for id, each in in_use.items():
            if warning := each.warning(self._clock.now()):
                subject = f"The certificate in {each.setting}"
                reason = f"{each.subject}, valid until {each.expires:%Y-%m-%d %H:%M} UTC"
                seen[id] = Incident("certificate", subject, warning, reason)
        return seen


def _incident(subscriber: Subscriber, reason: str) -> Incident:
    name = subscriber.subscription.client or subscriber.subscription.query.header.application
    subject = f"Subscriber {name} (subscription {subscriber.id})"
    if subscriber.channel and subscriber.channel.is_stopped:
        return Incident("subscriber", subject, "has stopped", reason)
    return Incident("subscriber", subject, "is not taking pushes", reason)
