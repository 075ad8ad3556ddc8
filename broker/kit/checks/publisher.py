"""Takes a publisher through Appendix B, and then through our conventions."""

import math
import secrets
from contextlib import suppress

from broker.errors import PeerError, quoted
from broker.formats.common.profile import TABLES
from broker.formats.hl7v2.z08.tables import rows
from broker.kit.checks.conversation import CANCEL, EXAMPLE_CANCEL, Conversation, Exchange
from broker.kit.checks.received import Received
from broker.kit.checks.results import Results
from broker.kit.client import Target

_UNKNOWN_QUERY = "Z97^No such query^HL70471"


async def check_publisher(results: Results, target: Target, addressee: str, wait: float) -> None:
    """Whatever happens, it ends by cancelling the subscriptions that it made."""
    line = Conversation(target, addressee, results)
    try:
        await _PublisherCheck(line, results, wait).run()
    except PeerError as error:
        results.cut_short = str(error)
    finally:
        await _clean_up(line, results)


class _PublisherCheck:
    def __init__(self, line: Conversation, results: Results, wait: float) -> None:
        self.line, self.results, self.wait = line, results, wait
        self._prefix = f"CHECK-{secrets.token_hex(4)}"

    def tag(self, purpose: str) -> str:
        return f"{self._prefix}-{purpose}"

    async def run(self) -> None:
        first = await self.line.subscribe(self.tag("first"))
        if not self._first_report(first):
            return
        await self._wrong_query()
        await self._cancels()
        self.line.is_judged = False
        await self._parts(sum(map(_facilities, first.reports)))
        await self._repeats()

    def _first_report(self, answer: Exchange) -> bool:
        results, tag = self.results, self.tag("first")
        if answer.messages and not answer.reports and not answer.refusal:
            # Appendix B does not say which connection a report takes.
            results.unseen("report", "it may have gone to another address")
            results.cut_short = "the QSB was acknowledged, but no report came on its connection"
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
        results.unseen("tables", "no report had rows; give the publisher a facility")
        return True

    async def _wrong_query(self) -> None:
        answer = await self.line.subscribe(self.tag("wrong"), name=_UNKNOWN_QUERY)
        problem = answer.trouble
        if answer.messages:
            problem = "it was accepted"
        if self.results.judge("wrong-query", answer.refusal, problem):
            refusal = answer.messages[-1]
            self.results.judge("reason", refusal.has("ERR") and any(refusal.errors), "it has none")

    async def _cancels(self) -> None:
        """Silence after a cancel proves something only if a second subscription gets a report."""
        line, results = self.line, self.results
        first, witness = self.tag("first"), self.tag("witness")
        await line.subscribe(witness)
        cancelled = self._accepted("cancel", await line.cancel(first))
        before = line.pushes.copy()
        await line.watch(self.wait, lambda: line.pushes[witness] > before[witness])
        # Wait for one more reply: any report sent together with the witness's comes before it.
        line.is_judged = False
        if witness in line.active:
            self._accepted("example-cancel", await line.cancel(witness, EXAMPLE_CANCEL))
        else:
            results.unseen("example-cancel", "the publisher refused a second subscription")
        since = line.pushes - before
        if cancelled and (since[first] or since[witness]):
            results.judge("stops", not since[first], "a report came after the ACK")
        quiet = "no later report came; raise --wait, or change a status meanwhile"
        results.unseen("pushes", quiet)
        if cancelled:
            results.unseen("stops", quiet)
        else:
            results.unseen("stops", "the cancel failed")

    async def _parts(self, total: int) -> None:
        if total < 2:
            self.results.unseen("parts", "it takes two facilities")
            return
        most = math.ceil(total / 2)
        answer = await self.line.subscribe(self.tag("parts"), limit=f"{most}^RD")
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
        line, results, tag = self.line, self.results, self.tag("again")
        if not (await line.subscribe(tag)).reports:
            for rule in ("same-query", "same-cancel"):
                results.unseen(rule, "the publisher refused a further subscription")
        else:
            again = await line.subscribe(tag)
            results.judge("same-query", again.reports, again.problem)
            # If the repeated QSB made a second subscription, the second cancel ends that too.
            once, twice = await line.cancel(tag), await line.cancel(tag)
            results.unseen("same-cancel", "the first cancel failed")
            if not once.problem:
                self._accepted("same-cancel", twice)
        unknown = await line.cancel(self.tag("unknown"))
        results.judge("unknown-cancel", unknown.refusal, unknown.trouble or "it was accepted")

    def _accepted(self, rule: str, answer: Exchange) -> bool:
        if answer.problem:
            return self.results.judge(rule, False, answer.problem)
        reply = answer.messages[0]
        given = (reply.text("MSH", 9), *_msa_of(reply))
        problem = f"the reply is {quoted(' '.join(given))}, not ACK AA {answer.control_id}"
        return self.results.judge(rule, given == ("ACK", "AA", answer.control_id), problem)


async def _clean_up(line: Conversation, results: Results) -> None:
    line.is_judged = False
    await line.close()  # The old connection may be in the middle of a frame.
    try:
        with suppress(PeerError):
            for tag in list(line.active):
                for kind in (CANCEL, EXAMPLE_CANCEL):
                    if tag in line.active:
                        await line.cancel(tag, kind)
    finally:
        if line.active:
            tags = ", ".join(line.active)
            results.notes.append(f"these subscriptions may still stand; remove them: {tags}")
        await line.close()


def _msa_of(reply: Received) -> tuple[str, ...]:
    """MSA-1 and MSA-2, or nothing if there is no MSA."""
    if not reply.has("MSA"):
        return ()
    return reply.text("MSA", 1), reply.raw("MSA", 2)


def _facilities(report: Received) -> int:
    return sum(row.table is TABLES["Facility"] for row in rows(report.message))
