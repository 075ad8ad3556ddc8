"""Webhooks. Each is a subscription that the configuration makes and ends.

Its messages are posted over HTTP, and signed as Standard Webhooks specifies.
"""

import asyncio
import base64
import hashlib
import hmac
import uuid
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from http import HTTPStatus

from msgspec import Struct, json
from msgspec.structs import replace

from broker import logs, network
from broker.config.settings import Config, Webhook
from broker.core.clock import Clock
from broker.core.commit.changes import Changes
from broker.core.commit.committer import Committer
from broker.core.commit.leases import Leases
from broker.core.commit.message_record import MessageRecord
from broker.core.delivery.channel import Channel
from broker.core.delivery.outputs import Ids, Recipient
from broker.core.delivery.subscriptions import Subscriptions
from broker.core.facilities.current import Facilities
from broker.core.facilities.search import Listing
from broker.core.facilities.status_json import FacilityStatus, status_fields
from broker.errors import PeerError
from broker.formats.fhir.measures.writer import pushed_collection
from broker.formats.have.export import have_document, have_report
from broker.model import Report
from broker.network.remote import HttpFailure, HttpRemote
from broker.rules.messages import PushKind, PushMessage
from broker.rules.query import Header, Query
from broker.rules.scope import Scope
from broker.rules.status import CurrentStatus
from broker.rules.subscription import Subscription, subscription_id

_PREFIX = "webhook:"  # No client's name has a colon, so none can pass for a webhook.
_CHECK_EVERY = 1.0  # Seconds between checks that no other node has ended the subscription.
_CONTENT_TYPES = {
    "json": "application/json",
    "have": "application/xml",
    "safr": "application/fhir+json",
}
_STOPPED = "so the webhook has stopped; correct or remove it, and reload the broker"


class WebhookMessage(PushMessage, gc=False):
    """It holds statuses and no bytes. Writing those on the event loop would delay other pushes."""

    statuses: tuple[CurrentStatus, ...] = ()
    remaining: int = 0  # Facilities of this push that are still to come.


class WebhookJson(Struct):
    """Add fields; never rename them."""

    facilities: list[FacilityStatus]
    remaining: int
    drill: bool
    store_failing: bool


@dataclass
class WebhookEncoder:
    webhook: Webhook
    config: Config
    identity: Report
    facilities: Facilities
    committer: Committer
    clock: Clock

    def encode(
        self,
        scope: Scope,
        ids: Ids,
        position: int,
        kind: PushKind,
        unconfirmed: PushMessage | None,
        is_reply: bool,
    ) -> WebhookMessage:
        some = ids[position : position + self.webhook.max_facilities]
        # We age them here, because the stored marks cannot be updated while the store fails.
        now, overdue_after = self.clock.now(), self.facilities.overdue_after
        latest = self.facilities.by_id
        seen = (latest[id] if scope.allows(id) else latest[id].withheld() for id in some)
        statuses = tuple(status.aged(now, overdue_after) for status in seen)
        if isinstance(unconfirmed, WebhookMessage) and unconfirmed.statuses == statuses:
            id = unconfirmed.id
        else:
            id = f"msg_{uuid.uuid4().hex}"
        remaining = len(ids) - position - len(some)
        return WebhookMessage(id, b"", b"", len(some), statuses=statuses, remaining=remaining)

    def write(self, message: WebhookMessage) -> bytes:
        """Runs in a thread. Only JSON has a form for no facilities; the others give no bytes."""
        statuses, drill = message.statuses, self.config.mode == "drill"
        view = self.webhook.view
        if self.webhook.format == "json":
            listings = (Listing.of(status, view) for status in statuses)
            facilities = [FacilityStatus(**status_fields(listing)) for listing in listings]
            is_failing = bool(self.committer.failure)
            return json.encode(WebhookJson(facilities, message.remaining, drill, is_failing))
        if not statuses:
            return b""
        if self.webhook.format == "safr":
            return pushed_collection(statuses, drill=drill)
        return have_document(
            have_report(statuses, self.identity, drill=drill, mark_overdue=True, view=view),
            self.webhook.envelope,
            sender=self.config.organization.id,
            sent=self.clock.now(),
            id=message.id,
            drill=drill,
        )


class WebhookTransport:
    confirms = True
    writable = True

    def __init__(
        self,
        webhook: Webhook,
        config: Config,
        encoder: WebhookEncoder,
        holds_lease: Callable[[], bool],
        record: MessageRecord,
        clock: Clock,
    ) -> None:
        """Raises ConfigError for a TLS file or a proxy that cannot work."""
        self._webhook, self.encoder, self._holds_lease = webhook, encoder, holds_lease
        self._record, self._clock = record, clock
        self._safe_url = network.origin(webhook.url)
        limits = config.limits.model_copy(update={"frame_timeout": config.push.ack_timeout})
        self._remote = HttpRemote(webhook, limits)
        # A channel has one message in flight, so no more than one ever waits here.
        self._waiting: asyncio.Queue[tuple[Subscription, WebhookMessage]] = asyncio.Queue()

    def send(self, subscription: Subscription, message: PushMessage) -> None:
        assert isinstance(message, WebhookMessage)
        self._waiting.put_nowait((subscription, message))

    async def serve(self, channel: Channel) -> None:
        """Runs until it is cancelled."""
        while True:
            self._waiting = asyncio.Queue()  # What waited under an earlier lease is outdated.
            channel.connect(self)
            error = await self._post_until_failure(channel)
            status = error.status if isinstance(error, HttpFailure) else None
            if status == HTTPStatus.GONE:
                channel.stop(f"{error}, {_STOPPED}")
                await asyncio.Event().wait()
            if status == HTTPStatus.INTERNAL_SERVER_ERROR:
                channel.set_aside(str(error))  # One facility may be what makes the receiver fail.
            channel.disconnect()
            await asyncio.sleep(channel.peer_down(str(error)))

    async def _post_until_failure(self, channel: Channel) -> PeerError:
        while True:
            subscription, message = await self._waiting.get()
            try:
                await self._post(subscription, message)
            except HttpFailure as failure:
                if not failure.may_blame_content:
                    return failure
                channel.acknowledge(message.id, "retry", str(failure))
            except PeerError as error:
                return error
            else:
                channel.acknowledge(message.id, "accepted")

    async def _post(self, subscription: Subscription, message: WebhookMessage) -> None:
        body = await asyncio.to_thread(self.encoder.write, message)
        if not body:
            return
        # The lease may have expired while the body was written, if this node was frozen.
        if not self._holds_lease():
            raise PeerError("this node has lost the webhook's lease")
        sent = PushMessage(message.id, b"", body, message.facilities)
        self._record.add_push(self._safe_url, subscription.client, subscription.id, sent, "webhook")
        await self._remote.post(self._webhook.url, self._headers(message.id, body), body)

    def _headers(self, id: str, body: bytes) -> dict[str, str]:
        timestamp = str(int(self._clock.time()))
        headers = {
            "Content-Type": _CONTENT_TYPES[self._webhook.format],
            "webhook-id": id,
            "webhook-timestamp": timestamp,
        }
        if key := self._webhook.secret:
            signature = hmac.digest(key, f"{id}.{timestamp}.".encode() + body, "sha256")
            headers["webhook-signature"] = f"v1,{base64.b64encode(signature).decode()}"
        return headers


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
        self._shared = (config, identity, facilities, committer, clock)
        self.encoders: dict[str, WebhookEncoder] = {}  # By the client name of each that is in use.

    def new_encoder(self, webhook: Webhook) -> WebhookEncoder:
        return WebhookEncoder(webhook, *self._shared)

    def recipient(self, subscription: Subscription) -> Recipient | None:
        encoder = self.encoders.get(subscription.client)
        if encoder is None:
            return None
        webhook = encoder.webhook
        return Recipient(
            encoder=encoder,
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
        self._output, self._subscriptions, self._committer = output, subscriptions, committer
        self._leases, self._record, self._clock = leases, record, clock
        self._transports: dict[Webhook, WebhookTransport] = {}
        self._use(self.transports_for(config))

    def transports_for(self, config: Config) -> dict[Webhook, WebhookTransport]:
        """Raises ConfigError. A webhook that is unchanged keeps the transport that it has."""
        transports = {}
        for webhook in config.webhooks:
            encoder, holds = (
                self._output.new_encoder(webhook),
                partial(self._leases.holds, _client(webhook)),
            )
            transports[webhook] = self._transports.get(webhook) or WebhookTransport(
                webhook, config, encoder, holds, self._record, self._clock
            )
        return transports

    async def start(self) -> None:
        await self.end_removed()
        for webhook in self._transports:
            # We subscribe without the lease, so that it is listed as soon as the broker is ready.
            if _id(webhook) not in self._subscriptions.active:
                await self._committer.submit(partial(self._subscribe, webhook))
            self._leases.want(_client(webhook), partial(self._deliver, webhook))

    def reload(self, transports: dict[Webhook, WebhookTransport]) -> None:
        before = self._transports
        self._use(transports)
        for webhook in before.keys() - transports:
            self._leases.drop(_client(webhook))
        for webhook in transports.keys() - before:
            self._leases.want(_client(webhook), partial(self._deliver, webhook))

    async def end_removed(self) -> None:
        if self._removed():
            for id in await self._committer.submit(self._end):
                logs.info("subscription.cancelled", subscription=id)

    def _use(self, transports: dict[Webhook, WebhookTransport]) -> None:
        self._transports = transports
        self._output.encoders = {_client(hook): each.encoder for hook, each in transports.items()}

    async def _deliver(self, webhook: Webhook) -> None:
        await self._keep_subscribed(webhook)
        # The transport gives up on a request by itself, so there is nothing to hang up.
        channel = self._subscriptions.new_channel(hang_up=lambda reason: None)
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

    def _end(self, batch: Changes) -> list[str]:
        removed, now = self._removed(), self._clock.now()
        for each in removed:
            batch.put_subscription(replace(each, ended=now, revision=batch.next_revision()))
        return [each.id for each in removed]


def _client(webhook: Webhook) -> str:
    return _PREFIX + webhook.name


def _id(webhook: Webhook) -> str:
    return subscription_id(_client(webhook), Header(), webhook.name)


def _query(webhook: Webhook) -> Query:
    """A new address, format or view gives a new query, so that the whole scope is sent again.

    The address may hold a secret, so only a short digest of it is stored.
    """
    digest = hashlib.sha256(f"{webhook.format} {webhook.envelope} {webhook.url}".encode())
    header = Header(control_id=digest.hexdigest()[:8])
    return Query(header, webhook.name, dispatch=webhook.view == "dispatch")
