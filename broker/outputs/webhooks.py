"""Webhooks, as an output. Each is a subscription that the configuration makes and ends."""

import asyncio
import hashlib
from functools import partial

from msgspec.structs import replace

from broker import logs, network
from broker.config.settings import Config, Webhook
from broker.core.clock import Clock
from broker.core.commit.changes import Changes
from broker.core.commit.committer import Committer
from broker.core.commit.leases import Leases
from broker.core.commit.message_record import MessageRecord
from broker.core.delivery.outputs import Recipient
from broker.core.delivery.subscriptions import Subscriptions
from broker.core.facilities.current import Facilities
from broker.model import Report
from broker.outputs.webhook_bodies import WebhookEncoder
from broker.outputs.webhook_transport import WebhookTransport
from broker.rules.query import Header, Query
from broker.rules.scope import Scope
from broker.rules.subscription import Subscription, subscription_id

_PREFIX = "webhook:"  # No client's name has a colon, so none can pass for a webhook.
_CHECK_EVERY = 1.0  # Seconds between checks that no other node has ended the subscription.


class WebhookOutput:
    def __init__(
        self,
        config: Config,
        identity: Report,
        facilities: Facilities,
        committer: Committer,
        clock: Clock,
    ) -> None:
        self._every = config.push.every
        self._webhooks = {_client(webhook): webhook for webhook in config.webhooks}
        self.encoders = {
            webhook.name: WebhookEncoder(webhook, config, identity, facilities, committer, clock)
            for webhook in config.webhooks
        }

    def recipient(self, subscription: Subscription) -> Recipient | None:
        webhook = self._webhooks.get(subscription.client)
        if webhook is None:
            return None
        return Recipient(
            encoder=self.encoders[webhook.name],
            bounds=webhook.facilities,
            schedule=webhook.every or self._every,
            on_change="changed",
            acknowledges=True,
            endpoint=network.origin(webhook.url),
            settings=webhook,
            is_configured=True,
        )


class Webhooks:
    """Keeps each webhook's subscription, and delivers it from the node that holds its lease."""

    def __init__(
        self,
        config: Config,
        output: WebhookOutput,
        subscriptions: Subscriptions,
        committer: Committer,
        leases: Leases,
        record: MessageRecord,
        clock: Clock,
    ) -> None:
        self._subscriptions, self._committer = subscriptions, committer
        self._leases, self._clock = leases, clock
        self._transports: dict[Webhook, WebhookTransport] = {}
        for webhook in config.webhooks:
            encoder, holds = output.encoders[webhook.name], partial(leases.holds, _client(webhook))
            self._transports[webhook] = WebhookTransport(
                webhook, config, encoder, holds, record, clock
            )

    async def start(self) -> None:
        if self._removed():
            for id in await self._committer.submit(self._end_removed):
                logs.info("subscription.cancelled", subscription=id)
        for webhook in self._transports:
            # We do not wait for the lease, so that it is listed as soon as the broker is ready.
            if _id(webhook) not in self._subscriptions.active:
                await self._committer.submit(partial(self._subscribe, webhook))
            self._leases.want(_client(webhook), partial(self._deliver, webhook))

    async def _deliver(self, webhook: Webhook) -> None:
        await self._keep_subscribed(webhook)
        # The transport gives up on a request by itself, so there is nothing to hang up.
        channel = self._subscriptions.new_channel(hang_up=lambda trouble: None)
        self._subscriptions.add_endpoint(_client(webhook), channel)
        serving = asyncio.create_task(self._transports[webhook].serve(channel))
        try:
            while not serving.done():
                await asyncio.wait([serving], timeout=_CHECK_EVERY)
                await self._keep_subscribed(webhook)
            serving.result()
        finally:
            serving.cancel()
            self._subscriptions.remove_endpoint(_client(webhook), channel)

    async def _keep_subscribed(self, webhook: Webhook) -> None:
        """Subscribes again if a node whose configuration lacks this webhook has ended it."""
        subscriber = self._subscriptions.active.get(_id(webhook))
        if subscriber is None or subscriber.subscription.query != _query(webhook):
            await self._committer.submit(partial(self._subscribe, webhook))
        subscriber = self._subscriptions.active.get(_id(webhook))
        if subscriber and subscriber.channel is None:
            self._subscriptions.route(subscriber)

    def _subscribe(self, webhook: Webhook, batch: Changes) -> None:
        id, query = _id(webhook), _query(webhook)
        before = self._subscriptions.get(batch, id)
        if before is None or before.query != query:
            now, revision = self._clock.now(), batch.next_revision()
            batch.put_subscription(
                Subscription(id, _client(webhook), query, Scope(), now, revision)
            )

    def _removed(self) -> list[Subscription]:
        return [
            subscriber.subscription
            for subscriber in self._subscriptions.active.values()
            if subscriber.subscription.client.startswith(_PREFIX) and subscriber.recipient is None
        ]

    def _end_removed(self, batch: Changes) -> list[str]:
        removed, now = self._removed(), self._clock.now()
        for each in removed:
            batch.put_subscription(replace(each, ended=now, revision=batch.next_revision()))
        return [each.id for each in removed]


def _client(webhook: Webhook) -> str:
    return _PREFIX + webhook.name


def _id(webhook: Webhook) -> str:
    return subscription_id(_client(webhook), Header(), webhook.name)


def _query(webhook: Webhook) -> Query:
    """It changes with the address or the format, since the receiver then needs the whole scope.

    The address may hold a secret, so only a short digest of it is stored.
    """
    digest = hashlib.sha256(f"{webhook.format} {webhook.envelope} {webhook.url}".encode())
    return Query(Header(control_id=digest.hexdigest()[:8]), webhook.name)
