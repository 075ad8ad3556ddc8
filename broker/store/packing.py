"""Compresses bytes, alone or against an earlier input, so that they come back exactly."""

import re
import threading
from binascii import a2b_base64, b2a_base64

from msgspec import msgpack
from zstandard import DICT_TYPE_RAWCONTENT, ZstdCompressionDict, ZstdCompressor, ZstdDecompressor

WORTH_PACKING = 512  # Bytes. Anything shorter is stored as it is.
# A long run is taken in pieces, so that no one call keeps the interpreter from the event loop.
_BASE64 = re.compile(rb"[A-Za-z0-9+/]{64,65536}")
# The text around the Base64, how many bytes each run of it stands for, and those bytes.
_Opened = tuple[list[bytes], list[int], bytes]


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
    return compress(opened(message))


def unpack(packed: bytes, packed_base: bytes | None = None) -> bytes:
    base = decompress(packed_base) if packed_base else b""
    return _closed(decompress(packed, base))


def opened(message: bytes) -> bytes:
    """The message with its Base64 decoded.

    An ORU carries its XML in Base64, where one more digit in a count changes all that follows.
    Only whole groups of four letters are decoded, as those always encode back to themselves.
    """
    texts, runs, position = [], [], 0
    if b"ase64" in message or b"ASE64" in message:
        for match in _BASE64.finditer(message):
            start, end = match.span()
            texts.append(message[position:start])
            position = end - (end - start) % 4
            runs.append(a2b_base64(message[start:position]))
    texts.append(message[position:])
    return msgpack.encode((texts, [len(run) for run in runs], b"".join(runs)))


def _closed(data: bytes) -> bytes:
    texts, lengths, decoded = msgpack.decode(data, type=_Opened)
    pieces, position = [texts[0]], 0
    for length, text in zip(lengths, texts[1:], strict=True):
        pieces += (b2a_base64(decoded[position : position + length], newline=False), text)
        position += length
    return b"".join(pieces)


def _dictionary(base: bytes) -> ZstdCompressionDict:
    return ZstdCompressionDict(base, dict_type=DICT_TYPE_RAWCONTENT)
