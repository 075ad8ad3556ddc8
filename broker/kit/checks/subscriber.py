"""Plays the publisher for a subscriber under test.

Appendix B has no ACK for a report, so little shows from outside. A step passes when the subscriber
acknowledges it. It fails when the subscriber refuses it, hangs up, or goes quiet having
acknowledged before. Otherwise it is not seen.
"""

import asyncio
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from itertools import pairwise

from broker.errors import Code, PeerError, quoted
from broker.formats.hl7v2 import charsets
from broker.formats.hl7v2.acks import Problem, codes_due, write_ack
from broker.formats.hl7v2.framing import frame
from broker.formats.hl7v2.header import read_header
from broker.formats.hl7v2.sender import Sender
from broker.formats.hl7v2.z08.rtb import Envelope, qak_counts
from broker.kit.checks import reports
from broker.kit.checks.received import Received
from broker.kit.checks.reports import hospital
from broker.kit.checks.results import Results
from broker.kit.client import ClientConnection
from broker.kit.validation.messages import check_message
from broker.model import Facility
from broker.rules.query import Header, Query

_PAUSE = 0.03  # Between the pieces of a frame, so that TCP does not join them.
_PARTS, _PART_SIZE = 3, 50
_UNSUPPORTED_PROCESSING_ID = "202"  # HL7 table 0357.
_STEPS = (
    *("push", "split-frame", "escapes", "joined-frames"),
    *("non-ascii", "no-data", "parts", "repeat"),
)


class SubscriberCheck:
    def __init__(self, results: Results, application: str, timeout: float, wait: float) -> None:
        self._results, self._timeout, self._wait = results, timeout, wait
        # Marked T, whatever the QSB says: a dispatcher must never take these hospitals for real.
        self._sender = Sender(application, drill=True)
        self.status = {"TEST-1": hospital("TEST-1", 1)}  # What the subscriber has been sent.
        self._changed = asyncio.Event()
        self._query: Query | None = None
        self._line: ClientConnection | None = None  # The open connection that subscribed.
        self._tags: list[str] = []  # The query tag of each QSB, in order.
        self._sent: set[str] = set()
        self._acks: list[Received] = []
        self._acknowledges = self._has_ended = False

    async def run(self, tell: Callable[[str], None]) -> None:
        results = self._results
        if not await self._until(lambda: self._line, self._timeout):
            if not self._has_ended:
                results.cut_short = f"nothing subscribed in {self._timeout:g} s"
            return
        for rule in _STEPS:
            results.unseen(rule, "the subscriber had cancelled, or gone")
        results.unseen("acks", "it sent none, and Appendix B asks for none")
        for rule, messages in self._steps():
            await self._step(rule, messages)
            stays = results.outcome("stays") == "pass"
            if not (stays and await self._until(lambda: self._line, self._timeout)):
                break
        results.notes.append(f"compare with what the subscriber took in: {self._expected()}")
        if self._line and not self._has_ended:
            tell("dropping the connection; the subscriber should subscribe again")
            await self._drop(self._line)
        results.unseen("cancel", f"none came in {self._timeout:g} s")
        if not self._has_ended:
            tell("now make the subscriber cancel")
            await self._until(lambda: False, self._timeout)

    # The script.

    def _steps(self) -> Iterator[tuple[str, list[bytes]]]:
        yield "push", [self._report([hospital("TEST-1", 2)])]
        yield "split-frame", [self._report([hospital("TEST-1", 3)])]
        yield "escapes", [self._report([hospital("TEST-2", 0, reports.ESCAPED)])]
        yield "joined-frames", [self._report([hospital("TEST-1", beds)]) for beds in (4, 5)]
        yield "non-ascii", [self._report([hospital("TEST-3", -1, reports.NON_ASCII)])]
        yield "no-data", [self._report([])]
        many = [hospital(f"TEST-PART-{n:03}", n % 20) for n in range(_PARTS * _PART_SIZE)]
        yield "parts", [self._report(many, n, _PART_SIZE) for n in range(0, len(many), _PART_SIZE)]
        yield "repeat", [self._report([hospital("TEST-1", 6)])] * 2

    async def _step(self, rule: str, messages: list[bytes]) -> None:
        line, results, start, queries = self._line, self._results, len(self._acks), len(self._tags)
        assert line
        with suppress(PeerError):
            for piece in _pieces(rule, messages):
                await line.write(piece)
                await asyncio.sleep(_PAUSE)
        ids = [_control_id(message) for message in messages]

        def replies() -> list[Received]:
            return [ack for ack in self._acks[start:] if ack.acknowledged_id in ids]

        patience = self._wait
        if self._acknowledges:
            patience = self._timeout
        await self._until(lambda: len(replies()) >= len(ids) or self._line is not line, patience)
        if self._line is not line:
            # It may have hung up in order to cancel on a new connection, which is no fault.
            await self._until(lambda: self._line, self._wait)
        has_cancelled = self._has_ended and len(self._tags) == queries
        if rule == "push" and not has_cancelled:
            # Appendix B does not say which connection a report takes.
            results.judge("stays", self._line is line, "it hung up before the second report")
        refusals = [reply.refusal for reply in replies() if reply.refusal]
        if any(_UNSUPPORTED_PROCESSING_ID in reply.texts("ERR", 3) for reply in replies()):
            results.cut_short = "the subscriber refuses MSH-11 T; set it to take training data"
            self._has_ended = True
        elif refusals:
            results.judge(rule, False, refusals[0])
        elif rule == "non-ascii" and messages[0].isascii():
            results.unseen(rule, "the character set in its QSB is ASCII")
        elif len(replies()) >= len(ids):
            self._acknowledges = results.judge(rule, True, "")
        elif has_cancelled or results.outcome("stays") != "pass":
            return
        elif self._line is not line:
            results.judge(rule, False, "it hung up")
        elif self._acknowledges:
            results.judge(rule, False, f"it acknowledged {len(replies())} of {len(ids)} messages")
        else:
            results.unseen(rule, "it stayed connected, and sent no ACK for it")

    async def _drop(self, line: ClientConnection) -> None:
        count = len(self._tags)
        line.close()
        await self._until(lambda: len(self._tags) > count, self._timeout)
        if tags := self._tags[count:]:
            problem = f"the new tag {quoted(tags[0])} leaves the old subscription standing"
            self._results.judge("reconnect", tags[0] == self._tags[count - 1], problem)
        elif not self._has_ended:
            self._results.judge("reconnect", False, f"no QSB came in {self._timeout:g} s")

    def _report(self, facilities: Sequence[Facility], start: int = 0, size: int = 0) -> bytes:
        assert self._query
        part = list(facilities)
        if size:
            part = part[start : start + size]
        self.status |= {facility.id: facility for facility in part}
        envelope, control_id = Envelope(self._sender, self._query), self._sender.control_ids.take()
        self._sent.add(control_id)
        body = charsets.encode(reports.body(part), envelope.charset)
        counts = qak_counts(len(facilities), len(part), len(facilities) - start - len(part))
        return envelope.header(control_id, counts, body.isascii()) + body

    def _expected(self) -> str:
        named = [
            f'"{facility.name.text}" with {beds.available}'
            for id, facility in self.status.items()
            if "PART" not in id and facility.name and (beds := facility.services[0].beds)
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

    # What the subscriber sends, on any connection and at any time.

    async def attend(self, connection: ClientConnection) -> None:
        try:
            while True:
                if message := self._results.judge_block(await connection.block()):
                    await self._take(message, connection)
                self._changed.set()
        finally:
            if connection.unframed:
                self._results.judge("framing", False, connection.unframed)
            if self._line is connection:
                self._line = None
            self._changed.set()

    async def _take(self, message: Received, connection: ClientConnection) -> None:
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
            if results.judge("cancel", tag in self._tags, problem):
                await self._reply(connection, header, "")
            else:
                await self._reply(connection, header, problem)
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
        if "CA" in codes_due(header, "AA"):
            await connection.send(write_ack(self._sender, header, "CA"))
        # The first report is a simple one. Otherwise a subscriber that crashed on a hard step
        # would crash again each time it came back.
        await connection.send(self._report([self.status["TEST-1"]]))
        self._tags.append(self._query.tag)
        self._line = connection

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
