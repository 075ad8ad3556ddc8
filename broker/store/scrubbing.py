"""Clears from stored messages and reports whatever the broker would not store."""

import re
from collections.abc import Callable, Iterator

from broker.store import open_existing
from broker.store.session import Row, Session

Storable = Callable[[bytes], bytes]
SCRUBBED = "scrubbed, as it may have quoted the message"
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
        # Even if nothing changed: rows that were pruned are still in the free pages.
        await store.erase_free_space()
    return counts


def _scrub_messages(db: Session, storable: Storable) -> int:
    scrubbed_at: dict[str, float] = {}  # By peer.
    count = 0
    columns = "at, direction, peer, reason, head"
    for id, at, direction, peer, reason, head in _rows(db, "messages", columns, 50):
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
            sql = "UPDATE messages SET head = ?, reason = ? WHERE id = ?"
            db.execute(sql, [new_head, new_reason, id])
            count += 1
    return count


def _scrub_reports(db: Session, storable: Storable) -> int:
    count = 0
    for id, body in _rows(db, "reports", "body", 10):
        if body and (kept := storable(body)) != body:
            db.execute("UPDATE reports SET body = ? WHERE id = ?", [kept, id])
            count += 1
    return count


def _rows(db: Session, table: str, columns: str, step: int) -> Iterator[Row]:
    sql, last = f"SELECT id, {columns} FROM {table} WHERE id > ? ORDER BY id LIMIT ?", 0
    while rows := db.execute(sql, [last, step]):
        yield from rows
        last = rows[-1][0]
