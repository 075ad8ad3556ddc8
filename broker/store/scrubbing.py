"""Clears from stored messages and reports whatever the broker would not store."""

import re
from collections.abc import Callable, Iterator

from broker.store import message_rows, open_existing, packing, progress, report_rows
from broker.store.session import Row, Session

Storable = Callable[[bytes], bytes]
SCRUBBED = "scrubbed, as it may have quoted the message"
_AT_ONCE = 10  # Rows, any of which may be large.
_ANSWERED_WITHIN = 600.0  # Seconds. Any ACK to the same peer in this time may be the answer.
# What an ACK says about a message: its ERR segments, and any text after MSA-2.
_QUOTING = re.compile(rb"(?<=\r)ERR\|[^\r]*\r?|(?<=\r)(MSA\|[^|\r]*\|[^|\r]*)\|[^\r]*")


async def scrub(db: str, storable: Storable) -> dict[str, int]:
    """Returns how many rows of each table were rewritten. It is safe to run again."""
    async with open_existing(db) as store:
        counts = {
            "messages": await store.writer.run(_scrub_messages, storable),
            "reports": await store.writer.run(_scrub_reports, storable),
        }
        await store.writer.run(_scrub_bases, storable)
        # Even if nothing changed: rows that were pruned are still in the free pages.
        with progress.showing("erasing the free space"):
            await store.erase_free_space()
    return counts


def _scrub_messages(db: Session, storable: Storable) -> int:
    scrubbed_at: dict[str, float] = {}  # By peer.
    count = 0
    columns = f"at, direction, peer, reason, recipients, {message_rows.HEAD}"
    rows = _rows(db, "messages", columns, message_rows.WITH_REPORTS)
    for id, at, direction, peer, reason, recipients, *stored in rows:
        if recipients:
            count += _scrub_fan_out(db, id, stored[0], storable)
            continue
        head = message_rows.head_of(*stored)
        new_head, new_reason = head, reason
        if direction == "in":
            new_head = storable(head)
            if new_head != head and reason:
                new_reason = SCRUBBED
            if new_head != head or reason == SCRUBBED:  # An earlier run may have been cut short.
                scrubbed_at[peer] = at
        elif peer in scrubbed_at and at - scrubbed_at[peer] < _ANSWERED_WITHIN:
            new_head = _QUOTING.sub(rb"\1", head)
        if (new_head, new_reason) != (head, reason):
            sql = """UPDATE messages SET head = ?, reason = ?, packed = 0, report_id = NULL
                     WHERE id = ?"""
            db.execute(sql, [new_head, new_reason, id])
            count += 1
    return count


def _scrub_fan_out(db: Session, id: int, head: bytes, storable: Storable) -> int:
    messages, count = message_rows.unpack_fan_out(head), 0
    for message in messages:
        if message.body is None and (kept := storable(message.head)) != message.head:
            message.head, count = kept, count + 1
    if count:
        sql = "UPDATE messages SET head = ? WHERE id = ?"
        db.execute(sql, [message_rows.pack_fan_out(messages), id])
    return count


def _scrub_reports(db: Session, storable: Storable) -> int:
    count = 0
    for id, *stored in _rows(db, "reports", report_rows.INPUT):
        body = report_rows.input_of(*stored)
        if body and (kept := storable(body)) != body:
            _store_alone(db, id, kept)
            count += 1
    return count


def _scrub_bases(db: Session, storable: Storable) -> None:
    """A base is a copy of an input, and may have outlived that input's report."""
    for id, data in _rows(db, "input_bases", "data"):
        body = packing.unpack(data)
        if (kept := storable(body)) == body:
            continue
        _detach_reports(db, id)
        with db.transaction():
            # This takes the write lock. Until then, a running node may use the base again.
            db.execute("UPDATE broker SET revision = revision")
            _detach_reports(db, id)
            db.execute("UPDATE input_bases SET data = ? WHERE id = ?", [packing.pack(kept), id])


def _detach_reports(db: Session, base_id: int) -> None:
    sql = f"SELECT id, {report_rows.INPUT} FROM reports WHERE base_id = ? LIMIT {_AT_ONCE}"
    while rows := db.execute(sql, [base_id]):
        for id, *stored in rows:
            _store_alone(db, id, report_rows.input_of(*stored))


def _store_alone(db: Session, report_id: int, body: bytes) -> None:
    sql = "UPDATE reports SET body = ?, packed = 1, base_id = NULL, digest = NULL WHERE id = ?"
    db.execute(sql, [packing.pack(body), report_id])


def _rows(db: Session, table: str, columns: str, joined: str = "") -> Iterator[Row]:
    sql = f"""SELECT {table}.id, {columns} FROM {joined or table}
              WHERE {table}.id > ? ORDER BY {table}.id LIMIT {_AT_ONCE}"""
    # Ids stand in for a count, which would take a pass over the whole table.
    ((first, newest),) = db.execute(f"SELECT (SELECT min(id) FROM {table}), max(id) FROM {table}")
    last = (first or 1) - 1
    with progress.showing(f"scrubbing {table}", (newest or 0) - last) as advance:
        while rows := db.execute(sql, [last]):
            yield from rows
            advance(rows[-1][0] - last)
            last = rows[-1][0]
