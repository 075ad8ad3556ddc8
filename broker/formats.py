"""Reads a report in any format that the broker takes, telling the format from the content."""

from collections.abc import Sequence

from msgspec.structs import replace

from broker.errors import Code, Refusal, Rejection, quoted
from broker.have.document import without_mark
from broker.have.model import Report, Text, join_texts
from broker.have.reader import read_xml
from broker.have.reading import Context, Options, Reading
from broker.hl7v2 import er7, folding, oru
from broker.hl7v2.header import Header
from broker.hl7v2.rtb_reader import read_rtb
from broker.privacy import storable as storable
from broker.saner.reader import read_fhir

REPORT_MESSAGES = {"ORU": ("R01",), "RTB": ("Z09",)}
# HAVE has no way to say that it is a drill, so our export says it in the report's first remark.
_DRILL_REMARK = "DRILL: this is exercise data, not real status."


def read(data: bytes, options: Options | None = None) -> Reading:
    """Raises Refusal when nothing of the input can be used."""
    data = without_mark(data)
    start = data.lstrip()[:40]
    if start.startswith(b"MSH"):
        return read_message(er7.parse(data.rstrip(b"\x1c\r\n")), options)
    if start.startswith((b"{", b"[")):
        return read_fhir(data, options)
    if not start.startswith(b"<"):
        found = (
            f"starts with {quoted(start[:12].decode(errors='replace'))}" if start else "is empty"
        )
        raise Refusal(f"the report {found}; expected HAVE XML, an HL7 message or FHIR JSON")
    context = Context(options)
    _read_have(data, context)
    return context.reading


def read_message(message: er7.Message, options: Options | None = None) -> Reading:
    header, context = Header.of(message), Context(options)
    header.check()
    if header.trigger not in REPORT_MESSAGES.get(header.type, ()):
        kind = quoted(f"{header.type}^{header.trigger}")
        problem = f"MSH-9 is {kind}, which holds no report; send ORU^R01 or RTB^Z09"
        raise Rejection(problem, Code.UNSUPPORTED_MESSAGE_TYPE, "MSH^1^9")
    context.reading.drill = header.drill
    if header.type == "RTB":
        read_rtb(message, context)
    else:
        for document in oru.documents(message):
            _read_have(document, context)
    return context.reading


def _read_have(document: bytes, context: Context) -> None:
    read_xml(document, context)
    reading = context.reading
    for position, report in enumerate(reading.reports):
        if report.remarks and report.remarks.text.startswith(_DRILL_REMARK):
            reading.drill = reading.drill or "the report's remarks mark it as a drill"
            rest = replace(report.remarks, text=report.remarks.text.partition("\n")[2])
            reading.reports[position] = replace(report, remarks=None if rest == Text() else rest)


def marked_as_drill(report: Report) -> Report:
    return replace(report, remarks=join_texts(Text(_DRILL_REMARK), report.remarks))


def combined(reports: Sequence[Report], speaker: Report | None = None) -> Report:
    """Several reports as one, with `speaker`'s organisation. Each facility keeps its period."""
    if len(reports) == 1:
        return reports[0]
    headers = [replace(report, facilities=()) for report in reports]
    facilities = (replace(f, period=f.period or r.period) for r in reports for f in r.facilities)
    return replace(folding.mixed(headers, speaker or Report()), facilities=tuple(facilities))
