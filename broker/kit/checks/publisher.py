"""Takes a publisher through Appendix B, and then through our conventions."""

import math
import secrets
from contextlib import suppress

from broker.errors import PeerError, quoted
from broker.formats.common.profile import TABLES
from broker.formats.hl7v2.z08.dispatch import kind_of
from broker.formats.hl7v2.z08.tables import rows
from broker.kit.checks.conversation import CANCEL, EXAMPLE_CANCEL, Conversation, Exchange
from broker.kit.checks.received import Received
from broker.kit.checks.results import Results
from broker.kit.client import Target
from broker.kit.validation.dispatch import check_dispatch

_UNKNOWN_QUERY = "Z97^No such query^HL70471"


async def check_publisher(results: Results, target: Target, addressee: str, wait: float) -> None:
    """Whatever happens, it ends by cancelling the subscriptions that it made."""
    conversation = Conversation(target, addressee, results)
    try:
        await _PublisherCheck(conversation, results, wait).run()
    except PeerError as error:
        results.abort_reason = str(error)
    finally:
        await _clean_up(conversation, results)


class _PublisherCheck:
    def __init__(self, conversation: Conversation, results: Results, wait: float) -> None:
        self.conversation, self.results, self.wait = conversation, results, wait
        self._prefix = f"CHECK-{secrets.token_hex(4)}"

    def tag(self, purpose: str) -> str:
        return f"{self._prefix}-{purpose}"

    async def run(self) -> None:
        first = await self.conversation.subscribe(self.tag("first"))
        if not self._first_report(first):
            return
        await self._wrong_query()
        await self._cancels()
        self.conversation.is_judged = False
        await self._parts(sum(map(_facilities, first.reports)))
        await self._repeats()
        await self._dispatch_view()

    def _first_report(self, answer: Exchange) -> bool:
        results, tag = self.results, self.tag("first")
        if answer.messages and not answer.reports and not answer.refusal:
            # Appendix B does not say which connection a report takes.
            results.not_seen("report", "it may have gone to another address")
            results.abort_reason = "the QSB was acknowledged, but no report came on its connection"
            return False
        if not results.judge("report", answer.reports, answer.problem):
            return False
        report = answer.reports[0]
        echo = _msa_of(report)
        problem = f"MSA-1 and MSA-2 are {quoted('|'.join(echo))}, not AA|{answer.control_id}"
        results.judge("acknowledged", echo == ("AA", answer.control_id), problem)
        for place, given in (("QAK-1", report.text("QAK", 1)), ("QPD-2", report.text("QPD", 2))):
            results.judge("tag", given == tag, f"{place} is {quoted(given)}, not {tag}")
        results.judge("one-frame", answer.messages[0].is_report, "an ACK came first")
        results.not_seen("tables", "no report had rows; give the publisher a facility")
        return True

    async def _wrong_query(self) -> None:
        answer = await self.conversation.subscribe(self.tag("wrong"), name=_UNKNOWN_QUERY)
        problem = "it was accepted" if answer.messages else answer.failure
        if self.results.judge("wrong-query", answer.refusal, problem):
            refusal = answer.messages[-1]
            self.results.judge("reason", refusal.has("ERR") and any(refusal.errors), "it has none")

    async def _cancels(self) -> None:
        """A second subscription is the control: unless it gets a report, silence proves nothing."""
        conversation, results = self.conversation, self.results
        first, control = self.tag("first"), self.tag("witness")
        await conversation.subscribe(control)
        cancelled = self._accepted("cancel", await conversation.cancel(first))
        before = conversation.pushes.copy()
        await conversation.watch(self.wait, lambda: conversation.pushes[control] > before[control])
        # Wait for one more reply: any report sent together with the control's comes before it.
        conversation.is_judged = False
        if control in conversation.active:
            self._accepted("example-cancel", await conversation.cancel(control, EXAMPLE_CANCEL))
        else:
            results.not_seen("example-cancel", "the publisher refused a second subscription")
        since = conversation.pushes - before
        if cancelled and (since[first] or since[control]):
            results.judge("stops", not since[first], "a report came after the ACK")
        quiet = "no later report came; raise --wait, or change a status meanwhile"
        results.not_seen("pushes", quiet)
        results.not_seen("stops", quiet if cancelled else "the cancel failed")

    async def _parts(self, total: int) -> None:
        if total < 2:
            self.results.not_seen("parts", "it takes two facilities")
            return
        most = math.ceil(total / 2)
        answer = await self.conversation.subscribe(self.tag("parts"), limit=f"{most}^RD")
        sizes = list(map(_facilities, answer.reports))
        if not self.results.judge("parts", not answer.problem, answer.problem):
            return
        self.results.judge("parts", max(sizes) <= most, f"asked for {most}, got {max(sizes)}")
        for number, report in enumerate(answer.reports):
            given = [report.text("QAK", field) for field in (4, 5, 6)]
            due = [str(count) for count in (sum(sizes), sizes[number], sum(sizes[number + 1 :]))]
            problem = f"QAK-4 to QAK-6 are {quoted('|'.join(given))}, not {'|'.join(due)}"
            self.results.judge("parts", given == due, problem)

    async def _repeats(self) -> None:
        conversation, results, tag = self.conversation, self.results, self.tag("again")
        if not (await conversation.subscribe(tag)).reports:
            for rule in ("same-query", "same-cancel"):
                results.not_seen(rule, "the publisher refused a further subscription")
        else:
            again = await conversation.subscribe(tag)
            results.judge("same-query", again.reports, again.problem)
            # If the repeated QSB made a second subscription, the second cancel ends that too.
            once, twice = await conversation.cancel(tag), await conversation.cancel(tag)
            results.not_seen("same-cancel", "the first cancel failed")
            if not once.problem:
                self._accepted("same-cancel", twice)
        unknown = await conversation.cancel(self.tag("unknown"))
        results.judge("unknown-cancel", unknown.refusal, unknown.failure or "it was accepted")

    async def _dispatch_view(self) -> None:
        results, rule = self.results, "dispatch-view"
        answer = await self.conversation.subscribe(self.tag("view"), option="DISPATCH")
        messages = [report.message for report in answer.reports]
        if not any(message.first("ZSB") for message in messages):
            results.not_seen(rule, "the publisher does not offer it, and no standard asks for it")
            return
        results.judge(rule, not answer.problem, answer.problem)
        for message in messages:
            kind = kind_of(message)
            results.judge(rule, kind == "FULL", f"the answer is {kind or 'of no kind'}, not FULL")
            results.judge_findings(rule, check_dispatch(message), "RTB")

    def _accepted(self, rule: str, answer: Exchange) -> bool:
        if answer.problem:
            return self.results.judge(rule, False, answer.problem)
        reply = answer.messages[0]
        given = (reply.text("MSH", 9), *_msa_of(reply))
        problem = f"the reply is {quoted(' '.join(given))}, not ACK AA {answer.control_id}"
        return self.results.judge(rule, given == ("ACK", "AA", answer.control_id), problem)


async def _clean_up(conversation: Conversation, results: Results) -> None:
    conversation.is_judged = False
    await conversation.close()  # The old connection may be in the middle of a frame.
    try:
        with suppress(PeerError):
            for tag in list(conversation.active):
                for kind in (CANCEL, EXAMPLE_CANCEL):
                    if tag in conversation.active:
                        await conversation.cancel(tag, kind)
    finally:
        if conversation.active:
            tags = ", ".join(conversation.active)
            results.notes.append(f"these subscriptions may still stand; remove them: {tags}")
        await conversation.close()


def _msa_of(reply: Received) -> tuple[str, ...]:
    """MSA-1 and MSA-2, or nothing if there is no MSA."""
    if not reply.has("MSA"):
        return ()
    return reply.text("MSA", 1), reply.raw("MSA", 2)


def _facilities(report: Received) -> int:
    return sum(row.table is TABLES["Facility"] for row in rows(report.message))
