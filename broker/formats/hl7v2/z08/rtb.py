"""The segments of an RTB^Z09 that come before its tables."""

from collections.abc import Collection, Mapping

from msgspec.structs import replace

from broker.errors import Code
from broker.formats.hl7v2 import charsets
from broker.formats.hl7v2.acks import Problem, err_segments
from broker.formats.hl7v2.er7 import Message
from broker.formats.hl7v2.escapes import escape
from broker.formats.hl7v2.header import read_header
from broker.formats.hl7v2.sender import Sender, declared_charset
from broker.formats.hl7v2.z08.queries import MAX_QPD, QUERY_NAME
from broker.formats.hl7v2.z08.rows import facility_rows, opening_rows
from broker.model import Report
from broker.rules.marks import NO_MARKS, Marks
from broker.rules.query import Header, Query

RTB = "RTB^Z09^RTB_Z09"
HEARTBEAT_COUNTS = (b"OK", b"0", b"0", b"0")  # QAK-2, and QAK-4 to QAK-6.
_VARYING_LENGTH = 19 + 20 + 2 + 3 * 7  # MSH-7, MSH-10, QAK-2 and QAK-4 to QAK-6 at their longest.


class Envelope:
    """One subscriber's header, made once. A push fills in the time, the id and the counts."""

    __slots__ = ("_ascii", "_sender", "_wide", "charset", "length", "segments")

    def __init__(
        self,
        sender: Sender,
        query: Query,
        *,
        msa: bool = True,
        charset: str = "",
        warning: str = "",
    ) -> None:
        to = query.header
        charset = charset or to.charset
        self.charset = "" if charset == charsets.UTF8 else charset
        self._sender = sender
        rest = [f"MSA|AA|{to.control_id}"] if msa else []
        if warning:
            rest += err_segments(to, [Problem(warning, Code.UNKNOWN_KEY_IDENTIFIER, "W")])
        rest += [f"QAK|{escape(query.tag)}|\x0b|{QUERY_NAME}|\x0b|\x0b|\x0b", query.qpd, ""]

        # 0B is the placeholder, because it is the one byte that an MLLP message cannot contain.
        msh, tail = sender.msh(to, RTB, "\x0b", "\x0b"), "\r" + "\r".join(rest)

        def template(declared: str) -> bytes:
            text = f"{msh}||||||{declared}{tail}" if declared else msh + tail
            return charsets.encode(text, charset).replace(b"%", b"%%").replace(b"\x0b", b"%b")

        self._ascii = template(declared_charset(charset, msh.isascii() and tail.isascii()))
        self._wide = template(declared_charset(charset, False))
        self.length = len(self._wide) + _VARYING_LENGTH
        self.segments = len(rest)

    def header(self, control_id: str, counts: tuple[bytes, ...], body_is_ascii: bool) -> bytes:
        template = self._ascii if body_is_ascii else self._wide
        return template % (self._sender.now().encode(), control_id.encode(), *counts)


def qak_counts(total: int, here: int, remaining: int) -> tuple[bytes, ...]:
    """QAK-2 and QAK-4 to QAK-6."""
    return (b"OK" if total else b"NF", b"%d" % total, b"%d" % here, b"%d" % remaining)


def write_query_error(sender: Sender, request: Message, problem: Problem) -> bytes:
    """The answer to a QSB that is well formed but asks for the wrong thing."""
    to, qpd = read_header(request), request.require("QPD")
    qak = f"QAK|{escape(qpd.text(2))}|AE|{qpd.raw(1)}".rstrip("|")
    echo = str(qpd) if len(str(qpd)) <= MAX_QPD else "|".join(qpd.fields[:3])
    return sender.message(
        to, RTB, f"MSA|AE|{to.control_id}", *err_segments(to, [problem]), qak, echo
    )


def write_last_rtb(
    sender: Sender, query: Query, reason: str, control_id: str, charset: str = ""
) -> bytes:
    """Says that no more pushes will come. It has an MSA even if they had none."""
    to = replace(query.header, charset=charset or query.header.charset)
    segments = (
        f"MSA|AE|{to.control_id}",
        *err_segments(to, [Problem(reason, Code.APPLICATION_INTERNAL_ERROR)]),
        f"QAK|{escape(query.tag)}|AE|{QUERY_NAME}",
        query.qpd,
    )
    return sender.message(to, RTB, *segments, control_id=control_id)


def write_report(
    sender: Sender,
    report: Report,
    marks: Mapping[str, Marks] | None = None,
    overdue: Collection[str] = (),
) -> bytes:
    """A whole report as one RTB^Z09 that answers no subscription."""
    facilities = sorted(report.facilities, key=lambda facility: facility.id)
    marks = marks or {}
    rows = "".join(
        facility_rows(f, report, marks.get(f.id, NO_MARKS), overdue=f.id in overdue)
        for f in facilities
    )
    body = (opening_rows(report) + rows).encode() if facilities else b""
    query = Query(Header(control_id="0"), "HAVE", f"QPD|{QUERY_NAME}|HAVE")
    counts = qak_counts(len(facilities), len(facilities), 0)
    return Envelope(sender, query).header(sender.control_ids.take(), counts, body.isascii()) + body
