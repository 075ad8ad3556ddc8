"""What each message that a peer sends means, and what it is answered with."""

from contextlib import suppress
from typing import TYPE_CHECKING

from broker import logs
from broker.core.commit.changes import Outcome, subscription_id
from broker.errors import ApplicationReject, Code, Forbidden, Refusal, TooLarge, Unavailable, quoted
from broker.formats import inputs
from broker.formats.context import Context, Options
from broker.formats.have.document import is_xml, without_mark
from broker.formats.hl7v2 import batches, er7, wrapped
from broker.formats.hl7v2.acks import Problem, application_code, codes_due, write_ack
from broker.formats.hl7v2.header import application_name, check_header, read_header
from broker.formats.hl7v2.z08.queries import read_cancel, read_query
from broker.formats.hl7v2.z08.rtb import write_query_error
from broker.formats.inputs import REPORT_MESSAGES
from broker.mllp.connection import SMALL_FRAME
from broker.model.query import Header
from broker.model.reading import ParsedInput

if TYPE_CHECKING:
    pass

if TYPE_CHECKING:
    from broker.mllp.session import InboundConnection

_TRIGGERS = {**REPORT_MESSAGES, "QSB": ("Z08",), "QSX": ("J02", "J99", "J01")}
_BARE_XML = Header(type="XML", trigger="R01")
_FAILED = "the broker failed on this message; its log has the cause"


class Request:
    def __init__(
        self,
        session: "InboundConnection",
        payload: bytes,
        refusal: Refusal | None = None,
        size: int = 0,
    ) -> None:
        """With a `refusal`, the payload is only the start of a frame that was given up."""
        self.payload = payload
        self.message: er7.Message | None = None
        self.header = Header()
        self._session, self._hub = session, session.hub
        self._refusal, self._size = refusal, size
        self._subscription = ""
        self._redacted = b""
        try:
            self._parse()
        except Refusal as unreadable:
            self._refusal = refusal or unreadable
        except Exception:
            logs.bug("mllp.bug", peer=session.peer)
            self._refusal = refusal or Unavailable(_FAILED)
        if self._refusal and not self.header.type:
            with suppress(Exception):  # Even if the parser fails again, the frame is answered.
                self.header = inputs.header_of(payload) or self.header

    def _parse(self) -> None:
        """Leaves `message` empty for what only `formats.read` can take apart."""
        payload = self.payload
        # A large report is parsed beside the loop. Its first line is enough to route it.
        large = len(payload) > SMALL_FRAME
        start = payload[:1024].replace(b"\0", b"").lstrip(b"\xff\xfe")
        if is_xml(start):
            self.header = inputs.header_of(payload) or _BARE_XML
            if self._refusal or large or self.header.type in ("XML", *REPORT_MESSAGES):
                return
            payload = wrapped.find(without_mark(payload), Context(self._hub.options))[0]
        if self._refusal:
            return
        if b"\0" in payload[:4] and batches.is_er7(start):
            # Its characters may hold the byte that ends a frame, so it may have been cut anywhere.
            problem = "the message is in UTF-16 or UTF-32, which MLLP cannot frame; send UTF-8"
            raise ApplicationReject(problem, Code.DATA_TYPE_ERROR, "MSH^1^18")
        if batches.is_batch(payload):
            self.header = inputs.header_of(payload) or self.header
            return
        message = er7.parse_header(payload) if large else er7.parse(payload)
        self.header = read_header(message)
        if large and self.header.type not in REPORT_MESSAGES:
            raise TooLarge(f"only a report may be over {SMALL_FRAME} bytes")
        self.message = message

    @property
    def is_ack(self) -> bool:
        """Some peers' ACKs have no MSH-9, or repeat the RTB's."""
        if self.header.type == "ACK":
            return True
        names = {segment.name for segment in self.message.segments} if self.message else set()
        small = len(self.payload) <= SMALL_FRAME
        return small and "MSA" in names and names <= {"MSH", "SFT", "MSA", "ERR"}

    async def answer(self) -> None:
        try:
            if self._refusal:
                raise self._refusal
            await self._dispatch()
        except Refusal as refusal:
            self._refuse(refusal)
        except Exception:
            logs.bug("mllp.bug", peer=self._session.peer)
            self._refuse(Unavailable(_FAILED))

    async def _dispatch(self) -> None:
        header, message = self.header, self.message
        if message is None:
            return await self._report()
        check_header(header)
        kind = quoted(f"{header.type}^{header.trigger}")
        if header.type not in _TRIGGERS:
            problem = f"MSH-9 is {kind}; send ORU^R01, RTB^Z09, QSB^Z08 or QSX^J02"
            raise ApplicationReject(problem, Code.UNSUPPORTED_MESSAGE_TYPE, "MSH^1^9")
        if header.trigger not in _TRIGGERS[header.type]:
            problem = f"MSH-9 is {kind}; send {header.type}^{_TRIGGERS[header.type][0]}"
            raise ApplicationReject(problem, Code.UNSUPPORTED_EVENT_CODE, "MSH^1^9")
        if header.type == "QSB":
            return await self._subscribe(message)
        return await (self._cancel(message) if header.type == "QSX" else self._report())

    async def _report(self) -> None:
        client = self._session.identify(application_name(self.header), "publish")
        if len(self.payload) <= SMALL_FRAME:  # Once, for both the store and the record.
            self._redacted = inputs.storable(self.payload)
        receipt = await self._hub.ingest(self.payload, client, self._read, redacted=self._redacted)
        self._settle("refused" if receipt.refused else "accepted", receipt.reason)
        self._acknowledge("AE" if receipt.refused else "AA", receipt.problems)

    def _read(self, payload: bytes, options: Options) -> ParsedInput:
        if self.message and len(payload) <= SMALL_FRAME:
            return inputs.read_message(self.message, options)
        reader = inputs.Reader(options)
        reading = reader.read(payload)
        if self.header is not _BARE_XML and self.message is None:
            self._check_senders(reader.headers)
        return reading

    def _check_senders(self, headers: list[Header]) -> None:
        """The first MSH-3 chose the client, whose rights must not pass to another's messages."""
        clients = self._hub.config.clients
        named = {client.application for client in clients if client.application}
        senders = {application_name(header) for header in (self.header, *headers)}
        if len(senders) > 1 and senders & named:
            raise Forbidden("the batch has messages of several clients (MSH-3); send each apart")

    async def _subscribe(self, message: er7.Message) -> None:
        session, hub = self._session, self._hub
        client = session.identify(application_name(self.header), "subscribe")
        query = read_query(message, hub.config.timezone, self.header)
        if session.closed.done() and not client.endpoint:
            # By now the peer may have subscribed again on a new connection.
            raise Unavailable("the connection closed before the QSB was taken")
        subscriber = await hub.subscribe(query, client)
        self._subscription = subscriber.id
        if subscriber.client is None:
            raise Forbidden(f"client {client.name} may no longer subscribe")
        session.identify(application_name(self.header), "subscribe")  # A reload may have come.
        self._settle("accepted")
        codes = codes_due(self.header, "AA")
        # The RTB is the application's answer, so an ACK goes first only when it is asked for.
        if not (query.starts or (client.ack_first and "CA" not in codes)):
            codes = [code for code in codes if code == "CA"]
        for code in codes:
            session.reply(write_ack(hub.sender, self.header, code), "ACK")
        is_open = not session.transport.is_closing()
        if is_open and not query.starts:
            session.channel.answer(subscriber)
        hub.subscriptions.route(subscriber, session.channel if is_open else None)

    async def _cancel(self, message: er7.Message) -> None:
        client = self._session.identify(application_name(self.header), "subscribe")
        self._subscription = subscription_id(client.name, self.header, read_cancel(message))
        await self._hub.cancel(self._subscription, self.header)
        self._settle("accepted")
        self._acknowledge("AA", [])

    def _refuse(self, refusal: Refusal) -> None:
        self._settle("refused", str(refusal), kept=not isinstance(refusal, Unavailable))
        if not self.is_ack:
            self._acknowledge(application_code(refusal), [Problem.of(refusal)])

    def _acknowledge(self, outcome: str, problems: list[Problem]) -> None:
        sender, codes = self._hub.sender, codes_due(self.header, outcome, problems)
        if outcome == "AE" and self.header.type == "QSB":
            codes = codes or ["AE"]  # An RTB is an answer, not an ACK that can be declined.
        for code in codes:
            if code == "AE" and self.header.type == "QSB" and self.message:
                self._session.reply(write_query_error(sender, self.message, problems[0]), "RTB^Z09")
            else:
                told = problems if code == codes[-1] else ()
                self._session.reply(write_ack(sender, self.header, code, told), "ACK")

    def _settle(self, outcome: Outcome, reason: str = "", *, kept: bool = True) -> None:
        session, header = self._session, self.header
        session.commit(kept)
        self._hub.recorder.add(
            "in",
            session.peer,
            self.payload,
            outcome,
            client=session.client_name,
            type="XML" if header is _BARE_XML else f"{header.type}^{header.trigger}".strip("^"),
            control_id=header.control_id,
            reason=reason,
            subscription=self._subscription,
            size=self._size,
            redacted=self._redacted,
        )
