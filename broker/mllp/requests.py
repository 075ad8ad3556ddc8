"""A message that a peer has sent, parsed far enough to route it."""

from collections.abc import Callable
from contextlib import suppress

from broker import logs
from broker.config.settings import Role
from broker.core.access import Principal
from broker.errors import ApplicationReject, Code, Forbidden, Refusal, TooLarge, Unavailable
from broker.formats import inputs
from broker.formats.common.context import Context, Options
from broker.formats.common.decoding import is_xml, without_mark
from broker.formats.hl7v2 import batches, er7, v2xml
from broker.formats.hl7v2.header import application_name, read_header
from broker.formats.inputs import REPORT_MESSAGES
from broker.mllp.connection import SMALL_FRAME, Connection
from broker.rules.query import Header

BARE_XML = Header(type="XML", trigger="R01")
_MAX_LINES = 12_000  # Of a message that is parsed on the event loop.
INTERNAL_ERROR = "the broker failed on this message; its log has the cause"


class Request:
    def __init__(
        self,
        connection: Connection,
        identify: Callable[[str, Role], Principal],
        options: Options,
        payload: bytes,
        refusal: Refusal | None = None,
        size: int = 0,
    ) -> None:
        """With a `refusal`, the payload is only the start of a frame that was given up."""
        self.payload = payload
        self.message: er7.Message | None = None
        self.header = Header()
        self.connection = connection
        self._identify, self._options = identify, options
        self.refusal, self.size = refusal, size
        self.subscription = ""  # The id of the subscription that a QSB or QSX is about.
        self.redacted = b""  # What may be stored of it, once that is known.
        try:
            self._parse()
        except Refusal as unreadable:
            self.refusal = refusal or unreadable
        except Exception:
            logs.bug("mllp.bug", peer=connection.peer)
            self.refusal = refusal or Unavailable(INTERNAL_ERROR)
        if self.refusal and not self.header.type:
            with suppress(Exception):  # Even if the parser fails again, the frame is answered.
                self.header = inputs.header_of(payload) or self.header

    def _parse(self) -> None:
        """Leaves `message` as None for XML, a batch or a long report, which the inbox parses."""
        payload = self.payload
        large = len(payload) > SMALL_FRAME
        start = payload[:1024].replace(b"\0", b"").lstrip(b"\xff\xfe")
        if is_xml(start):
            self.header = inputs.header_of(payload) or BARE_XML
            if self.refusal or large or self.header.type in ("XML", *REPORT_MESSAGES):
                return
            payload = v2xml.find_messages(without_mark(payload), Context(self._options))[0]
        if self.refusal:
            return
        if b"\0" in payload[:4] and batches.is_er7(start):
            # Its characters may hold the byte that ends a frame, so it may have been cut anywhere.
            problem = "the message is in UTF-16 or UTF-32, which MLLP cannot frame; send UTF-8"
            raise ApplicationReject(problem, Code.DATA_TYPE_ERROR, "MSH^1^18")
        # A long report is parsed later, in a thread. Its first line is enough to route it.
        if len(payload) > inputs.QUICK:
            header = inputs.header_of(payload)
            if header and header.type in (*REPORT_MESSAGES, "ADT"):
                self.header = header
                return
        if batches.is_batch(payload):
            self.header = inputs.header_of(payload) or self.header
            return
        if large or max(payload.count(b"\r"), payload.count(b"\n")) > _MAX_LINES:
            self.header = read_header(er7.parse_header(payload))
            raise TooLarge(f"only a report may be over {SMALL_FRAME} bytes or {_MAX_LINES} lines")
        message = er7.parse(payload)
        self.header, self.message = read_header(message), message

    @property
    def is_ack(self) -> bool:
        """Some peers' ACKs have no MSH-9, or repeat the RTB's."""
        if self.header.type == "ACK":
            return True
        if self.message is None:
            return False
        names = {segment.name for segment in self.message.segments}
        return "MSA" in names and names <= {"MSH", "SFT", "MSA", "ERR"}

    @property
    def is_bed_event(self) -> bool:
        """Whether it is ADT from a client that has a bed list. Any other ADT is refused."""
        if self.header.type != "ADT":
            return False
        try:
            return self.client("publish").beds is not None
        except Forbidden:
            return False

    def client(self, role: Role) -> Principal:
        """Who sent it. Raises Refusal unless that is a client with this role."""
        return self._identify(application_name(self.header), role)
