"""The record of messages in and out. It is saved lazily, and never holds a message up."""

import asyncio
from collections import defaultdict
from collections.abc import Collection
from contextlib import suppress
from typing import Literal, NamedTuple, Protocol

from msgspec.structs import replace

from broker.core.clock import Clock
from broker.core.commit.store import MessageFilter, Store
from broker.errors import Unavailable, unquoted
from broker.rules.messages import FanOut, FanOutMessage, Outcome, PushMessage, RecordedMessage

KEPT_BYTES = 2**20  # Of each message.
_CHECKED_AT_ONCE = 24 * 1024  # Bytes. A longer input could hold up the event loop.
_REASON = 4000  # Characters.
_BUFFER_BYTES = 64 * 2**20
_OVERHEAD = 400  # Roughly what a record costs besides its bytes.
_CHUNK, _CHUNK_BYTES = 500, 2**20  # A commit may have to wait for one chunk.
_FAN_OUT = 1000  # Messages in one row. Reading any of them unpacks them all.
_SHORT_BODY = 2**16  # Hashing a longer one would take as long as sending it.


class Storable(Protocol):
    def __call__(self, data: bytes, limit: int, *, has_beds: bool) -> bytes:
        """What may be kept of an input, within a size."""


class _Unchecked(NamedTuple):
    """A long input, which is checked for patient data in a thread, just before it is saved."""

    record: RecordedMessage
    has_beds: bool


_Waiting = RecordedMessage | FanOut | _Unchecked


class MessageRecord:
    def __init__(self, store: Store, clock: Clock, storable: Storable) -> None:
        self._clock, self._storable = clock, storable
        self.counts = defaultdict[tuple[str, str], int](int)  # By direction and outcome.
        self.dropped = 0
        self._store = store
        self._waiting: list[_Waiting] = []
        self._size = 0
        # The last waiting record, while pushes may still be added to it.
        self._fan_out: FanOut | None = None
        # Where each body is in that fan-out. A long body is keyed by its `id()`.
        self._positions: dict[bytes | int, int] = {}
        self._long_body = self._long_body_start = b""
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
        has_beds: bool = False,
    ) -> bytes:
        """Returns what is kept of `data`, or nothing if that is not known yet."""
        kept, reason = (redacted or data)[:KEPT_BYTES], _text(reason, _REASON)
        details = (client, _text(type, 32), _text(control_id, 256), outcome, reason)
        size = size or len(data)
        record = RecordedMessage(
            self._clock.time(), direction, peer, *details, subscription, size, kept, b""
        )
        if direction == "in" and not redacted:
            if len(kept) > _CHECKED_AT_ONCE:
                self._keep(_Unchecked(record, has_beds))
                return b""
            record = self._checked(record, has_beds)
        elif reason and kept != data:
            record.reason = unquoted(reason, kept)[:_REASON]
        self._keep(record)
        return record.head

    def _checked(self, record: RecordedMessage, has_beds: bool) -> RecordedMessage:
        """Quotes of anything that is not kept are cut from the reason."""
        kept = self._storable(record.head, KEPT_BYTES, has_beds=has_beds)
        if kept == record.head and len(kept) == record.size:
            return record
        return replace(record, head=kept, reason=unquoted(record.reason, kept)[:_REASON])

    def count(self, direction: Literal["in", "out"], outcome: Outcome) -> None:
        """For a message that is left out of the record."""
        self.counts[direction, outcome] += 1
        self.dropped += 1

    def count_heartbeat(self, direction: Literal["in", "out"], outcome: Outcome) -> None:
        """Heartbeats and their ACKs are not kept, as they would soon crowd out all else."""
        self.counts[direction, outcome] += 1

    def add_push(
        self, peer: str, client: str, subscription: str, message: PushMessage, kind: str
    ) -> None:
        self.counts["out", "sent"] += 1
        fan_out, head, body = self._fan_out, message.head, message.body
        kept = body if len(body) <= KEPT_BYTES else self._start_of(body)
        key = kept if len(kept) <= _SHORT_BODY else id(kept)
        position = self._positions.get(key)
        if (
            fan_out is None
            or len(fan_out.messages) >= _FAN_OUT
            or (position is None and fan_out.size > _CHUNK_BYTES)
        ):
            fan_out, position = self._open_fan_out(), None
            if fan_out is None:
                return
        if position is None:
            position = self._positions[key] = len(fan_out.bodies)
            fan_out.bodies.append(kept)
            fan_out.size += len(kept)
        fan_out.size += len(head)
        now, size = self._clock.time(), len(head) + len(body)
        fan_out.messages.append(
            FanOutMessage(now, peer, client, kind, message.id, subscription, size, head, position)
        )

    def add_acceptance(
        self,
        peer: str,
        client: str,
        subscription: str,
        control_id: str,
        data: bytes,
        kind: str = "ACK",
    ) -> None:
        """For a short ACK or QSB that is known to hold no credentials and no patient data."""
        self.counts["in", "accepted"] += 1
        fan_out = self._fan_out
        if fan_out is None or len(fan_out.messages) >= _FAN_OUT:
            fan_out = self._open_fan_out()
            if fan_out is None:
                return
        now, size = self._clock.time(), len(data)
        fan_out.size += size
        fan_out.messages.append(
            FanOutMessage(now, peer, client, kind, control_id, subscription, size, data)
        )

    async def save(self) -> None:
        async with self._saving:
            self._close_fan_out()
            records, size, self._waiting = self._waiting, self._size, []
            try:
                while records:
                    chunk = []
                    for each in _chunk(records):
                        if isinstance(each, _Unchecked):
                            each = await asyncio.to_thread(self._checked, *each)
                        chunk.append(each)
                    await self._store.save_records(chunk)
                    del records[: len(chunk)]
                self._size -= size
            finally:
                self._waiting[:0] = records

    async def find(self, wanted: MessageFilter) -> list[tuple[int, RecordedMessage]]:
        with suppress(Unavailable):  # What was saved before the disk filled can still be read.
            await self.save()
        return await self._store.records(wanted)

    async def latest(self, clients: Collection[str]) -> list[tuple[int, RecordedMessage]]:
        """Of what each client sent, the newest that was refused and the newest that was not."""
        with suppress(Unavailable):
            await self.save()
        return await self._store.latest_records(clients)

    def _keep(self, waiting: RecordedMessage | _Unchecked) -> None:
        record = waiting.record if isinstance(waiting, _Unchecked) else waiting
        self.counts[record.direction, record.outcome] += 1
        # Refusals are what the record is for, so routine traffic gives way first.
        if self._size > _BUFFER_BYTES * (2 if record.outcome == "refused" else 1):
            self.dropped += 1
        else:
            self._close_fan_out()  # So that ids stay in the order of events.
            self._waiting.append(waiting)
            self._size += len(record.head) + _OVERHEAD

    def _start_of(self, body: bytes) -> bytes:
        """What is kept of a long body, which is cut once for all its recipients."""
        if body is not self._long_body:
            self._long_body, self._long_body_start = body, body[:KEPT_BYTES]
        return self._long_body_start

    def _open_fan_out(self) -> FanOut | None:
        """Returns None, and counts one message as dropped, if too much is waiting."""
        self._close_fan_out()
        if self._size > _BUFFER_BYTES:
            self.dropped += 1
            return None
        self._fan_out = FanOut()
        self._waiting.append(self._fan_out)
        return self._fan_out

    def _close_fan_out(self) -> None:
        if self._fan_out is not None:
            self._size += self._fan_out.size + _OVERHEAD * len(self._fan_out.messages)
            self._fan_out, self._positions = None, {}


def _chunk(records: list[_Waiting]) -> list[_Waiting]:
    size = 0
    for count, record in enumerate(records[:_CHUNK], 1):
        if isinstance(record, _Unchecked):
            record = record.record
        size += record.size if isinstance(record, FanOut) else len(record.head)
        if size > _CHUNK_BYTES:
            return records[:count]
    return records[:_CHUNK]


def _text(value: str, length: int) -> str:
    return value[:length].replace("\0", "\ufffd")  # PostgreSQL cannot store NUL.
