"""A subscriber that does what Appendix B expects of one, and reconnects by itself."""

import asyncio
from collections.abc import AsyncGenerator
from dataclasses import dataclass

from broker.core.retry import RetryPolicy
from broker.errors import PeerError, Refusal
from broker.formats.hl7v2 import er7
from broker.formats.hl7v2.acks import Problem, read_ack, write_ack
from broker.formats.hl7v2.header import read_header
from broker.formats.hl7v2.sender import Sender
from broker.formats.hl7v2.z08 import dispatch
from broker.formats.hl7v2.z08.picture import MISSED_DEADLINE, read_push
from broker.formats.hl7v2.z08.queries import write_cancel, write_query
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

    @property
    def kind(self) -> str:
        """ZSB-1, or "" in the stated view."""
        return dispatch.kind_of(self.message)


@dataclass(frozen=True)
class Disconnected:
    reason: str


class SubscriptionEnded(PeerError):
    """The broker sent a last RTB. Subscribing again would undo what an admin or a peer has done."""


async def follow(target: Target, query: Query) -> AsyncGenerator[ReceivedPush | Disconnected, None]:
    """Yields each push, and each disconnect.

    Raises PeerError if the first attempt fails, and SubscriptionEnded after a last RTB.
    """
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
            if not subscribed or isinstance(error, SubscriptionEnded):
                raise
            yield Disconnected(str(error))
        await asyncio.sleep(_RETRY.delay(failures))
        failures += 1


async def _pushes(
    connection: ClientConnection, sender: Sender, query: Query, timeout: float
) -> AsyncGenerator[ReceivedPush, None]:
    is_first, last_id, wait = True, "", timeout
    kind = ""
    longest_silence = _LONGEST_SILENCE
    if query.every:
        # Two missed schedules mean that the subscription or the broker is gone.
        longest_silence = 2 * query.every + timeout
    while True:
        try:
            message = await connection.receive(wait)
        except ReceiveTimeout:
            if kind:
                raise PeerError(MISSED_DEADLINE) from None
            if is_first or query.every:
                raise
            return  # The broker may have no schedule. Subscribing again tells if it is alive.
        header = read_header(message)
        if message.first("MSA") and not (ack := read_ack(message)).accepted:
            if not is_first:
                raise SubscriptionEnded(f"{connection.name} ended the subscription: {ack.reason}")
            raise PeerError(f"{connection.name} refused the subscription: {ack.reason}")
        if header.type != "RTB":
            continue
        kind, wait = dispatch.kind_of(message), longest_silence
        try:
            reading = read_push(message)
            if kind:
                wait = dispatch.seconds_promised(message)
                dispatch.read_answers(message)  # So that no view meets a ZST that it cannot read.
        except Refusal as refusal:
            raise PeerError(f"{connection.name} sent an unreadable push: {refusal}") from None
        problems = [Problem(str(error), error.code) for error in reading.errors]
        if not is_first:  # The first push answers our QSB, so it needs no ACK.
            await connection.send(write_ack(sender, header, "AE" if problems else "AA", problems))
        if is_first or header.control_id != last_id:
            yield ReceivedPush(message, reading, reading.overdue, is_first)
        is_first, last_id = False, header.control_id


async def cancel(target: Target, to: Header, tag: str) -> None:
    async with connect(target) as connection:
        ack = read_ack(await connection.ask(write_cancel(Sender(target.application), to, tag)))
    if not ack.accepted:
        raise PeerError(f"{connection.name} refused the cancel: {ack.reason}")
