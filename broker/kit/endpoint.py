"""The endpoint behind `listen`: it shows each message, and answers with a chosen ACK code."""

import asyncio
from collections.abc import Callable

from broker.errors import Code, Refusal
from broker.formats.hl7v2 import er7
from broker.formats.hl7v2.acks import Problem, codes_due, write_ack
from broker.formats.hl7v2.header import read_header
from broker.formats.hl7v2.sender import Sender
from broker.kit.client import ClientConnection
from broker.rules.query import Header

_ON_REQUEST = Problem("refused on request, as a test", Code.APPLICATION_INTERNAL_ERROR)


class Endpoint:
    def __init__(
        self,
        application: str,
        code: str | None,
        delay: float,
        count: int | None,
        show: Callable[[bytes], None],
    ) -> None:
        """`code` is AA, AE, AR, or None for silence. `done` is set after `count` messages."""
        self.done = asyncio.Event()
        self._sender, self._code, self._delay = Sender(application), code, delay
        self._left, self._show = count, show

    async def handle(self, connection: ClientConnection) -> None:
        while not self.done.is_set():
            payload = await connection.frame()
            self._show(payload)
            try:
                if replies := self._replies(payload):
                    await asyncio.sleep(self._delay)
                for reply in replies:
                    await connection.send(reply)
            finally:  # The message counts even if its sender gave up waiting for the ACK.
                if self._left is not None:
                    self._left -= 1
                    if self._left == 0:
                        self.done.set()

    def _replies(self, payload: bytes) -> list[bytes]:
        if self._code is None:
            return []
        code = self._code
        problems = [] if code == "AA" else [_ON_REQUEST]
        try:
            message: er7.Message | None = er7.parse(payload)
        except Refusal as refusal:
            message, code, problems = er7.parse_msh(payload), "AR", [Problem.of(refusal)]
        header = read_header(message) if message else Header()
        if header.type == "ACK":
            return []
        # A CA only says that the message arrived, so it carries no ERR.
        return [
            write_ack(self._sender, header, due, [] if due == "CA" else problems)
            for due in codes_due(header, code, problems)
        ]
