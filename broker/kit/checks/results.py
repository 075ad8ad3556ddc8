"""What a check saw of each rule, as text and as JUnit XML.

A rule passes only on evidence, and one failure outweighs any number of passes.
"""

from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from typing import Literal

from lxml import etree

from broker.errors import Refusal
from broker.formats.hl7v2.framing import START
from broker.kit.checks.received import Received
from broker.kit.checks.rules import CASE, Rule
from broker.kit.client import payload
from broker.kit.terminal import printable
from broker.kit.validation import Violation

Outcome = Literal["pass", "FAIL", "differs", "not seen"]
_MAX_PROBLEMS = 5


class Results:
    def __init__(self, name: str, rules: Sequence[Rule], *, require_all: bool = False) -> None:
        self.name = name
        self._require_all = require_all  # Whether a rule that is not seen fails.
        self.rules = {rule.name: rule for rule in rules}
        self.abort_reason = ""  # Why the check could not do its job, if it could not.
        self.notes: list[str] = []
        self._noted: set[str] = set()
        self._passed: set[str] = set()
        self._problems: dict[str, list[str]] = {rule.name: [] for rule in rules}
        self._why_not_seen: dict[str, str] = {}
        self._control_ids: dict[str, int] = {}

    def add_rule(self, rule: Rule) -> None:
        self.rules[rule.name], self._problems[rule.name] = rule, []

    def judge(self, rule: str, holds: object, problem: str) -> bool:
        problems = self._problems[rule]
        if holds:
            self._passed.add(rule)
        elif problem not in problems and len(problems) < _MAX_PROBLEMS:
            problems.append(problem)
        return bool(holds)

    def judge_findings(self, rule: str, findings: Iterable[Violation], kind: str) -> bool:
        errors = [finding for finding in findings if finding.is_error]
        for error in errors:
            self.judge(rule, False, f"{kind}, segment {error.line}: {error}")
        if errors:
            return False
        return self.judge(rule, True, "")

    def judge_block(self, block: bytes) -> Received | None:
        """Applies the rules that hold for everything that either side sends."""
        data = payload(block)
        self.judge("framing", START in block, "a frame does not start with the byte 0B")
        try:
            message = Received(data)
        except Refusal as refusal:
            self.judge("framing", False, f"a frame does not hold HL7: {refusal}")
            return None
        self.judge("framing", b"\n" not in data, "a message has a line feed; end segments with CR")
        # A message that is sent again keeps its id but may have a new MSH-7, so skip the MSH.
        id, content = message.raw("MSH", 10), hash(data.partition(b"\r")[2])
        if self._control_ids:
            is_distinct = self._control_ids.get(id, content) == content
            self.judge("control-ids", is_distinct, f"two messages have the MSH-10 {id[:60]!r}")
        self._control_ids[id] = content
        return message

    def note_once(self, subject: str, note: str) -> None:
        if subject not in self._noted:
            self._noted.add(subject)
            self.notes.append(note)

    def not_seen(self, rule: str, why: str) -> None:
        self._why_not_seen[self.rules[rule].name] = why

    def outcome(self, rule: str) -> Outcome:
        if self._problems[rule] and self.rules[rule].is_standard:
            return "FAIL"
        if self._problems[rule]:
            return "differs"
        if rule in self._passed:
            return "pass"
        return "not seen"

    def details(self, rule: str) -> list[str]:
        if self.outcome(rule) == "not seen":
            return [printable(self._why_not_seen.get(rule, "the check did not get this far"))]
        return [printable(problem) for problem in self._problems[rule]]

    def status(self, *, strict: bool = False) -> int:
        """The command's exit status."""
        if any(self._fails(rule, strict) for rule in self.rules):
            return 1
        if self.abort_reason:
            return 2
        return 0

    def lines(self) -> Iterator[str]:
        width = max(map(len, self.rules))
        for name, rule in self.rules.items():
            yield f"{self.outcome(name):8}  {name:{width}}  {rule.text} [{rule.clause}]"
            yield from (f"{'':{width + 12}}- {detail}" for detail in self.details(name))
        yield from (printable(note) for note in (*self.notes, self.abort_reason) if note)
        count = Counter(map(self.outcome, self.rules))
        yield (
            f"{count['pass']} pass, {count['FAIL']} fail, "
            f"{count['differs']} differ from our conventions, {count['not seen']} not seen"
        )

    def junit(self, *, strict: bool = False) -> bytes:
        root = etree.Element("testsuites")
        suite = etree.SubElement(root, "testsuite", name=self.name)
        for name, rule in self.rules.items():
            group = f"{self.name}.{_group_of(rule)}"
            case = etree.SubElement(suite, "testcase", classname=group, name=name)
            if (outcome := self.outcome(name)) != "pass":
                details = self.details(name)
                tag = "failure" if self._fails(name, strict) else "skipped"
                verdict = etree.SubElement(case, tag, message=f"{outcome}: {details[0]}")
                verdict.text = "\n".join([f"{rule.text} [{rule.clause}]", *details])
        if self.abort_reason:
            case = etree.SubElement(suite, "testcase", classname=self.name, name="run")
            etree.SubElement(case, "error", message=printable(self.abort_reason))
        paths = {"tests": "*", "failures": "*/failure", "errors": "*/error", "skipped": "*/skipped"}
        for attribute, path in paths.items():
            suite.set(attribute, str(len(suite.findall(path))))
        return etree.tostring(root, xml_declaration=True, encoding="UTF-8", pretty_print=True)

    def _fails(self, rule: str, strict: bool) -> bool:
        outcome = self.outcome(rule)
        if outcome == "not seen":
            return self._require_all and not self.abort_reason
        return outcome == "FAIL" or (strict and outcome == "differs")


def _group_of(rule: Rule) -> str:
    if rule.clause == CASE:
        return "case"
    if rule.is_standard:
        return "standard"
    return "convention"
