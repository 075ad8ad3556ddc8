"""Posts one webhook's messages, signed as Standard Webhooks specifies."""

import asyncio
import base64
import hmac
from collections.abc import Callable
from http import HTTPStatus

from broker import network
from broker.config.settings import Config, Webhook
from broker.core.clock import Clock
from broker.core.commit.message_record import MessageRecord
from broker.core.delivery.channel import Channel
from broker.errors import PeerError
from broker.network.remote import HttpFailure, HttpRemote
from broker.outputs.webhook_bodies import CONTENT_TYPES, WebhookEncoder, WebhookMessage
from broker.rules.messages import PushMessage
from broker.rules.subscription import Subscription

_STOPPED = "so the webhook has stopped; correct or remove it, and restart the broker"


class WebhookTransport:
    confirms = True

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
        self._webhook, self._encoder, self._holds_lease = webhook, encoder, holds_lease
        self._record, self._clock = record, clock
        self._shown = network.origin(webhook.url)
        limits = config.limits.model_copy(update={"frame_timeout": config.push.ack_timeout})
        self._remote = HttpRemote(webhook, limits)
        # A channel has one message in flight, so no more than one ever waits here.
        self._waiting: asyncio.Queue[tuple[Subscription, WebhookMessage]] = asyncio.Queue()

    @property
    def writable(self) -> bool:
        return True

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
        body = await asyncio.to_thread(self._encoder.write, message)
        if not body:
            return
        # We ask only now, as this node may have been frozen while it wrote the message.
        if not self._holds_lease():
            raise PeerError("this node has lost the webhook's lease")
        sent = PushMessage(message.id, b"", body, message.facilities)
        self._record.add_push(self._shown, subscription.client, subscription.id, sent, "webhook")
        await self._remote.post(self._webhook.url, self._headers(message.id, body), body)

    def _headers(self, id: str, body: bytes) -> dict[str, str]:
        timestamp = str(int(self._clock.time()))
        headers = {
            "Content-Type": CONTENT_TYPES[self._webhook.format],
            "webhook-id": id,
            "webhook-timestamp": timestamp,
        }
        if key := self._webhook.secret:
            signature = hmac.digest(key, f"{id}.{timestamp}.".encode() + body, "sha256")
            headers["webhook-signature"] = f"v1,{base64.b64encode(signature).decode()}"
        return headers
