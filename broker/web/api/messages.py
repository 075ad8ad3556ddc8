"""A recorded message, decoded for a person. It may be broken: that is why someone is looking."""

from contextlib import suppress
from datetime import UTC, datetime
from itertools import islice
from typing import Literal, Self

from msgspec import Struct, field
from msgspec.structs import astuple

from broker.core.commit.message_record import KEPT_BYTES
from broker.errors import Refusal
from broker.formats.common.decoding import without_mark
from broker.formats.common.profile import LABEL_COLUMN
from broker.formats.hl7v2 import batches, charsets, er7, oru
from broker.formats.hl7v2.escapes import unescape
from broker.formats.hl7v2.z08 import tables
from broker.formats.inputs import header_of
from broker.rules.messages import Outcome, RecordedMessage

MAX_ROWS = 2000


class MessageSummary(Struct):
    id: int
    at: datetime
    direction: Literal["in", "out"]
    peer: str
    client: str
    type: str
    control_id: str  # For an ACK that we received, the one that it answers.
    outcome: Outcome
    reason: str
    subscription: str
    size: int

    @classmethod
    def of(cls, id: int, record: RecordedMessage) -> Self:
        return cls(id, datetime.fromtimestamp(record.at, UTC), *astuple(record)[1:-2])


class Cell(Struct):
    column: str
    value: str


class DecodedRow(Struct, omit_defaults=True):
    """An RDT, without its empty cells."""

    line: int
    table: str
    cells: list[Cell]
    fault: str = ""  # Why the cells may be under the wrong names.


class MessageDetail(MessageSummary):
    text: str = ""
    documents: list[str] = field(default_factory=list)  # The XML in an ORU.
    rows: list[DecodedRow] = field(default_factory=list)
    partial: bool = False  # Not all of it was kept, or not all rows are given.


def decoded(id: int, record: RecordedMessage) -> MessageDetail:
    detail, data = MessageDetail.of(id, record), record.head + record.body
    if record.size > max(len(data), KEPT_BYTES):
        detail.partial = True
        if (end := max(data.rfind(b"\r"), data.rfind(b"\n"))) > 0:
            data = data[:end]  # Half a row could show 12 beds as 1.
    header = header_of(data)
    detail.text = _text(data, header.charset if header else "")
    with suppress(Refusal):
        for piece in batches.pieces(without_mark(data)):
            with suppress(Refusal):
                _add(detail, er7.parse(piece))
    return detail


def _add(detail: MessageDetail, message: er7.Message) -> None:
    room = MAX_ROWS - len(detail.rows)
    rows = list(islice(tables.rows(message), room + 1))
    detail.rows += [_row(row) for row in rows[:room]]
    detail.partial |= len(rows) > room
    detail.documents += [_text(document) for document in oru.documents(message)]


def _row(row: tables.Row) -> DecodedRow:
    names = row.layout.names
    cells = [
        Cell(names[position] if position < len(names) else f"RDT-{position + 1}", unescape(raw))
        for position, raw in enumerate(row.cells)
        if raw
    ]
    cells = [cell for cell in cells if cell != Cell(LABEL_COLUMN, row.label)]
    return DecodedRow(row.line, row.label, cells, row.fault)


def _text(data: bytes, charset: str = "") -> str:
    try:
        text = charsets.decode(without_mark(data), charset)
    except Refusal:
        text = data.decode(errors="replace")
    return text.replace("\r\n", "\n").replace("\r", "\n")
