"""Compresses bytes, alone or against an earlier input, so that they come back exactly."""

import string
import threading
from binascii import b2a_base64
from collections.abc import Iterator

import pybase64
from msgspec import msgpack
from zstandard import DICT_TYPE_RAWCONTENT, ZstdCompressionDict, ZstdCompressor, ZstdDecompressor

WORTH_PACKING = 512  # Bytes. Anything shorter is stored as it is.
_WINDOW = 2**16  # Bytes scanned in one call, so that no call holds the GIL for long.
_LETTERS = (string.ascii_letters + string.digits + "+/").encode()
# Turns each letter of Base64 into an A and any other byte into a space.
_MASK = b"".join(b"A" if byte in _LETTERS else b" " for byte in range(256))
_SHORTEST_RUN = b"A" * 64
# The text around the Base64, how many bytes each run of it stands for, and those bytes.
_Decoded = tuple[list[bytes], list[int], bytes]


class _Contexts(threading.local):
    """Making one costs more than a small message does, and threads cannot share them."""

    def __init__(self) -> None:
        self.compressor = ZstdCompressor(write_checksum=True)
        self.decompressor = ZstdDecompressor()


_contexts = _Contexts()


def compress(data: bytes, base: bytes = b"") -> bytes:
    if not base:
        return _contexts.compressor.compress(data)
    return ZstdCompressor(dict_data=_dictionary(base), write_checksum=True).compress(data)


def decompress(data: bytes, base: bytes = b"") -> bytes:
    if not base:
        return _contexts.decompressor.decompress(data)
    return ZstdDecompressor(dict_data=_dictionary(base)).decompress(data)


def pack(message: bytes) -> bytes:
    return compress(decode_base64(message))


def unpack(packed: bytes, packed_base: bytes | None = None) -> bytes:
    base = decompress(packed_base) if packed_base else b""
    return _encode_base64(decompress(packed, base))


def decode_base64(message: bytes) -> bytes:
    """The message with its Base64 decoded.

    An ORU carries its XML in Base64, where one more digit in a count changes all that follows.
    Only whole groups of four letters are decoded, as those always encode back to themselves.
    """
    texts, runs, position = [], [], 0
    if b"ase64" in message or b"ASE64" in message:
        for start, end in _base64_runs(message):
            texts.append(message[position:start])
            runs.append(pybase64.b64decode(message[start:end], validate=True))
            position = end
    texts.append(message[position:])
    return msgpack.encode((texts, [len(run) for run in runs], b"".join(runs)))


def _base64_runs(message: bytes) -> Iterator[tuple[int, int]]:
    """The start and end of each run of Base64. A regular expression is far slower at this."""
    offset = 0
    while offset < len(message):
        mask, end = message[offset : offset + _WINDOW].translate(_MASK) + b" ", 0
        while (start := mask.find(_SHORTEST_RUN, end)) >= 0:
            length = mask.find(b" ", start) - start
            end = start + length - length % 4
            yield offset + start, offset + end
        # A run that the window has cut goes on from the end of its last whole group.
        offset += max(end, _WINDOW - len(_SHORTEST_RUN))


def _encode_base64(data: bytes) -> bytes:
    texts, lengths, decoded = msgpack.decode(data, type=_Decoded)
    pieces, position = [texts[0]], 0
    for length, text in zip(lengths, texts[1:], strict=True):
        pieces += (b2a_base64(decoded[position : position + length], newline=False), text)
        position += length
    return b"".join(pieces)


def _dictionary(base: bytes) -> ZstdCompressionDict:
    return ZstdCompressionDict(base, dict_type=DICT_TYPE_RAWCONTENT)
