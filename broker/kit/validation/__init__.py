"""Finds what is wrong with a report or with the messages of the Z08 conversation."""

from collections import Counter
from collections.abc import Iterator

from msgspec.structs import replace

from broker.config import units
from broker.errors import Refusal
from broker.formats import inputs
from broker.formats.common.context import Context, Options
from broker.formats.common.decoding import without_mark
from broker.formats.common.recognition import DOCUMENTS, Format, format_of
from broker.formats.common.unpacking import unpacked
from broker.formats.hl7v2 import er7
from broker.formats.table.grid import read_grid
from broker.formats.table.mapping import OF_FACILITY
from broker.formats.table.registry import read_registry_table
from broker.kit import hl7file
from broker.kit.terminal import printable
from broker.kit.validation.dispatch import asks_for_dispatch, is_in_dispatch_view
from broker.kit.validation.findings import Violation
from broker.kit.validation.messages import check_message, reader_violations
from broker.model import Value
from broker.rules.beds import BedList

__all__ = ["Verdict", "Violation", "validate"]
_NO_REPORT = Violation(
    "error",
    "the table has no column of ours that gives a status, so it is no report",
    "give a list of facilities to `have-broker registry import`; "
    "for a report, start from `have-broker template`, or give a mapping",
)
_STATUS_FIELDS = {*OF_FACILITY, "service"} - {"remarks"}


class Verdict(Value, frozen=True):
    contents: list[str]  # The type of each message, or "report", or "list".
    findings: list[Violation]

    @property
    def errors(self) -> int:
        return sum(finding.is_error for finding in self.findings)

    @property
    def warnings(self) -> int:
        return len(self.findings) - self.errors

    def lines(self, name: str) -> Iterator[str]:
        """For a person: each finding, with its repeats counted and left out, then the totals."""
        alike: dict[Violation, list[Violation]] = {}
        for finding in self.findings:
            key = finding
            if not finding.is_error:  # Warnings that differ only in their place are shown as one.
                key = replace(finding, line=None, facility="")
            alike.setdefault(key, []).append(finding)
        for first, *more in alike.values():
            where = f"{name}:{first.line}" if first.line else name
            again = f" (and {len(more)} more like it)" if more else ""
            yield printable(f"{where}: {first.severity}: {first}{again}")
        kinds = [kind if n == 1 else f"{n} x {kind}" for kind, n in Counter(self.contents).items()]
        totals = f"{_counted(self.errors, 'error')}, {_counted(self.warnings, 'warning')}"
        yield printable(f"{name}: {', '.join(kinds) or 'unreadable'}: {totals}")


def validate(data: bytes, mapping: bytes = b"") -> Verdict:
    """Takes a file's bytes: a report in any format that the broker reads, or HL7 messages.

    `mapping` is the TOML for a table that does not have our own columns.
    """
    try:
        data = unpacked(data, Options.max_size)
        is_document = format_of(without_mark(data)) in (Format.WORKBOOK, *DOCUMENTS)
        if not is_document and (contents := hl7file.read(data)).messages:
            return _messages(contents)
        reading = inputs.read(data, Options(mapping=mapping, beds=BedList()))
        findings = sorted(reader_violations(reading), key=lambda finding: finding.line or 0)
        return Verdict(["report"], findings)
    except Refusal as refusal:
        if not mapping and _is_registry_list(data):
            return Verdict(["list"], [_NO_REPORT])
        return Verdict([], [Violation.of_refusal(refusal)])


def _messages(contents: hl7file.Contents) -> Verdict:
    kinds = []
    findings = [
        Violation("warning", "the line belongs to no message", "remove it", line)
        for line in contents.skipped
    ]
    if contents.batch_fault:
        findings.append(Violation.of_refusal(contents.batch_fault))
    for saved in contents.messages:
        if saved.joined:
            problem = f"{_counted(len(saved.joined), 'wrapped line')} joined to the line before"
            findings.append(
                Violation("warning", problem, "send each segment whole", saved.joined[0])
            )
        try:
            message = er7.parse(saved.data)
        except Refusal as refusal:
            kinds.append("unreadable")
            findings.append(Violation.of_refusal(refusal, saved.lines[0]))
            continue
        kind = f"{message.msh.text(9)}^{message.msh.text(9, 2)}".strip("^")[:20] or "HL7"
        if is_in_dispatch_view(message) or (kind == "QSB^Z08" and asks_for_dispatch(message)):
            kind += " (dispatch view, our extension)"
        kinds.append(kind)
        findings += [
            replace(f, line=saved.lines[(f.line or 1) - 1]) for f in check_message(message)
        ]
    return Verdict(kinds, sorted(findings, key=lambda finding: finding.line or 0))


def _counted(count: int, noun: str) -> str:
    if count == 1:
        return f"1 {noun}"
    return f"{count} {noun}s"


def _is_registry_list(data: bytes) -> bool:
    """A list for the registry and a faulty report need different advice."""
    try:
        if not read_registry_table(data, None, Context(), units.seconds):
            return False
    except Refusal:
        return False
    try:
        return _STATUS_FIELDS.isdisjoint(read_grid(data, None, Context()).mapping.fields)
    except Refusal:
        return True  # Only the registry knows its columns, as with HIFLD's file.
