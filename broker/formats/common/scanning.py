"""Searches of a whole input, made a window at a time.

One call over a national report holds the interpreter's lock for tens of milliseconds, and the
event loop needs that lock many times over to pass on one small change.
"""

import re
from collections.abc import Iterator

_WINDOW = 2**17


def windows(data: bytes) -> Iterator[bytes]:
    return (data[start : start + _WINDOW] for start in range(0, len(data), _WINDOW))


def places(data: bytes, word: bytes) -> Iterator[int]:
    """Wherever the word starts, in order."""
    for start in range(0, len(data), _WINDOW):
        end = start + _WINDOW + len(word) - 1
        at = data.find(word, start, end)
        while at >= 0:
            yield at
            at = data.find(word, at + 1, end)


def contains(data: bytes, word: bytes) -> bool:
    if len(data) <= _WINDOW:
        return word in data
    return next(places(data, word), None) is not None


def count(data: bytes, word: bytes) -> int:
    """For a word that cannot overlap itself."""
    starts = range(0, len(data), _WINDOW)
    return sum(data.count(word, start, start + _WINDOW + len(word) - 1) for start in starts)


def lowered(data: bytes) -> bytes:
    return b"".join(window.lower() for window in windows(data))


def has_match(xml: bytes, pattern: re.Pattern[bytes]) -> bool:
    """For a pattern that can match a `<` only as its first byte, as each window starts at one."""
    start = 0
    while (end := xml.find(b"<", start + _WINDOW)) >= 0:
        if pattern.search(xml, start, end):
            return True
        start = end
    return pattern.search(xml, start) is not None
