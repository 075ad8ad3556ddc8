"""The record of messages in and out. It is saved lazily, and never holds a message up."""

import asyncio
from collections import defaultdict
from collections.abc import Callable
from contextlib import suppress
from typing import Literal

from broker.core.clock import Clock
from broker.core.commit.store import MessageFilter, Store
from broker.errors import Unavailable
from broker.model.messages import Outcome, PushMessage, RecordedMessage

KEPT_BYTES = 2**20  # Of each message.
_BUFFER_BYTES = 64 * 2**20
_OVERHEAD = 400  # Roughly what a record costs besides its bytes.
_CHUNK, _CHUNK_BYTES = 500, 2**20  # A commit may have to wait for one chunk.


class MessageRecord:
    def __init__(self, store: Store, clock: Clock, storable: Callable[[bytes, int], bytes]) -> None:
        """`storable` gives what may be kept of an input, within a size."""
        self._clock, self._storable = clock, storable
        self.counts = defaultdict[tuple[str, str], int](int)  # By direction and outcome.
        self.dropped = 0
        self._store = store
        self._waiting: list[RecordedMessage] = []
        self._size = 0
        self._last_body = self._last_kept = b""
        self._saving = asyncio.Lock()

    def add(
        self,
        direction: Literal["in", "out"],
        peer: str,
        data: bytes,
        outcome: Outcome,
        *,
        client: str = "",
        type: str = "",
        control_id: str = "",
        reason: str = "",
        subscription: str = "",
        size: int = 0,
        redacted: bytes = b"",
    ) -> None:
        kept = (redacted or data)[:KEPT_BYTES]
        if direction == "in" and not redacted:
            kept = self._storable(kept, KEPT_BYTES)
        details = (client, _text(type, 32), _text(control_id, 256), outcome, _text(reason, 4000))
        size = size or len(data)
        self._keep(
            RecordedMessage(
                self._clock.time(), direction, peer, *details, subscription, size, kept, b""
            )
        )

    def add_push(
        self, peer: str, client: str, subscription: str, message: PushMessage, kind: str
    ) -> None:
        control_id, head, body = message.id, message.head, message.body
        if body is not self._last_body:  # A fan-out holds its body only once.
            self._last_body, self._last_kept = body, body[:KEPT_BYTES]
            if self._size <= _BUFFER_BYTES:
                self._size += len(self._last_kept)
        size, kept = len(head) + len(body), self._last_kept
        now = self._clock.time()
        self._keep(
            RecordedMessage(
                now,
                "out",
                peer,
                client,
                kind,
                control_id,
                "sent",
                "",
                subscription,
                size,
                head,
                kept,
            )
        )

    def add_acceptance(
        self, peer: str, client: str, subscription: str, control_id: str, ack: bytes
    ) -> None:
        """For an ACK that is known to hold no credentials."""
        now, size = self._clock.time(), len(ack)
        self._keep(
            RecordedMessage(
                now, "in", peer, client, "ACK", control_id, "accepted", "", subscription, size, ack
            )
        )

    async def save(self) -> None:
        async with self._saving:
            records, size, self._waiting = self._waiting, self._size, []
            try:
                while records:
                    chunk = _chunk(records)
                    await self._store.save_records(chunk)
                    del records[: len(chunk)]
                self._size -= size
            finally:
                self._waiting[:0] = records

    async def find(self, wanted: MessageFilter) -> list[tuple[int, RecordedMessage]]:
        with suppress(Unavailable):  # What was saved before the disk filled can still be read.
            await self.save()
        return await self._store.records(wanted)

    def _keep(self, record: RecordedMessage) -> None:
        self.counts[record.direction, record.outcome] += 1
        # Refusals are what the record is for, so routine traffic gives way first.
        if self._size > _BUFFER_BYTES * (2 if record.outcome == "refused" else 1):
            self.dropped += 1
        else:
            self._waiting.append(record)
            self._size += len(record.head) + _OVERHEAD


def _chunk(records: list[RecordedMessage]) -> list[RecordedMessage]:
    size, body = 0, b""
    for count, record in enumerate(records[:_CHUNK], 1):
        size += len(record.head)
        if record.body is not body:
            size += len(record.body)
        body = record.body or body
        if size > _CHUNK_BYTES:
            return records[:count]
    return records[:_CHUNK]


def _text(value: str, length: int) -> str:
    return value[:length].replace("\0", "\ufffd")  # PostgreSQL cannot store NUL.
