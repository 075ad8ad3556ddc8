"""A subscriber's endpoint, which answers as it is told to."""

import asyncio
from collections.abc import Callable

from broker.errors import Code, Refusal
from broker.formats.hl7v2 import er7
from broker.formats.hl7v2.acks import Problem, codes_due, write_ack
from broker.formats.hl7v2.header import read_header
from broker.formats.hl7v2.sender import Sender
from broker.kit.client import ClientConnection
from broker.model.query import Header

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

    async def attend(self, connection: ClientConnection) -> None:
        while not self.done.is_set():
            self._show(payload := await connection.frame())
            try:
                if replies := self._replies(payload):
                    await asyncio.sleep(self._delay)
                for reply in replies:
                    await connection.send(reply)
            finally:  # A sender that gave up waiting has still sent a message.
                if self._left is not None:
                    self._left -= 1
                    if self._left == 0:
                        self.done.set()

    def _replies(self, payload: bytes) -> list[bytes]:
        if self._code is None:
            return []
        code, problems = self._code, [] if self._code == "AA" else [_ON_REQUEST]
        try:
            message: er7.Message | None = er7.parse(payload)
        except Refusal as refusal:
            message, code, problems = er7.parse_msh(payload), "AR", [Problem.of(refusal)]
        header = read_header(message) if message else Header()
        codes = [] if header.type == "ACK" else codes_due(header, code, problems)
        return [write_ack(self._sender, header, c, () if c == "CA" else problems) for c in codes]
