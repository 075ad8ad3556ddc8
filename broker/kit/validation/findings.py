"""An error or a warning from `validate`, with its place and its fix."""

import re
from typing import Literal

from broker.errors import Code, Refusal
from broker.model import Value
from broker.rules import reading

Severity = Literal["error", "warning"]

# The readers put the remedy after a semicolon. Where they give none, their code implies it.
_REMEDY = re.compile(
    r"(.*?); ((?:expected|send|set|save|use|escape|latitude|give|start|did you mean) .*)", re.DOTALL
)
_REMEDIES = {
    Code.REQUIRED_FIELD_MISSING: "add it, if it is known",
    Code.TABLE_VALUE_NOT_FOUND: "use a code that the standard lists",
    Code.DUPLICATE_KEY_IDENTIFIER: "give each facility an id of its own",
}


class Violation(Value, frozen=True, omit_defaults=False):
    """An error would get the input refused or misread. A warning would not."""

    severity: Severity
    problem: str
    fix: str = ""
    line: int | None = None
    place: str = ""  # Such as RDT-16.
    column: str = ""  # The name of that column or field.
    facility: str = ""

    @classmethod
    def of_refusal(cls, refusal: Refusal, line: int | None = None) -> "Violation":
        segment, _, field = [*refusal.location.split("^"), "", ""][:3]
        place = segment
        if field:
            place += f"-{field}"
        return cls("error", *_problem_and_fix(str(refusal), refusal.code), line, place)

    @classmethod
    def of_reader(cls, severity: Severity, found: reading.Finding) -> "Violation":
        return cls(
            severity,
            *_problem_and_fix(found.message, found.code),
            found.line,
            "",
            "",
            found.facility,
        )

    @property
    def is_error(self) -> bool:
        return self.severity == "error"

    def __str__(self) -> str:
        field = self.place
        if self.column:
            field += f" ({self.column})"
        where = ", ".join(filter(None, (self.facility and f"facility {self.facility}", field)))
        return "; ".join(filter(None, (f"{where}: {self.problem}".removeprefix(": "), self.fix)))


def _problem_and_fix(message: str, code: Code) -> tuple[str, str]:
    match = _REMEDY.fullmatch(message)
    if match:
        return match[1], match[2]
    return message, _REMEDIES.get(code, "")
