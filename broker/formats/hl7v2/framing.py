"""MLLP framing: `0B` payload `1C 0D`.

- A frame ends at `1C`, because some senders omit the final `0D`.
- Bytes between frames are skipped and reported.
- A `0B` inside a frame starts a new one: the sender gave up on the last.
- A frame past the limit is reported at once, and the rest of it is dropped as it arrives.

The frames do not depend on where reads split the bytes.
"""

from dataclasses import dataclass
from typing import Literal

START, END = b"\x0b", b"\x1c\x0d"
COMMIT_ACK, COMMIT_NAK = b"\x06", b"\x15"  # The payloads of Release 2's commit blocks.
SAMPLE_SIZE = 1024


@dataclass(frozen=True, slots=True)
class FramingFault:
    kind: Literal["stray", "abandoned", "oversize"]
    size: int
    sample: bytes  # The first bytes: enough to show, and to find an MSH to answer.


def frame(payload: bytes) -> bytes:
    return b"".join((START, payload, END))


def _next(mark: bytes, data: bytes, position: int) -> int:
    """Where the mark comes next, or the end of the data."""
    found = data.find(mark, position)
    if found < 0:
        return len(data)
    return found


class Framer:
    __slots__ = ("_chunks", "_state", "buffered", "limit")

    def __init__(self, limit: int) -> None:
        self.limit = limit
        self.buffered = 0
        self._chunks: list[bytes] = []
        self._state: Literal["between", "ended", "inside", "dropping"] = "between"

    @property
    def in_frame(self) -> bool:
        return self._state in ("inside", "dropping")

    def feed(self, data: bytes) -> list[bytes | FramingFault]:
        events: list[bytes | FramingFault] = []
        position, length = 0, len(data)
        # The usual read: one whole frame and nothing else.
        is_one = data.rfind(START) == 0 and data.find(b"\x1c") == length - 2 and data[-1] == 0x0D
        if is_one and length <= self.limit and self._state in ("between", "ended"):
            self._state = "between"
            return [data[1:-2]]
        end = -1  # The next 1C. Kept between turns, so that a run of 0B is not quadratic.
        while position < length:
            if self._state == "ended":
                self._state = "between"
                position += data[position] == 0x0D
                continue
            start = _next(START, data, position)
            if self._state == "between":
                if start > position:
                    sample = data[position : min(start, position + SAMPLE_SIZE)]
                    events.append(FramingFault("stray", start - position, sample))
                if start < length:
                    self._state = "inside"
                position = start + 1
                continue
            if end < position:
                end = _next(b"\x1c", data, position)
            stop = min(start, end)
            if self._state == "inside":
                self._chunks.append(data[position:stop])
                self.buffered += stop - position
                if self.buffered > self.limit:
                    events.append(self.drop())
            if stop == end < length:
                if self._state == "inside":
                    events.append(self._take())
                self._state = "ended"
            elif stop < length:
                if self._state == "inside" and (given_up := self._take()):
                    events.append(FramingFault("abandoned", len(given_up), given_up[:SAMPLE_SIZE]))
                self._state = "inside"
            position = stop + 1
        return events

    def drop(self) -> FramingFault:
        """Gives up on the frame in progress."""
        sample = b"".join(chunk[:SAMPLE_SIZE] for chunk in self._chunks[:SAMPLE_SIZE])
        fault = FramingFault("oversize", self.buffered, sample[: min(SAMPLE_SIZE, self.limit)])
        self._chunks, self.buffered, self._state = [], 0, "dropping"
        return fault

    def _take(self) -> bytes:
        payload = b"".join(self._chunks)
        self._chunks, self.buffered = [], 0
        return payload
