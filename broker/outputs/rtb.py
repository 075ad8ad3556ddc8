"""RTB^Z09, as an output: the encoder of each subscription that a client made with a QSB."""

import math

from broker.config.settings import PushSettings
from broker.core.access import Access, Principal
from broker.core.delivery.outputs import Ids, Recipient
from broker.formats.hl7v2.header import application_name
from broker.formats.hl7v2.sender import Sender
from broker.formats.hl7v2.z08.rtb import Envelope
from broker.outputs.rtb_bodies import BodyLimits, BodyRenderer
from broker.rules.messages import PushMessage
from broker.rules.query import Query
from broker.rules.scope import Scope
from broker.rules.subscription import Subscription


class RtbOutput:
    def __init__(
        self, settings: PushSettings, access: Access, renderer: BodyRenderer, sender: Sender
    ) -> None:
        self._settings, self._access = settings, access
        self._renderer, self._sender = renderer, sender

    def recipient(self, subscription: Subscription) -> Recipient | None:
        query, client = subscription.query, self._access.principals.get(subscription.client)
        if client is None or not _may_subscribe(client, query):
            return None
        max_message, schedule = self._settings.max_message, self._settings.every
        if query.every:
            schedule = float(query.every)
        encoder = RtbEncoder(self._renderer, self._sender, query, client, max_message)
        return Recipient(
            encoder=encoder,
            prepare=encoder.prepare,
            bounds=client.visible,
            schedule=schedule,
            on_change=client.connection.on_change or self._settings.on_change,
            acknowledges=client.connection.acknowledges,
            endpoint=str(client.connection.endpoint or ""),
            settings=client,
        )


class RtbEncoder:
    """Puts one subscriber's own header in front of a body that it shares with others."""

    __slots__ = ("_control_ids", "_envelope", "_limits", "_renderer", "_reply_envelope")

    def __init__(
        self,
        renderer: BodyRenderer,
        sender: Sender,
        query: Query,
        client: Principal,
        max_message: int,
    ) -> None:
        self._renderer, self._control_ids = renderer, sender.control_ids
        settings = client.connection
        self._envelope = self._reply_envelope = Envelope(sender, query, charset=settings.charset)
        if not settings.msa:
            self._envelope = Envelope(sender, query, msa=False, charset=settings.charset)
            if settings.ack_first:  # Otherwise the first RTB is the reply, and needs its MSA.
                self._reply_envelope = self._envelope
        self._limits = _body_limits(self._reply_envelope, query, max_message)

    def prepare(self, scope: Scope, ids: Ids, position: int) -> bool:
        return self._renderer.prepare(scope, ids, position, self._limits)

    def encode(
        self, scope: Scope, ids: Ids, position: int, unconfirmed: PushMessage | None, is_reply: bool
    ) -> PushMessage:
        body = self._renderer.body(scope, ids, position, self._limits)
        if unconfirmed and unconfirmed.counts == body.qak and unconfirmed.body == body.data:
            return unconfirmed
        control_id = self._control_ids.take()
        envelope = self._reply_envelope if is_reply else self._envelope
        head = envelope.header(control_id, body.qak, body.is_ascii)
        return PushMessage(control_id, head, body.data, body.facilities, body.qak)


def _may_subscribe(client: Principal, query: Query) -> bool:
    is_its_application = client.connection.application in ("", application_name(query.header))
    return is_its_application and "subscribe" in client.roles


def _body_limits(header: Envelope, query: Query, max_message: int) -> BodyLimits:
    # The header's length is rounded up, so that similar subscribers still share their bodies.
    size = max_message - math.ceil(header.length / 512) * 512
    limits = BodyLimits(size, charset=header.charset, relay=query.relay)
    limit = query.limit
    if limit is None:
        return limits
    if limit.unit == "RD":
        return limits._replace(facilities=limit.quantity)
    if limit.unit == "LI":
        return limits._replace(lines=limit.quantity - header.segments)
    return limits._replace(size=min(size, limit.quantity - header.length))
