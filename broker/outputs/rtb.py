"""RTB^Z09, as an output: the encoder of each subscription that a client made with a QSB."""

import math

from broker.config.settings import PushSettings
from broker.core.access import Access, Principal
from broker.core.delivery.outputs import Ids, Recipient
from broker.core.facilities.current import Facilities
from broker.formats.hl7v2.header import application_name
from broker.formats.hl7v2.sender import Sender
from broker.formats.hl7v2.z08.dispatch import ZSB_LENGTH, zsb
from broker.formats.hl7v2.z08.rtb import HEARTBEAT_COUNTS, Envelope, write_last_rtb
from broker.model import Report
from broker.outputs.rtb_bodies import BodyLimits, BodyRenderer
from broker.rules.messages import HEARTBEATS, PushKind, PushMessage
from broker.rules.query import Query
from broker.rules.scope import Scope
from broker.rules.subscription import Subscription


class RtbOutput:
    def __init__(
        self,
        settings: PushSettings,
        access: Access,
        facilities: Facilities,
        broker: Report,
        sender: Sender,
    ) -> None:
        self._settings, self._access, self._sender = settings, access, sender
        self._stated = BodyRenderer(facilities, broker, "stated")
        self._dispatch = BodyRenderer(facilities, broker, "dispatch")

    def recipient(self, subscription: Subscription) -> Recipient | None:
        query, client = subscription.query, self._access.principals.get(subscription.client)
        if client is None or not _may_subscribe(client, query):
            return None
        settings, sender = self._settings, self._sender
        schedule, on_change = settings.every, client.connection.on_change or settings.on_change
        if query.every:
            schedule = float(query.every)
        # A broker downstream must draw its own conclusions, from what the hospitals said.
        is_dispatch = (query.dispatch or client.connection.view == "dispatch") and not query.relay
        encoder: RtbEncoder
        if is_dispatch:
            encoder = DispatchEncoder(self._dispatch, sender, subscription, client, settings)
            on_change = "changed"  # Otherwise ALIVE would vouch for a status that has changed.
        else:
            encoder = RtbEncoder(self._stated, sender, subscription, client, settings)
        return Recipient(
            encoder=encoder,
            prepare=encoder.prepare,
            last_message=encoder.last_message,
            bounds=client.visible,
            schedule=schedule,
            on_change=on_change,
            has_heartbeat=is_dispatch,
            acknowledges=client.connection.acknowledges,
            endpoint=str(client.connection.endpoint or ""),
            settings=client,
        )


class RtbEncoder:
    """Puts one subscriber's own header in front of a body that it shares with others."""

    __slots__ = ("_envelope", "_first", "_limits", "_query", "_renderer", "_sender", "_settings")
    _ADDED_BYTES = _ADDED_SEGMENTS = 0  # What a subclass adds to the header.

    def __init__(
        self,
        renderer: BodyRenderer,
        sender: Sender,
        subscription: Subscription,
        client: Principal,
        settings: PushSettings,
    ) -> None:
        self._renderer, self._sender, self._settings = renderer, sender, settings
        self._query = query = subscription.query
        msa, charset = client.connection.msa, client.connection.charset
        self._envelope = Envelope(sender, query, msa=msa, charset=charset)
        self._limits = self._body_limits(self._envelope)
        # Unless an ACK goes before it, the first RTB is the reply, and needs its MSA.
        first_msa = msa or not (client.connection.ack_first or query.starts)
        self._first: Envelope | None = None  # Until it is used, and only if it differs.
        if subscription.warning or first_msa != msa:
            warning = subscription.warning
            self._first = Envelope(sender, query, msa=first_msa, charset=charset, warning=warning)

    def prepare(self, scope: Scope, ids: Ids, position: int) -> bool:
        return self._renderer.prepare(scope, ids, position, self._limits)

    def encode(
        self,
        scope: Scope,
        ids: Ids,
        position: int,
        kind: PushKind,
        unconfirmed: PushMessage | None,
        is_reply: bool,
    ) -> PushMessage:
        envelope, limits = self._envelope, self._limits
        if self._first and (is_reply or self._query.starts):
            envelope, limits, self._first = self._first, self._body_limits(self._first), None
        if kind in HEARTBEATS:
            control_id = self._sender.control_ids.take_for_heartbeat()
            head = envelope.header(control_id, HEARTBEAT_COUNTS, True)
            return PushMessage(control_id, head, b"", 0)
        body = self._renderer.body(scope, ids, position, limits)
        assert body
        if unconfirmed and unconfirmed.counts == body.qak and unconfirmed.body == body.data:
            return unconfirmed
        control_id = self._sender.control_ids.take()
        head = envelope.header(control_id, body.qak, body.is_ascii)
        return PushMessage(control_id, head, body.data, body.facilities, body.qak)

    def last_message(self, reason: str) -> PushMessage:
        control_id, charset = self._sender.control_ids.take(), self._envelope.charset
        rtb = write_last_rtb(self._sender, self._query, reason, control_id, charset)
        return PushMessage(control_id, rtb, b"", 0)

    def _body_limits(self, header: Envelope) -> BodyLimits:
        length = header.length + self._ADDED_BYTES
        # The header's length is rounded up, so that similar subscribers still share their bodies.
        size = self._settings.max_message - math.ceil(length / 512) * 512
        limits = BodyLimits(size, charset=header.charset, relay=self._query.relay)
        limit = self._query.limit
        if limit is None:
            return limits
        if limit.unit == "RD":
            return limits._replace(facilities=limit.quantity)
        if limit.unit == "LI":
            return limits._replace(lines=limit.quantity - header.segments - self._ADDED_SEGMENTS)
        return limits._replace(size=min(size, limit.quantity - length))


class DispatchEncoder(RtbEncoder):
    """Ends each header with a ZSB."""

    __slots__ = ()
    _ADDED_BYTES, _ADDED_SEGMENTS = ZSB_LENGTH, 1

    def encode(
        self,
        scope: Scope,
        ids: Ids,
        position: int,
        kind: PushKind,
        unconfirmed: PushMessage | None,
        is_reply: bool,
    ) -> PushMessage:
        # A repeat is a new message, because the deadline of the unconfirmed one may have passed.
        message = super().encode(scope, ids, position, kind, None, is_reply)
        message.head += zsb(kind, self._sender.now(), self._settings.deadline)
        return message


def _may_subscribe(client: Principal, query: Query) -> bool:
    is_its_application = client.connection.application in ("", application_name(query.header))
    return is_its_application and "subscribe" in client.roles
