"""What a webhook's messages say, in each of its formats."""

import uuid

from msgspec import Struct, json

from broker.config.settings import Config, Webhook
from broker.core.clock import Clock
from broker.core.commit.committer import Committer
from broker.core.delivery.outputs import Ids
from broker.core.facilities.current import Facilities
from broker.core.facilities.search import Listing
from broker.core.facilities.status_json import FacilityStatus, status_fields
from broker.formats.fhir.measures.writer import pushed_collection
from broker.formats.have.export import have_document, have_report
from broker.model import Report
from broker.rules.messages import PushMessage
from broker.rules.scope import Scope
from broker.rules.status import CurrentStatus

CONTENT_TYPES = {
    "json": "application/json",
    "have": "application/xml",
    "safr": "application/fhir+json",
}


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


class WebhookEncoder:
    def __init__(
        self,
        webhook: Webhook,
        config: Config,
        identity: Report,
        facilities: Facilities,
        committer: Committer,
        clock: Clock,
    ) -> None:
        self._webhook, self._identity = webhook, identity
        self._sender, self._is_drill = config.organization.id, config.mode == "drill"
        self._facilities, self._committer, self._clock = facilities, committer, clock

    def encode(
        self, scope: Scope, ids: Ids, position: int, unconfirmed: PushMessage | None, is_reply: bool
    ) -> WebhookMessage:
        some = ids[position : position + self._webhook.max_facilities]
        # They are aged by the clock too, as nothing stored can change while the store fails.
        now, patience = self._clock.now(), self._facilities.overdue_after
        statuses = tuple(self._facilities.by_id[id].aged(now, patience) for id in some)
        if isinstance(unconfirmed, WebhookMessage) and unconfirmed.statuses == statuses:
            id = unconfirmed.id
        else:
            id = f"msg_{uuid.uuid4().hex}"
        remaining = len(ids) - position - len(some)
        return WebhookMessage(id, b"", b"", len(some), statuses=statuses, remaining=remaining)

    def write(self, message: WebhookMessage) -> bytes:
        """Runs in a thread. It is empty if the format has no way to say so little."""
        if self._webhook.format == "json":
            return self._json(message)
        if not message.statuses:
            return b""
        if self._webhook.format == "safr":
            return pushed_collection(message.statuses, drill=self._is_drill)
        return self._have(message)

    def _json(self, message: WebhookMessage) -> bytes:
        shown = [FacilityStatus(**status_fields(Listing.of(each))) for each in message.statuses]
        is_failing = bool(self._committer.failure)
        return json.encode(WebhookJson(shown, message.remaining, self._is_drill, is_failing))

    def _have(self, message: WebhookMessage) -> bytes:
        drill = self._is_drill
        return have_document(
            have_report(message.statuses, self._identity, drill=drill, mark_overdue=True),
            self._webhook.envelope,
            sender=self._sender,
            sent=self._clock.now(),
            id=message.id,
            drill=drill,
        )
