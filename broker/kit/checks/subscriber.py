"""Plays the publisher for a subscriber under test.

Appendix B requires no ACK for a report, so there is little to observe. A step passes when the
subscriber acknowledges it. It fails when the subscriber refuses it, hangs up, or stops sending
ACKs after having sent some. Otherwise it is not seen.
"""

import asyncio
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from itertools import pairwise

from broker.errors import Code, PeerError, quoted
from broker.formats.hl7v2.acks import Problem, codes_due, write_ack
from broker.formats.hl7v2.framing import frame
from broker.formats.hl7v2.header import read_header
from broker.formats.hl7v2.sender import Sender
from broker.kit.checks.pushes import Push, hospital, status_of, ward, write_push
from broker.kit.checks.received import Received
from broker.kit.checks.results import Results
from broker.kit.client import ClientConnection
from broker.kit.validation.dispatch import asks_for_dispatch
from broker.kit.validation.messages import check_message
from broker.model import Facility
from broker.rules.messages import PushKind
from broker.rules.query import Header, Query
from broker.rules.views import View

_PAUSE = 0.03  # Between the pieces of a frame, so that TCP does not join them.
_PARTS, _PART_SIZE = 3, 50
_UNSUPPORTED_PROCESSING_ID = "202"  # HL7 table 0357.
_ESCAPED = "Test A&E | Ward 2^3 ~ East\\West"
_NON_ASCII = "Test Hôpital Łódź 東京"
_PART_ID = "TEST-PART-"
_STEPS = (
    *("push", "split-frame", "escapes", "joined-frames"),
    *("non-ascii", "no-data", "parts", "repeat"),
)


class SubscriberCheck:
    def __init__(
        self,
        results: Results,
        application: str,
        timeout: float,
        wait: float,
        view: View | None = None,
    ) -> None:
        """Without a `view`, the subscriber gets the one that its QSB asks for."""
        self._given_view = view
        self._view: View = view or "stated"
        self._results, self._timeout, self._wait = results, timeout, wait
        # MSH-11 is always T, so that no dispatcher can mistake these hospitals for real ones.
        self._sender = Sender(application, drill=True)
        self.status = {"TEST-1": _hospital("TEST-1", 1)}  # What the subscriber has been sent.
        self._changed = asyncio.Event()
        self._query: Query | None = None
        self._connection: ClientConnection | None = None  # The open connection that subscribed.
        self._tags: list[str] = []  # The query tag of each QSB, in order.
        self._sent: set[str] = set()
        self._acks: list[Received] = []
        self._acknowledges = self._has_ended = False

    async def run(self, notify: Callable[[str], None]) -> None:
        results = self._results
        if not await self._first_query():
            return
        for rule in _STEPS:
            results.not_seen(rule, "the subscriber had cancelled, or gone")
        results.not_seen("acks", "it sent none, and Appendix B asks for none")
        for rule, messages in self._steps():
            await self._step(rule, messages)
            stays = results.outcome("stays") == "pass"
            if not (stays and await self._until(lambda: self._connection, self._timeout)):
                break
        results.notes.append(f"compare with what the subscriber took in: {self._expected()}")
        if self._connection and not self._has_ended:
            notify("dropping the connection; the subscriber should subscribe again")
            await self._check_reconnect(self._connection)
        results.not_seen("cancel", f"none came in {self._timeout:g} s")
        if not self._has_ended:
            notify("now make the subscriber cancel")
            await self._until(lambda: False, self._timeout)

    async def _first_query(self) -> bool:
        if await self._until(lambda: self._connection, self._timeout):
            return True
        if not self._has_ended:
            self._results.abort_reason = f"nothing subscribed in {self._timeout:g} s"
        return False

    def _steps(self) -> Iterator[tuple[str, list[bytes]]]:
        yield "push", [self._report([_hospital("TEST-1", 2)])]
        yield "split-frame", [self._report([_hospital("TEST-1", 3)])]
        yield "escapes", [self._report([_hospital("TEST-2", 0, _ESCAPED)])]
        yield "joined-frames", [self._report([_hospital("TEST-1", beds)]) for beds in (4, 5)]
        yield "non-ascii", [self._report([_hospital("TEST-3", -1, _NON_ASCII)])]
        yield "no-data", [self._report([])]
        many = [_hospital(f"{_PART_ID}{n:03}", n % 20) for n in range(_PARTS * _PART_SIZE)]
        starts = range(0, len(many), _PART_SIZE)
        yield "parts", [self._report(many, slice(n, n + _PART_SIZE)) for n in starts]
        yield "repeat", [self._report([_hospital("TEST-1", 6)])] * 2

    async def _step(self, rule: str, messages: list[bytes]) -> None:
        connection, results, start, queries = (
            self._connection,
            self._results,
            len(self._acks),
            len(self._tags),
        )
        assert connection
        with suppress(PeerError):
            for piece in _pieces(rule, messages):
                await connection.write(piece)
                await asyncio.sleep(_PAUSE)
        ids = [_control_id(message) for message in messages]

        def replies() -> list[Received]:
            return [ack for ack in self._acks[start:] if ack.acknowledged_id in ids]

        wait = self._timeout if self._acknowledges else self._wait
        await self._until(
            lambda: len(replies()) >= len(ids) or self._connection is not connection, wait
        )
        if self._connection is not connection:
            # It may have hung up in order to cancel on a new connection, which is no fault.
            await self._until(lambda: self._connection, self._wait)
        has_cancelled = self._has_ended and len(self._tags) == queries
        if rule == "push" and not has_cancelled:
            # Appendix B does not say which connection a report takes.
            results.judge(
                "stays", self._connection is connection, "it hung up before the second report"
            )
        refusals = [reply.refusal for reply in replies() if reply.refusal]
        if any(_UNSUPPORTED_PROCESSING_ID in reply.texts("ERR", 3) for reply in replies()):
            results.abort_reason = "the subscriber refuses MSH-11 T; set it to take training data"
            self._has_ended = True
        elif refusals:
            results.judge(rule, False, refusals[0])
        elif rule == "non-ascii" and messages[0].isascii():
            results.not_seen(rule, "the character set in its QSB is ASCII")
        elif len(replies()) >= len(ids):
            self._acknowledges = results.judge(rule, True, "")
        elif has_cancelled or results.outcome("stays") != "pass":
            return
        elif self._connection is not connection:
            results.judge(rule, False, "it hung up")
        elif self._acknowledges:
            results.judge(rule, False, f"it acknowledged {len(replies())} of {len(ids)} messages")
        else:
            results.not_seen(rule, "it stayed connected, and sent no ACK for it")

    async def _check_reconnect(self, connection: ClientConnection) -> None:
        count = len(self._tags)
        connection.close()
        await self._until(lambda: len(self._tags) > count, self._timeout)
        if tags := self._tags[count:]:
            problem = f"the new tag {quoted(tags[0])} leaves the old subscription standing"
            self._results.judge("reconnect", tags[0] == self._tags[count - 1], problem)
        elif not self._has_ended:
            self._results.judge("reconnect", False, f"no QSB came in {self._timeout:g} s")

    def _report(
        self, facilities: Sequence[Facility], part: slice = slice(None), kind: PushKind = "CHANGE"
    ) -> bytes:
        assert self._query
        self.status |= {facility.id: facility for facility in facilities[part]}
        push = Push(kind, tuple(map(status_of, facilities)), part)
        return self._noted(write_push(self._sender, self._query, self._view, push))

    async def _first_report(self) -> bytes:
        # It is a simple one. Otherwise a subscriber that crashed on a hard step would crash again
        # each time it came back.
        return self._report([self.status["TEST-1"]], kind="FULL")

    def _noted(self, message: bytes) -> bytes:
        self._sent.add(_control_id(message))
        return message

    def _expected(self) -> str:
        named = [
            f'"{facility.name.text}" with {beds.available}'
            for id, facility in self.status.items()
            if not id.startswith(_PART_ID) and facility.name and (beds := facility.services[0].beds)
        ]
        return f"facilities: {len(self.status)}; free burn beds: {', '.join(named)}"

    async def _until(self, condition: Callable[[], object], seconds: float) -> bool:
        """Returns whether it came true before the time was up or the subscriber was done."""
        with suppress(TimeoutError):
            async with asyncio.timeout(seconds):
                while not (condition() or self._has_ended):
                    self._changed.clear()
                    await self._changed.wait()
        return bool(condition()) and not self._has_ended

    async def handle(self, connection: ClientConnection) -> None:
        """Takes what the subscriber sends, on any connection and at any time."""
        try:
            while True:
                if message := self._results.judge_block(await connection.block()):
                    await self._handle_message(message, connection)
                self._changed.set()
        finally:
            if connection.unframed:
                self._results.judge("framing", False, connection.unframed)
            if self._connection is connection:
                self._connection = None
            self._changed.set()

    async def _handle_message(self, message: Received, connection: ClientConnection) -> None:
        results = self._results
        header = read_header(message.message)  # Our writers address their replies with this.
        findings = check_message(message.message)
        kind = message.text("MSH", 9).upper()[:9]
        if kind == "QSX" and not self._tags:
            # It may clear an old subscription before it makes a new one.
            await self._reply(connection, header, "")
        elif kind == "QSX":
            results.judge_findings("cancel", findings, kind)
            tag = message.text("QID", 1)
            problem = f"QID-1 is {quoted(tag)}, which is not the tag of its QSB"
            is_known = results.judge("cancel", tag in self._tags, problem)
            await self._reply(connection, header, "" if is_known else problem)
            self._has_ended = True
        elif kind == "ACK" or message.has("MSA"):
            results.judge_findings("acks", findings, kind)
            if message.has("MSA"):
                id = message.acknowledged_id
                results.judge(
                    "acks", id in self._sent, f"MSA-2 is {quoted(id)}, which we never sent"
                )
                self._acks.append(message)
        else:
            results.judge_findings("query", findings, kind)
            await self._subscribe(message, header, connection)

    async def _subscribe(
        self, message: Received, header: Header, connection: ClientConnection
    ) -> None:
        tag = message.text("QPD", 2)
        if message.text("MSH", 9).upper() != "QSB" or not tag:
            self._results.judge("query", False, "expected a QSB^Z08 with a tag in QPD-2")
            await self._reply(connection, header, "send a QSB^Z08 with a tag in QPD-2")
            self._has_ended = not self._tags
            return
        self._query = Query(header, tag, str(message.message.require("QPD")))
        if self._given_view is None and asks_for_dispatch(message.message):
            self._view = "dispatch"
        if "CA" in codes_due(header, "AA"):
            await connection.send(write_ack(self._sender, header, "CA"))
        await connection.send(await self._first_report())
        self._tags.append(self._query.tag)
        self._connection = connection

    async def _reply(self, connection: ClientConnection, to: Header, problem: str) -> None:
        outcome, problems = "AA", []
        if problem:
            outcome, problems = "AE", [Problem(problem, Code.APPLICATION_INTERNAL_ERROR)]
        for code in codes_due(to, outcome, problems):
            await connection.send(write_ack(self._sender, to, code, problems))


def _pieces(rule: str, messages: list[bytes]) -> list[bytes]:
    frames = list(map(frame, messages))
    if rule == "joined-frames":
        return [b"".join(frames)]
    if rule == "split-frame":
        # After the start byte, inside MSH, half-way, and between the two end bytes.
        (whole,) = frames
        cuts = (0, 1, 3, len(whole) // 2, len(whole) - 1, len(whole))
        return [whole[start:end] for start, end in pairwise(cuts)]
    return frames


def _control_id(message: bytes) -> str:
    return Received(message).raw("MSH", 10)


def _hospital(id: str, beds: int, name: str = "") -> Facility:
    return hospital(id, ward("burnUnit", beds, name="Burn unit"), name=name)
