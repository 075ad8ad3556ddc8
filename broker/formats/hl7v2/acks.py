"""Acknowledgements: which ones to send, how to write them, and how to read a peer's."""

import re
from collections.abc import Sequence
from dataclasses import dataclass

from broker.errors import ApplicationReject, Code, Refusal, Unavailable
from broker.formats.hl7v2.er7 import Message, component
from broker.formats.hl7v2.escapes import NULL, escape, unescape
from broker.formats.hl7v2.header import is_enhanced, reply_version
from broker.formats.hl7v2.sender import Sender
from broker.rules.query import Header
from broker.rules.reading import Receipt

ACCEPTED = ("AA", "CA")
RETRY = "RETRY^Try again^L"  # Engines match on this, so it never changes.
_LISTED_WARNINGS = 20
CODES = (*ACCEPTED, "AE", "AR", "CE", "CR")
_NOT_FOR_US = range(Code.UNSUPPORTED_MESSAGE_TYPE, Code.UNSUPPORTED_VERSION_ID + 1)
_FIELD = rb"[^|\r\n]{0,250}+\|"
# An AA or CA for a push, which asks for no answer and which `privacy.storable` would keep whole.
_PLAIN_ACCEPTANCE = re.compile(
    rb"MSH\|\^~\\&\|"
    + _FIELD * 5  # MSH-3 to MSH-7.
    + rb"\|ACK(?:\^Z0[89]|\^)?+(?:\^ACK)?+\|"  # MSH-8, which could be a password, is empty.
    + _FIELD * 2
    + rb"[0-9.]{3,5}+"
    + rb"(?:\|\|\|(?:NE|ER)?+(?:\|(?:AL|NE|ER|SU)?+(?:\|[A-Z]{0,3}+"  # MSH-15 to MSH-17.
    + rb"(?:\|(?:ASCII|8859/1|UNICODE UTF-8))?+)?+)?+)?+\|{0,9}+"
    + rb"\r\n?+MSA\|[AC]A\|([0-9A-Z]{1,20}+)"
    + rb"(?:\|[A-Za-z .]{0,40}+)?+\|{0,9}+\r?+\n?+"  # Some engines add a few words in MSA-3.
)
# These have one ERR with one field, and the text in MSA-3.
_OLD_ERR = ("2.2", "2.3", "2.3.1", "2.4")
_TEXT_MESSAGE = 80  # The length of MSA-3.
_USER_TEXT, _DIAGNOSTICS = 250, 2048  # The lengths of ERR-8 and ERR-7.


@dataclass(frozen=True)
class Problem:
    """One ERR segment."""

    text: str
    code: Code
    severity: str = "E"
    location: str = ""
    is_transient: bool = False  # The same message may well be taken later.

    @classmethod
    def of(cls, refusal: Refusal) -> "Problem":
        return cls(
            str(refusal), refusal.code, "E", refusal.location, isinstance(refusal, Unavailable)
        )

    @property
    def segment(self) -> str:
        code = f"{self.code.value}^{self.code.text}^HL70357"
        user_text = _truncated(self.text, _USER_TEXT)
        whole = _truncated(self.text, _DIAGNOSTICS)
        details = whole if whole != user_text else ""
        sign = RETRY if self.is_transient else ""
        return f"ERR||{self.location}|{code}|{self.severity}|{sign}||{details}|{user_text}"

    @property
    def old_field(self) -> str:
        """One repetition of ERR-1. It has no severity, so a warning has the code for accepted."""
        code = self.code if self.severity == "E" else Code.MESSAGE_ACCEPTED
        place = "^".join([*self.location.split("^"), "", ""][:3])
        return f"{place}^{code.value}&{_truncated(self.text, _USER_TEXT)}&HL70357"


def err_segments(to: Header, problems: Sequence[Problem]) -> list[str]:
    """In the layout of the version that `to` is answered in."""
    if problems and reply_version(to) in _OLD_ERR:
        return ["ERR|" + "~".join(problem.old_field for problem in problems)]
    return [problem.segment for problem in problems]


def application_code(refusal: Refusal) -> str:
    return "AR" if isinstance(refusal, ApplicationReject) else "AE"


def codes_due(to: Header, code: str, problems: Sequence[Problem] = ()) -> list[str]:
    """The MSA-1 of each answer that is due, in order, when processing ended in AA, AE or AR."""
    if not is_enhanced(to):
        return [code]
    application = [code] if _is_requested(to.application_ack, code == "AA") else []
    # CA promises safe storage, so it goes with a refusal only when the AE is sure to follow.
    if code == "AA" or (code == "AE" and application):
        return ["CA", *application] if _is_requested(to.accept_ack, True) else application
    if _is_requested(to.accept_ack, False):
        return ["CR" if problems and problems[0].code in _NOT_FOR_US else "CE"]
    return application


def write_ack(sender: Sender, to: Header, code: str, problems: Sequence[Problem] = ()) -> bytes:
    # MSH-9.2 and MSA-2 are required, even when the message was too broken to give them.
    trigger = to.trigger if re.fullmatch("[A-Z0-9]{3}", to.trigger) else NULL
    kind = f"ACK^{trigger}" if reply_version(to) in ("2.2", "2.3") else f"ACK^{trigger}^ACK"
    msa = f"MSA|{code}|{to.control_id or NULL}"
    if problems and reply_version(to) in _OLD_ERR and code not in ACCEPTED:
        msa += f"|{_truncated(problems[0].text, _TEXT_MESSAGE)}"
        if problems[0].is_transient:
            msa += f"|||{RETRY}"  # These versions have no ERR-5, but they have MSA-6.
    return sender.message(to, kind, msa, *err_segments(to, problems))


@dataclass(slots=True)
class Ack:
    """What a peer's reply says."""

    code: str
    control_id: str
    errors: list[str]
    warnings: list[str]

    @property
    def accepted(self) -> bool:
        return self.code in ACCEPTED

    @property
    def reason(self) -> str:
        return "; ".join(self.errors) or "no reason given"


def plain_acceptance(data: bytes) -> str:
    """MSA-2 of a plain AA or CA, or else "". It saves a full parse of each subscriber's ACK."""
    match = _PLAIN_ACCEPTANCE.fullmatch(data)
    if match is None or data.find(b"PID|") >= 0:
        return ""
    return match[1].decode()


def read_ack(message: Message) -> Ack:
    msa = message.require("MSA")
    ack = Ack(msa.text(1).upper(), msa.raw(2).strip(), [], [])
    for err in message.all("ERR"):
        if not any(err.fields[2:]) and component(err.raw(1), 4, 2):
            for old in err.repetitions(1):
                is_warning = component(old, 4) == "0"
                (ack.warnings if is_warning else ack.errors).append(component(old, 4, 2))
            continue
        text = unescape(err.raw(7) or err.raw(8)) or err.text(3, 2) or unescape(err.raw(1))
        (ack.warnings if err.text(4) in ("W", "I") else ack.errors).append(text)
    if not ack.accepted and not ack.errors and msa.raw(3):
        ack.errors.append(unescape(msa.raw(3)))  # Withdrawn, but older peers still use it.
    return ack


def _is_requested(condition: str, success: bool) -> bool:
    return condition in ("AL", "SU" if success else "ER")


def _truncated(text: str, length: int) -> str:
    escaped, kept = escape(text), length - 3
    while len(escaped) > length:
        escaped = escape(text[:kept]) + "..."
        kept -= max((len(escaped) - length) // 5, 1)
    return escaped


def problems_of(receipt: Receipt) -> list[Problem]:
    """The ERR segments of a report's ACK: every refusal, and the first warnings."""
    problems = [Problem(str(finding), finding.code) for finding in receipt.refused]
    problems += [Problem(str(w), w.code, "W") for w in receipt.warnings[:_LISTED_WARNINGS]]
    if (more := len(receipt.warnings) - _LISTED_WARNINGS) > 0:
        problems.append(Problem(f"and {more} more warnings", Code.MESSAGE_ACCEPTED, "W"))
    return problems
