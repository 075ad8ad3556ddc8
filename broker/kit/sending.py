"""Sends messages as they are, and waits for the replies that each is due."""

import time
from collections.abc import Callable, Sequence
from contextlib import AsyncExitStack, suppress

from broker.errors import PeerError, Refusal, quoted
from broker.formats.hl7v2 import er7
from broker.formats.hl7v2.acks import codes_due, read_ack
from broker.formats.hl7v2.escapes import NULL
from broker.formats.hl7v2.header import read_header
from broker.formats.hl7v2.z08.picture import is_last_part
from broker.kit.client import ClientConnection, ReceiveTimeout, Target, connect
from broker.rules.query import Header

_ERROR_ACK_WAIT = 1.0  # Seconds to wait for an ACK that comes only on error.


async def send(
    target: Target,
    messages: Sequence[tuple[str, bytes]],
    wait: float,
    show: Callable[[bytes], None],
    on_problem: Callable[[str], None],
) -> bool:
    """Each message has a name for `on_problem`. Returns whether none was refused.

    Raises PeerError only when it cannot connect.
    """
    accepted = True
    async with AsyncExitStack() as stack:
        connection: ClientConnection | None = None
        for name, data in messages:
            if connection is None or not await _watch(connection, 0.01, show):
                connection = await stack.enter_async_context(connect(target))
            try:
                await connection.send(data)
                problem = await _Exchange(data).finish(connection, target.timeout, show)
            except PeerError as error:
                problem = str(error)
                connection.close()  # A late reply would be mistaken for the next message's.
                connection = None
            if problem:
                on_problem(f"{name}: {problem}")
                accepted = False
        if connection and wait and not await _watch(connection, wait, show):
            on_problem(f"{connection.name} closed the connection")
    return accepted


async def _watch(
    connection: ClientConnection, seconds: float, show: Callable[[bytes], None]
) -> bool:
    """Shows what comes meanwhile. Returns whether the connection is still open."""
    end = time.monotonic() + seconds
    try:
        while (left := end - time.monotonic()) > 0:
            show(await connection.frame(left))
    except PeerError as error:
        return isinstance(error, ReceiveTimeout)
    return True


class _Exchange:
    def __init__(self, data: bytes) -> None:
        try:
            message: er7.Message | None = er7.parse(data)
        except Refusal:
            message = er7.parse_msh(data)
        header, rcp = Header(), None
        if message:
            header, rcp = read_header(message), message.first("RCP")
        is_deferred = rcp is not None and rcp.text(1).upper() == "D"
        self.header = header
        self.wants_report = header.type == "QSB" and not is_deferred
        self.due = codes_due(header, "AA")
        if header.type == "ACK":
            self.due = [code for code in self.due if code == "CA"]

    async def finish(
        self, connection: ClientConnection, timeout: float, show: Callable[[bytes], None]
    ) -> str:
        """Waits for the replies. Returns what went wrong, or an empty string."""
        end = time.monotonic() + timeout
        while self.wants_report or self.due:
            show(payload := await connection.frame(max(end - time.monotonic(), 0)))
            if problem := self._check_reply(payload):
                return problem
        if "ER" in (self.header.accept_ack, self.header.application_ack):
            with suppress(PeerError):
                show(payload := await connection.frame(min(timeout, _ERROR_ACK_WAIT)))
                return self._check_reply(payload)
        return ""

    def _check_reply(self, payload: bytes) -> str:
        try:
            reply = er7.parse(payload)
        except Refusal:
            return "the reply is not HL7"
        is_report = reply.msh.text(9) == "RTB"
        if reply.first("MSA"):
            ack = read_ack(reply)
            is_ours = ack.control_id == self.header.control_id.strip()
            if not ack.accepted and (is_ours or ack.control_id in ("", NULL)):
                return f"refused with {ack.code}"
            if not is_ours and is_report:
                return ""  # It is a push for an earlier QSB.
            if not is_ours:
                return f"the reply is for message {quoted(ack.control_id)}"
            if ack.code == "CA":
                self.due = self.due[1:]
            else:
                self.due = []
        elif not is_report:
            return "the reply has no MSA"
        if is_report and self.wants_report and is_last_part(reply):
            self.wants_report, self.due = False, []
        return ""
