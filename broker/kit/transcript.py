"""A peer's messages, printed for a person or as HL7."""

import sys
from collections.abc import Iterator

from broker.errors import Refusal, quoted
from broker.formats.hl7v2 import er7
from broker.formats.hl7v2.acks import read_ack
from broker.formats.hl7v2.escapes import unescape
from broker.formats.hl7v2.z08.tables import Row, rows
from broker.kit.table import printable


def show(payload: bytes, *, as_hl7: bool = False) -> None:
    try:
        message = er7.parse(er7.redact(payload))
        lines = list(map(str, message.segments) if as_hl7 else _decoded(message))
    except Refusal as refusal:
        lines = [f"# not HL7: {quoted(payload[:300].decode(errors='replace'), 200)}: {refusal}"]
    sys.stdout.buffer.write("".join(f"{printable(line)}\n" for line in [*lines, ""]).encode())
    sys.stdout.buffer.flush()


def _decoded(message: er7.Message) -> Iterator[str]:
    msh, qak = message.msh, message.first("QAK")
    drill = " (not live data)" if msh.text(11) in ("T", "D") else ""
    yield f"{msh.raw(9)} {msh.raw(10)} from {msh.text(3) or '(no MSH-3)'}{drill}"
    if message.first("MSA"):
        ack = read_ack(message)
        yield f"  {ack.code} for {ack.control_id}"
        yield from (f"  error: {text}" for text in ack.errors)
        yield from (f"  warning: {text}" for text in ack.warnings)
    if qak:
        rest = f", {qak.text(6)} still to come" if qak.text(6) not in ("", "0") else ""
        yield f"  {qak.text(2)} for the subscription {qak.text(1)}{rest}"
    told = ("MSH", "QAK", "RDF", "RDT", *(("MSA", "ERR") if message.first("MSA") else ()))
    yield from (f"  {segment}" for segment in message.segments if segment.name not in told)
    yield from (f"  {row.label}: {_named_cells(row)}".rstrip() for row in rows(message))


def _named_cells(row: Row) -> str:
    if row.fault:  # Names would pass shifted values off as right.
        return f"{'|'.join(row.cells)} ({row.fault})"
    cells = zip(row.layout.names, row.cells, strict=False)
    label = row.layout.positions["tablelabel"]
    return " | ".join(f"{n}={unescape(v)}" for i, (n, v) in enumerate(cells) if v and i != label)
