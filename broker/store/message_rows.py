"""The message record as rows of the table `messages`, and back.

A row is one message, or one fan-out. A fan-out's row takes a run of ids, of which `id` is the
first and `recipients` the number. Its `head` lists the pushes and ACKs, and its row in
`message_bodies` lists the bodies that they share. A message that became a report has no
`head` of its own, but names that report.
"""

import secrets
from collections.abc import Collection, Iterator, Sequence
from itertools import islice
from typing import Any

from msgspec import msgpack
from msgspec.structs import astuple

from broker.core.commit.message_record import KEPT_BYTES
from broker.core.commit.store import MessageFilter
from broker.rules.messages import FanOut, FanOutMessage, RecordedMessage
from broker.store import packing, report_rows
from broker.store.session import Row, Session, one_of

_MESSAGE = "at, direction, peer, client, type, control_id, outcome, reason, subscription, size"
_COLUMNS = f"id, {_MESSAGE}, refused, body_id, head, recipients, packed, report_id"
WITH_REPORTS = "messages LEFT JOIN reports ON reports.id = messages.report_id"
HEAD = f"head, messages.packed, {report_rows.INPUT}"
# What a row counts for against the bounds of retention.
_NUMBER = "CASE WHEN recipients = 0 THEN 1 ELSE recipients END"
_SIZE = f"CASE WHEN recipients = 0 AND size > {KEPT_BYTES} THEN {KEPT_BYTES} ELSE size END"
_Found = tuple[int, RecordedMessage]
_PAGE = 200  # Rows that a search reads at a time.
_fan_out_decoder = msgpack.Decoder(list[FanOutMessage])


def save(db: Session, records: Sequence[RecordedMessage | FanOut]) -> None:
    id = db.take_message_ids(sum(map(_ids_for, records)))
    rows, bodies = [], []
    with db.transaction():
        reports = _reports_among(db, records)
        for position, record in enumerate(records):
            if isinstance(record, RecordedMessage):
                rows.append((id, *_row_of(record, reports.get(position))))
            else:
                at, body_id = record.messages[0].at, None
                if record.bodies:
                    body_id = secrets.randbits(62)
                    bodies.append((body_id, at, packing.compress(msgpack.encode(record.bodies))))
                stored = (body_id, pack_fan_out(record.messages), len(record.messages), 0, None)
                rows.append((id, at, *[""] * 8, record.size, 0, *stored))
            id += _ids_for(record)
        db.insert("message_bodies", "id, at, data", bodies)
        db.insert("messages", _COLUMNS, rows)


def head_of(head: bytes, packed: int, *report: Any) -> bytes:
    """Takes the columns `HEAD` of a row that is one message."""
    if report[0] is not None:
        return report_rows.input_of(*report)
    return packing.unpack(head) if packed else head


def pack_fan_out(messages: list[FanOutMessage]) -> bytes:
    return packing.compress(msgpack.encode(messages))


def unpack_fan_out(head: bytes) -> list[FanOutMessage]:
    return _fan_out_decoder.decode(packing.decompress(head))


def find(db: Session, wanted: MessageFilter) -> list[_Found]:
    if wanted.id is None:
        return list(islice(_search(db, wanted), wanted.limit))
    return [(id, each) for id, each in _whole(db, wanted.id) if _matches(id, each, wanted)]


def latest(db: Session, clients: Collection[str]) -> list[_Found]:
    rows = db.execute(
        f"""SELECT id, {_MESSAGE} FROM messages WHERE id IN (
              SELECT max(id) FROM messages WHERE direction = 'in' AND {one_of("client", clients)}
              GROUP BY client, refused)""",
        list(clients),
    )
    return [(id, _message(details)) for id, *details in rows]


def last_surplus(db: Session, refused: int, before: float, count: int, size: int) -> int:
    """The id of the newest row, of the refused ones or of the rest, that is past a bound."""
    rows = db.execute(
        f"""SELECT max(id) FROM (
              SELECT id, at, sum({_NUMBER}) OVER newer AS number, sum({_SIZE}) OVER newer AS total
              FROM messages WHERE refused = ? WINDOW newer AS (ORDER BY id DESC)
            ) AS counted WHERE at < ? OR number > ? OR total > ?""",
        [refused, before, count, size],
    )
    return int(rows[0][0] or 0)


def keep_newest(db: Session, id: int, before: float, count: int, size: int) -> None:
    """If the last surplus row is a fan-out, moves the messages that still fit to a later id."""
    sql = "SELECT head FROM messages WHERE id = ? AND recipients > 0 AND at >= ?"
    if not (rows := db.execute(sql, [id, before])):
        return
    sql = f"SELECT sum({_NUMBER}), sum({_SIZE}) FROM messages WHERE refused = 0 AND id > ?"
    newer_count, newer_size = (int(each or 0) for each in db.execute(sql, [id])[0])
    messages = unpack_fan_out(rows[0][0])
    kept = kept_size = 0
    for message in reversed(messages[1:]):
        if newer_count + kept >= count or newer_size + kept_size + message.size > size:
            break
        kept, kept_size = kept + 1, kept_size + message.size
    if kept:
        dropped = len(messages) - kept
        db.execute(
            "UPDATE messages SET id = ?, recipients = ?, size = ?, head = ? WHERE id = ?",
            [id + dropped, kept, kept_size, pack_fan_out(messages[dropped:]), id],
        )


def _ids_for(record: RecordedMessage | FanOut) -> int:
    return len(record.messages) if isinstance(record, FanOut) else 1


def _reports_among(db: Session, records: Sequence[RecordedMessage | FanOut]) -> dict[int, int]:
    """For the position of each message whose bytes a report holds already, that report's id."""
    digests, times = {}, []
    for position, record in enumerate(records):
        if isinstance(record, FanOut) or record.direction == "out" or record.body:
            continue
        if len(record.head) >= packing.WORTH_PACKING:
            digests[position] = report_rows.digest_of(record.head)
            times.append(record.at)
    if not digests:
        return {}
    db.lock_reports(to_delete=False)
    reports = report_rows.holding(db, digests.values(), times)
    return {position: reports[each] for position, each in digests.items() if each in reports}


def _row_of(record: RecordedMessage, report_id: int | None) -> Row:
    head, packed = record.head + record.body, 0
    if report_id is not None:
        head = b""
    elif len(head) >= packing.WORTH_PACKING:
        head, packed = packing.pack(head), 1
    refused = int(record.outcome == "refused")
    return (*astuple(record)[:-2], refused, None, head, 0, packed, report_id)


def _whole(db: Session, id: int) -> list[_Found]:
    """The message with its bytes, if it is still kept."""
    rows = db.execute(
        f"""SELECT messages.id, recipients, (SELECT data FROM message_bodies WHERE id = body_id),
                   {_MESSAGE}, {HEAD}
            FROM {WITH_REPORTS} WHERE messages.id <= ? ORDER BY messages.id DESC LIMIT 1""",
        [id],
    )
    if not rows:
        return []
    first, recipients, body, *columns = rows[0]
    details, head = columns[:10], columns[10:]
    if id >= first + max(recipients, 1):
        return []
    if not recipients:
        return [(id, _message([*details, head_of(*head), body or b""]))]
    message = unpack_fan_out(head[0])[id - first]
    record = message.summary()
    record.head = message.head
    if message.body is not None:
        record.body = msgpack.decode(packing.decompress(body))[message.body]
    return [(id, record)]


def _search(db: Session, wanted: MessageFilter) -> Iterator[_Found]:
    conditions = {
        "direction = ?": wanted.direction,
        "outcome = ?": wanted.outcome,
        "refused = ?": 1 if wanted.outcome == "refused" else None,  # Uses the index.
        "client = ?": wanted.client,
        "subscription = ?": wanted.subscription,
        "control_id = ?": wanted.control_id,
    }
    used = {condition: value for condition, value in conditions.items() if value is not None}
    condition = " AND ".join((*used, one_of("client", wanted.clients)))
    if wanted.outcome in (None, "sent", "accepted"):
        condition = f"(recipients > 0 OR {condition})"
    sql = f"""SELECT id, CASE WHEN recipients > 0 THEN head END, {_MESSAGE} FROM messages
              WHERE id < ? AND {condition} ORDER BY id DESC LIMIT {_PAGE}"""
    before = 2**63 - 1 if wanted.before is None else wanted.before
    while rows := db.execute(sql, [before, *used.values(), *(wanted.clients or ())]):
        for id, fan_out, *details in rows:
            if fan_out is None:
                yield id, _message(details)
            else:
                yield from _search_fan_out(id, packing.decompress(fan_out), wanted)
        before = rows[-1][0]


def _search_fan_out(first: int, data: bytes, wanted: MessageFilter) -> Iterator[_Found]:
    texts = (wanted.client, wanted.subscription, wanted.control_id)
    if any(text and text.encode() not in data for text in texts):
        return  # This spares decoding it.
    if wanted.clients is not None and not any(each.encode() in data for each in wanted.clients):
        return
    for id, message in reversed(list(enumerate(_fan_out_decoder.decode(data), first))):
        record = message.summary()
        if _matches(id, record, wanted):
            yield id, record


def _matches(id: int, record: RecordedMessage, wanted: MessageFilter) -> bool:
    return (
        (wanted.before is None or id < wanted.before)
        and wanted.direction in (None, record.direction)
        and wanted.outcome in (None, record.outcome)
        and wanted.client in (None, record.client)
        and (wanted.clients is None or record.client in wanted.clients)
        and wanted.subscription in (None, record.subscription)
        and wanted.control_id in (None, record.control_id)
    )


def _message(columns: Sequence[Any]) -> RecordedMessage:
    return RecordedMessage(*columns)
