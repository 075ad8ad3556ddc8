"""A subscriber that does what Appendix B expects of one, and reconnects by itself."""

import asyncio
from collections.abc import AsyncGenerator
from dataclasses import dataclass

from broker.core.retry import RetryPolicy
from broker.errors import PeerError, Refusal
from broker.formats.common.context import Context
from broker.formats.hl7v2 import er7
from broker.formats.hl7v2.acks import Problem, read_ack, write_ack
from broker.formats.hl7v2.header import read_header
from broker.formats.hl7v2.sender import Sender
from broker.formats.hl7v2.z08.queries import write_cancel, write_query
from broker.formats.hl7v2.z08.rtb_reader import read_rtb
from broker.kit.client import ClientConnection, ReceiveTimeout, Target, connect
from broker.rules.query import Header, Query
from broker.rules.reading import ParsedInput

_RETRY = RetryPolicy(longest=5.0, first=0.1)
_LONGEST_SILENCE = 630.0  # A little over two of the broker's default schedules.


@dataclass(frozen=True)
class ReceivedPush:
    message: er7.Message
    reading: ParsedInput
    overdue: set[str]
    is_first: bool  # The first push on a connection starts a full status.


@dataclass(frozen=True)
class Disconnected:
    reason: str


async def follow(target: Target, query: Query) -> AsyncGenerator[ReceivedPush | Disconnected, None]:
    """Yields each push, and each disconnect. Only the first attempt raises PeerError."""
    sender = Sender(target.application)
    subscribed, failures = False, 0
    while True:
        try:
            async with connect(target) as connection:
                await connection.send(write_query(sender, query))
                async for push in _pushes(connection, sender, query, target.timeout):
                    subscribed, failures = True, 0
                    yield push
        except PeerError as error:
            if not subscribed:
                raise
            yield Disconnected(str(error))
        await asyncio.sleep(_RETRY.delay(failures))
        failures += 1


async def _pushes(
    connection: ClientConnection, sender: Sender, query: Query, timeout: float
) -> AsyncGenerator[ReceivedPush, None]:
    is_first, last_id, wait = True, "", timeout
    longest_silence = _LONGEST_SILENCE
    if query.every:
        # Two missed schedules mean that the subscription or the broker is gone.
        longest_silence = 2 * query.every + timeout
    while True:
        try:
            message = await connection.receive(wait)
        except ReceiveTimeout:
            if is_first or query.every:
                raise
            return  # The broker may have no schedule. Subscribing again tells if it is alive.
        header = read_header(message)
        if message.first("MSA") and not (ack := read_ack(message)).accepted:
            raise PeerError(f"{connection.name} refused the subscription: {ack.reason}")
        if header.type != "RTB":
            continue
        context = Context()
        try:
            overdue = read_rtb(message, context)
            problems = [Problem(str(error), error.code) for error in context.reading.errors]
        except Refusal as refusal:
            raise PeerError(f"{connection.name} sent an unreadable push: {refusal}") from None
        if not is_first:  # The first push answers our QSB, so it needs no ACK.
            await connection.send(write_ack(sender, header, "AE" if problems else "AA", problems))
        if is_first or header.control_id != last_id:
            yield ReceivedPush(message, context.reading, overdue, is_first)
        is_first, last_id, wait = False, header.control_id, longest_silence


async def cancel(target: Target, to: Header, tag: str) -> None:
    async with connect(target) as connection:
        ack = read_ack(await connection.ask(write_cancel(Sender(target.application), to, tag)))
    if not ack.accepted:
        raise PeerError(f"{connection.name} refused the cancel: {ack.reason}")
