"""A peer's messages, printed for a person or as HL7."""

from collections.abc import Iterator

from broker.errors import Refusal, quoted
from broker.formats.hl7v2 import er7
from broker.formats.hl7v2.acks import read_ack
from broker.formats.hl7v2.escapes import unescape
from broker.formats.hl7v2.z08.tables import Row, rows
from broker.kit.terminal import print_lines


def show(payload: bytes, *, as_hl7: bool = False) -> None:
    try:
        message = er7.parse(er7.redact(payload))
        if as_hl7:
            lines = [str(segment) for segment in message.segments]
        else:
            lines = list(_decoded(message))
    except Refusal as refusal:
        lines = [f"# not HL7: {quoted(payload[:300].decode(errors='replace'), 200)}: {refusal}"]
    print_lines([*lines, ""])


def _decoded(message: er7.Message) -> Iterator[str]:
    msh, qak = message.msh, message.first("QAK")
    drill = " (not live data)" if msh.text(11) in ("T", "D") else ""
    yield f"{msh.raw(9)} {msh.raw(10)} from {msh.text(3) or '(no MSH-3)'}{drill}"
    summarised = ["MSH", "QAK", "RDF", "RDT"]
    if message.first("MSA"):
        summarised += ["MSA", "ERR"]
        ack = read_ack(message)
        yield f"  {ack.code} for {ack.control_id}"
        yield from (f"  error: {text}" for text in ack.errors)
        yield from (f"  warning: {text}" for text in ack.warnings)
    if qak:
        rest = ""
        if qak.text(6) not in ("", "0"):
            rest = f", {qak.text(6)} still to come"
        yield f"  {qak.text(2)} for the subscription {qak.text(1)}{rest}"
    yield from (f"  {segment}" for segment in message.segments if segment.name not in summarised)
    yield from (f"  {row.label}: {_named_cells(row)}".rstrip() for row in rows(message))


def _named_cells(row: Row) -> str:
    if row.fault:  # The cells may have shifted, so column names would mislead.
        return f"{'|'.join(row.cells)} ({row.fault})"
    cells = zip(row.layout.names, row.cells, strict=False)
    label = row.layout.positions["tablelabel"]
    return " | ".join(f"{n}={unescape(v)}" for i, (n, v) in enumerate(cells) if v and i != label)
