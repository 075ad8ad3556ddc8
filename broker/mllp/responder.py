"""What each message that a peer sends means, and what it is answered with."""

import asyncio
from dataclasses import dataclass, replace
from datetime import tzinfo
from functools import partial

from broker import logs
from broker.core.access import Access
from broker.core.commit.message_record import MessageRecord
from broker.core.delivery.requests import SubscriptionRequests
from broker.core.delivery.subscriptions import Subscriptions
from broker.errors import ApplicationReject, Code, Forbidden, Refusal, Unavailable, quoted, unquoted
from broker.formats import inputs
from broker.formats.common.context import Options
from broker.formats.hl7v2 import er7
from broker.formats.hl7v2.acks import Problem, application_code, codes_due, problems_of, write_ack
from broker.formats.hl7v2.header import application_name, check_header
from broker.formats.hl7v2.sender import Sender
from broker.formats.hl7v2.z08.queries import (
    is_plain_query,
    read_cancel,
    read_query,
    unknown_options,
)
from broker.formats.hl7v2.z08.rtb import write_query_error
from broker.formats.inputs import REPORT_MESSAGES, privacy
from broker.inbox import Inbox
from broker.mllp.connection import SMALL_FRAME
from broker.mllp.requests import BARE_XML, INTERNAL_ERROR, Request
from broker.rules.messages import Outcome
from broker.rules.query import Header
from broker.rules.reading import ParsedInput
from broker.rules.subscription import subscription_id

_TRIGGERS = {**REPORT_MESSAGES, "QSB": ("Z08",), "QSX": ("J02", "J99", "J01")}


@dataclass
class Responder:
    timezone: tzinfo
    access: Access
    inbox: Inbox
    requests: SubscriptionRequests
    subscriptions: Subscriptions
    record: MessageRecord
    sender: Sender

    async def answer(self, request: Request) -> None:
        try:
            if request.refusal:
                if request.is_bed_event:
                    await self.inbox.note_refused(request.payload, request.client("publish"))
                raise request.refusal
            await self._dispatch(request)
        except Refusal as refusal:
            self._refuse(request, refusal)
        except Exception:
            logs.bug("mllp.bug", peer=request.connection.peer)
            self._refuse(request, Unavailable(INTERNAL_ERROR))

    async def _dispatch(self, request: Request) -> None:
        header, message = request.header, request.message
        if message is None or request.is_bed_event:
            return await self._report(request)
        check_header(header)
        if header.type == "ADT":
            request.client("publish")  # An unknown sender is refused for that instead.
            raise inputs.no_bed_list()
        kind = quoted(f"{header.type}^{header.trigger}")
        if header.type not in _TRIGGERS:
            problem = f"MSH-9 is {kind}; send ORU^R01, RTB^Z09, QSB^Z08 or QSX^J02"
            raise ApplicationReject(problem, Code.UNSUPPORTED_MESSAGE_TYPE, "MSH^1^9")
        if header.trigger not in _TRIGGERS[header.type]:
            problem = f"MSH-9 is {kind}; send {header.type}^{_TRIGGERS[header.type][0]}"
            raise ApplicationReject(problem, Code.UNSUPPORTED_EVENT_CODE, "MSH^1^9")
        if header.type == "QSB":
            return await self._subscribe(request, message)
        if header.type == "QSX":
            return await self._cancel(request, message)
        return await self._report(request)

    async def _report(self, request: Request) -> None:
        client = request.client("publish")
        # The store and the record share this copy.
        storable = partial(_storable, request, has_beds=client.beds is not None)
        if len(request.payload) <= inputs.QUICK:
            request.redacted = storable()
        elif len(request.payload) <= SMALL_FRAME or client.beds:
            request.redacted = await asyncio.to_thread(storable)
        read = partial(self._read, request)
        receipt = await self.inbox.receive(request.payload, client, read, redacted=request.redacted)
        if receipt.refused:
            self._record_outcome(request, "refused", receipt.reason)
            self._acknowledge(request, "AE", problems_of(receipt))
        else:
            self._record_outcome(request, "accepted")
            self._acknowledge(request, "AA", problems_of(receipt))

    def _read(self, request: Request, payload: bytes, options: Options) -> ParsedInput:
        if request.message:
            return inputs.read_message(request.message, options)
        reader = inputs.Reader(options)
        parsed = reader.read(payload)
        if request.header is not BARE_XML and request.message is None:
            self._check_senders(request, reader.headers)
        return parsed

    def _check_senders(self, request: Request, headers: list[Header]) -> None:
        """The first MSH-3 chose the client, so no other client's message may be in the batch."""
        named = {each.connection.application for each in self.access.principals.values()} - {""}
        senders = {application_name(header) for header in (request.header, *headers)}
        if len(senders) > 1 and senders & named:
            raise Forbidden("the batch has messages of several clients (MSH-3); send each apart")

    async def _subscribe(self, request: Request, message: er7.Message) -> None:
        connection, header = request.connection, request.header
        client = request.client("subscribe")
        query = read_query(message, client.timezone or self.timezone, header)
        if connection.closed.done() and not client.connection.endpoint:
            # By now the peer may have subscribed again on a new connection.
            raise Unavailable("the connection closed before the QSB was taken")
        names = (header.receiving_application, header.receiving_facility)
        addressed_to = [er7.component(name, 1) for name in names]
        connection.channel.subscribing = subscription_id(client.name, header, query.tag)
        try:
            options = unknown_options(message)
            subscriber = await self.requests.subscribe(query, client, addressed_to, options)
        finally:
            connection.channel.subscribing = ""
        request.subscription = subscriber.id
        if not query.starts and await connection.channel.prepare_reply(subscriber):
            # Changes, a reload or another QSB may have come meanwhile.
            self.subscriptions.announce()
            subscriber = self.subscriptions.subscriber(subscriber.subscription)
        if subscriber.recipient is None:
            raise Forbidden(f"client {client.name} may no longer subscribe")
        request.client("subscribe")  # Raises if a reload has removed the client meanwhile.
        self._record_outcome(request, "accepted")
        codes = codes_due(request.header, "AA")
        # The RTB is the application's answer, so an ACK goes first only when it is asked for.
        if not (query.starts or (client.connection.ack_first and "CA" not in codes)):
            codes = [code for code in codes if code == "CA"]
        for code in codes:
            connection.reply(write_ack(self.sender, request.header, code), "ACK")
        if connection.transport.is_closing():
            self.subscriptions.route(subscriber)
            return
        if not query.starts:
            connection.channel.reply(subscriber)
        self.subscriptions.route(subscriber, connection.channel)

    async def _cancel(self, request: Request, message: er7.Message) -> None:
        client = request.client("subscribe")
        request.subscription = subscription_id(client.name, request.header, read_cancel(message))
        await self.requests.cancel(request.subscription, request.header)
        self._record_outcome(request, "accepted")
        self._acknowledge(request, "AA", [])

    def _refuse(self, request: Request, refusal: Refusal) -> None:
        self._record_outcome(
            request, "refused", str(refusal), is_stored=not isinstance(refusal, Unavailable)
        )
        if not request.is_ack:
            self._acknowledge(request, application_code(refusal), [Problem.of(refusal)])

    def _acknowledge(self, request: Request, outcome: str, problems: list[Problem]) -> None:
        sender, codes = self.sender, codes_due(request.header, outcome, problems)
        if outcome == "AE" and request.header.type == "QSB":
            codes = codes or ["AE"]  # An RTB is an answer, not an ACK that can be declined.
        # The ACK quotes the wrong value. Our record of the ACK must not, as it may name a patient.
        recorded = problems
        if problems and request.redacted != request.payload:
            kept = request.redacted[:4096]  # Kept short, as it is searched once for each problem.
            recorded = [replace(each, text=unquoted(each.text, kept)) for each in problems]
        for code in codes:
            if code == "AE" and request.header.type == "QSB" and request.message:
                answer = write_query_error(sender, request.message, problems[0])
                redacted = privacy.of_answer(answer, request.header, recorded[:1])
                request.connection.reply(answer, "RTB^Z09", inputs.storable(redacted))
            elif code == codes[-1]:
                ack = write_ack(sender, request.header, code, problems)
                redacted = b""
                if recorded != problems:
                    redacted = privacy.of_answer(ack, request.header, recorded)
                request.connection.reply(ack, "ACK", redacted)
            else:
                request.connection.reply(write_ack(sender, request.header, code), "ACK")

    def _record_outcome(
        self, request: Request, outcome: Outcome, reason: str = "", *, is_stored: bool = True
    ) -> None:
        connection, header = request.connection, request.header
        connection.send_commit_block(is_stored)
        kind = "XML" if header is BARE_XML else f"{header.type}^{header.trigger}".strip("^")
        if outcome == "accepted" and header.type == "QSB" and is_plain_query(request.payload):
            details = (connection.client_name, request.subscription, header.control_id)
            self.record.add_acceptance(connection.peer, *details, request.payload, kind)
            return
        request.redacted = self.record.add(
            "in",
            connection.peer,
            request.payload,
            outcome,
            client=connection.client_name,
            type=kind,
            control_id=header.control_id,
            reason=reason,
            subscription=request.subscription,
            size=request.size,
            redacted=request.redacted,
        )


def _storable(request: Request, *, has_beds: bool) -> bytes:
    if has_beds and request.message and request.header.type == "ADT":
        return privacy.of_adt(request.message)  # This spares parsing it a second time.
    return inputs.storable(request.payload, has_beds=has_beds)
