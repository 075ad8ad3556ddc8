"""The rules for subscribing and cancelling. Each decision is made inside a commit."""

from collections.abc import Sequence
from datetime import datetime

from msgspec.structs import replace

from broker import logs
from broker.config.settings import Config
from broker.core.access import Access, Principal
from broker.core.clock import Clock
from broker.core.commit.changes import Changes
from broker.core.commit.committer import Committer
from broker.core.delivery.subscriber import Subscriber
from broker.core.delivery.subscriptions import Subscriptions
from broker.core.facilities.current import Facilities
from broker.core.facilities.registry import Registry
from broker.errors import ApplicationError, ApplicationReject, Code, quoted
from broker.rules.query import Header, Query
from broker.rules.scope import Scope
from broker.rules.subscription import CANCELLED, Subscription, subscription_id

_NAMED = 5  # Of each kind of unknown name in a warning. The rest are counted.


class SubscriptionRequests:
    def __init__(
        self,
        config: Config,
        access: Access,
        subscriptions: Subscriptions,
        facilities: Facilities,
        registry: Registry,
        committer: Committer,
        clock: Clock,
    ) -> None:
        self._config, self._access, self._subscriptions = config, access, subscriptions
        self._registry = registry
        self._facilities, self._committer, self._clock = facilities, committer, clock

    async def subscribe(
        self,
        query: Query,
        client: Principal,
        addressed_to: Sequence[str] = (),
        unknown_options: Sequence[str] = (),
    ) -> Subscriber:
        """Returns once it is on disk. The caller answers the QSB, then routes the subscriber.

        `addressed_to` is MSH-5 and MSH-6, as plain text. `unknown_options` are from QPD-8.
        """
        made = await self._committer.submit(
            lambda batch: self._open(batch, query, client, addressed_to, unknown_options)
        )
        logs.info("subscription.opened", subscription=made.id, client=client.name, tag=query.tag)
        return self._subscriptions.subscriber(made)

    async def cancel(self, id: str, asked_by: Header | None = None) -> None:
        """`asked_by` is the header of the subscriber's own QSX. Without one, an admin asks."""
        why = "" if asked_by else CANCELLED
        if await self._committer.submit(lambda batch: self.end(batch, id, asked_by, why)):
            logs.info("subscription.cancelled", subscription=id)

    def end(self, batch: Changes, id: str, asked_by: Header | None = None, why: str = "") -> bool:
        """Returns whether the subscription was still active. One that was never seen is refused."""
        if subscription := self._subscriptions.get(batch, id):
            self._check_not_a_test(asked_by or Header(), subscription)
            now, revision = self._clock.now(), batch.next_revision()
            batch.put_subscription(
                replace(subscription, ended=now, why_ended=why, revision=revision)
            )
        elif id not in self._subscriptions.ended and id not in batch.subscriptions:
            message = "no such subscription; MSH-3, MSH-4 and QID-1 must be those of its QSB"
            raise ApplicationError(message, Code.UNKNOWN_KEY_IDENTIFIER, "QID^1^1")
        return subscription is not None

    def _open(
        self,
        batch: Changes,
        query: Query,
        client: Principal,
        addressed_to: Sequence[str],
        unknown_options: Sequence[str],
    ) -> Subscription:
        now = self._clock.now()
        client = self._access.still_allows(client, "subscribe")
        self._check(query, now)
        id = subscription_id(client.name, query.header, query.tag)
        before = self._subscriptions.get(batch, id)
        self._check_not_a_test(query.header, before)
        if before is None:
            self._check_room(batch, client)
        addressee = "" if query.facilities else self._addressee(addressed_to, client)
        services = frozenset(code.lower() for code in query.services)
        scope = Scope(frozenset(query.facilities), addressee, services, query.near)
        created = before.created if before else now
        warning = self._warning(query, client, addressed_to, unknown_options)
        subscription = Subscription(
            id, client.name, query, scope, created, batch.next_revision(), warning=warning
        )
        batch.put_subscription(subscription)
        return subscription

    def _addressee(self, names: Sequence[str], client: Principal) -> str:
        """MSH-5 is looked up now and not later, so that no report can narrow a subscription."""
        for name in filter(None, names):
            visible = Scope(addressee=name, bounds=client.visible)
            is_known = self._facilities.in_scope(visible) or self._registry.knows(name, client)
            if is_known and name != self._config.organization.id:
                return name
        return ""

    def _warning(
        self,
        query: Query,
        client: Principal,
        addressed_to: Sequence[str],
        unknown_options: Sequence[str],
    ) -> str:
        """What may be mistyped. A name that is hidden from the client reads like an unknown one."""

        def finds(scope: Scope) -> tuple[str, ...]:
            return self._facilities.in_scope(replace(scope, bounds=client.visible))

        known = set(finds(Scope(frozenset(query.facilities)))) if query.facilities else set()
        known.update(
            id for id in query.facilities if id in self._registry.by_id and client.sees(id)
        )
        ids = [id for id in query.facilities if id not in known]
        codes = [c for c in query.services if not finds(Scope(services=frozenset([c.lower()])))]
        us = self._config.organization
        to = [name for name in addressed_to[:1] if name not in ("", us.id, us.name)]
        if self._addressee(to, client):
            to = []
        named = [id for id in (*query.facilities, *addressed_to) if client.sees(id)]
        unknown = {
            "QPD-3 names no facility that you can see": ids,
            "QPD-4 names no service that you can see": codes,
            "MSH-5 names neither this broker nor anything that you can see, and is ignored": to,
            "A retired facility is sent no more": list(filter(self._registry.is_retired, named)),
            "QPD-8 is neither DISPATCH nor RELAY": unknown_options,
        }
        return "; ".join(f"{text}: {_listed(names)}" for text, names in unknown.items() if names)

    def _check(self, query: Query, now: datetime) -> None:
        shortest = self._config.limits.min_interval
        if query.every and query.every < shortest:
            message = f"QPD-6 must be at least {shortest:g} seconds (limits.min_interval)"
            raise ApplicationError(message, Code.DATA_TYPE_ERROR, "QPD^1^6")
        if query.expires and query.expires <= max(now, query.starts or now):
            message = f"QPD-7 {quoted(query.expires.isoformat())} is before the first push"
            raise ApplicationError(message, Code.DATA_TYPE_ERROR, "QPD^1^7")

    def _check_not_a_test(self, header: Header, subscription: Subscription | None) -> None:
        """A test channel that was cloned from production must not end its subscription."""
        is_production = subscription and not subscription.query.header.drill
        if header.drill and is_production and self._config.mode == "live":
            message = f"{header.drill}, but this tag is a production subscription's; use another"
            raise ApplicationReject(message, Code.UNSUPPORTED_PROCESSING_ID, "MSH^1^11")

    def _check_room(self, batch: Changes, client: Principal) -> None:
        most = self._config.limits.subscriptions_per_client
        held = self._subscriptions.per_client[client.name]
        if held + len(batch.subscriptions) < most:
            return
        for id, pending in batch.subscriptions.items():
            if pending.client == client.name:
                held += (not pending.ended) - (id in self._subscriptions.active)
        if held >= most:
            message = f"already {most} subscriptions (limits.subscriptions_per_client); cancel one"
            raise ApplicationError(message, Code.APPLICATION_INTERNAL_ERROR)


def _listed(names: Sequence[str]) -> str:
    listed = ", ".join(map(quoted, names[:_NAMED]))
    if len(names) > _NAMED:
        return f"{listed} and {len(names) - _NAMED} more"
    return listed
