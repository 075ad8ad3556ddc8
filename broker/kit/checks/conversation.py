"""The subscriber's side of the connection during `check publisher`.

It separates replies from pushes, checks each message against the rules that apply to all messages,
and remembers which subscriptions may still be active.
"""

import time
from collections import Counter
from collections.abc import Callable
from contextlib import AsyncExitStack, suppress
from dataclasses import dataclass, field

from broker.errors import PeerError, Refusal, quoted
from broker.formats.hl7v2.sender import Sender
from broker.formats.hl7v2.z08.queries import QUERY_NAME
from broker.kit.checks.marks import notes_on_marks
from broker.kit.checks.received import Received
from broker.kit.checks.results import Results
from broker.kit.client import ClientConnection, ReceiveTimeout, Target, connect, payload
from broker.kit.validation.messages import STRUCTURES, check_envelope, check_rows

CANCEL, EXAMPLE_CANCEL = STRUCTURES["QSX"].names


@dataclass
class Exchange:
    control_id: str  # MSH-10 of the request.
    messages: list[Received] = field(default_factory=list)
    failure: str = ""  # Why the answer stopped short, if it did.

    @property
    def reports(self) -> list[Received]:
        return [m for m in self.messages if m.is_report and not _refusal(m)]

    @property
    def refusal(self) -> str:
        return next(filter(None, map(_refusal, self.messages)), "")

    @property
    def problem(self) -> str:
        return self.refusal or self.failure


class Conversation:
    def __init__(self, target: Target, addressee: str, results: Results) -> None:
        # Judging is off while we try our conventions, since those may confuse a publisher.
        self.is_judged = True
        self.active: dict[str, str] = {}  # The query name of each tag that may be subscribed.
        self.pushes: Counter[str] = Counter()  # By tag.
        self._target, self._results = target, results
        self._sender, self._to = Sender(target.application), target.header(addressee)
        self._stack = AsyncExitStack()
        self._connection: ClientConnection | None = None
        self._requests: set[str] = set()
        self._tags: set[str] = set()

    async def subscribe(
        self, tag: str, *, name: str = QUERY_NAME, limit: str = "", option: str = ""
    ) -> Exchange:
        await self.open()
        was_active = tag in self.active
        self.active[tag] = name
        self._tags.add(tag)
        qpd = f"QPD|{name}|{tag}||||||{option}".rstrip("|")
        answer = await self._ask(tag, "QSB^Z08^QSB_Q16", qpd, f"RCP|I|{limit}|||N")
        if answer.refusal and not was_active:
            del self.active[tag]
        return answer

    async def cancel(self, tag: str, kind: str = CANCEL) -> Exchange:
        await self.open()
        answer = await self._ask("", kind, f"QID|{tag}|{self.active.get(tag, QUERY_NAME)}")
        if not answer.problem:
            self.active.pop(tag, None)
        return answer

    async def watch(self, seconds: float, until: Callable[[], object] = lambda: False) -> None:
        end = time.monotonic() + seconds
        with suppress(PeerError):
            while self._connection and not until():
                if message := await self._read(self._connection, end):
                    self._count_push(message)

    async def open(self) -> None:
        """Some publishers close after each reply. Raises PeerError if reconnecting fails."""
        await self.watch(0.02)
        if self._connection is None:
            self._connection = await self._stack.enter_async_context(connect(self._target))

    async def close(self) -> None:
        self._connection = None
        await self._stack.aclose()

    async def _ask(self, tag: str, kind: str, *segments: str) -> Exchange:
        """With a `tag`, the request is a QSB, so this reads until the report's last part."""
        connection, request = self._connection, self._sender.message(self._to, kind, *segments)
        assert connection
        answer = Exchange(Received(request).raw("MSH", 10))
        end = time.monotonic() + self._target.timeout
        try:
            await connection.send(request)
            while not _is_complete(answer, wants_report=bool(tag)):
                if not (message := await self._read(connection, end)):
                    continue
                if self._is_reply(message, answer.control_id, tag):
                    answer.messages.append(message)
                else:
                    self._count_push(message)
        except PeerError as error:
            answer.failure = str(error)
            if self.is_judged and connection.unframed:
                self._results.judge("framing", False, connection.unframed)
        self._requests.add(answer.control_id)
        return answer

    def _is_reply(self, message: Received, control_id: str, tag: str) -> bool:
        """A doubtful message counts as the reply, so a wrong id or tag fails without a timeout."""
        answered = message.raw("MSA", 2)
        if answered == control_id:
            return True
        if answered in self._requests:
            return False
        if message.is_report:
            return bool(tag) and tag_of(message) not in self._tags - {tag}
        return True

    def _count_push(self, message: Received) -> None:
        if message.is_report:
            tag = tag_of(message)
            if not _refusal(message):  # A last RTB is no report.
                self.pushes[tag] += 1
            if self.is_judged:
                problem = f"a later report has the tag {quoted(tag)}"
                self._results.judge("pushes", tag in self._tags, problem)

    async def _read(self, connection: ClientConnection, end: float) -> Received | None:
        try:
            left = end - time.monotonic()
            if left <= 0:  # Without this, a flood of pushes would keep us reading for ever.
                raise ReceiveTimeout(f"no answer from {connection.name}")
            block = await connection.block(left)
        except PeerError as error:
            if not isinstance(error, ReceiveTimeout):
                await self.close()
            raise
        if not self.is_judged:
            with suppress(Refusal):
                return Received(payload(block))
            return None
        if received := self._results.judge_block(block):
            self._judge(received)
        return received

    def _judge(self, received: Received) -> None:
        results, message = self._results, received.message
        kind, receiver = received.text("MSH", 9)[:9], received.text("MSH", 5)
        problem = f"MSH-5 is {quoted(receiver)}, not {self._target.application}"
        results.judge("addressed", receiver == self._target.application, problem)
        results.judge_findings("segments", check_envelope(message), kind)
        if message.first("RDT") or message.first("RDF"):
            results.judge_findings("tables", check_rows(message), kind)
            for subject, note in notes_on_marks(message):
                results.note_once(subject, note)


def tag_of(message: Received) -> str:
    return message.text("QAK", 1) or message.text("QPD", 2)


def _refusal(message: Received) -> str:
    if message.refusal:
        return message.refusal
    status = message.text("QAK", 2)
    if status in ("AE", "AR"):
        return f"refused with QAK-2 {status}"
    return ""


def _is_complete(answer: Exchange, *, wants_report: bool) -> bool:
    if not answer.messages:
        return False
    last = answer.messages[-1]
    if _refusal(last) or not wants_report:
        return True
    still_to_come = last.text("QAK", 6)
    return last.is_report and still_to_come in ("", "0")
