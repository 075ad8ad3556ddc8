"""Unpacks compressed input, for every route, without ever holding more than the size limit."""

import zlib
from contextlib import suppress

from broker.errors import ApplicationReject, Malformed, Refusal, TooLarge, quoted

_GZIP_MAGIC = b"\x1f\x8b"
_GZIP_OR_ZLIB = 32 + zlib.MAX_WBITS  # This window size makes zlib tell the two apart by header.


def is_gzip(data: bytes) -> bool:
    return data.startswith(_GZIP_MAGIC)


def unpacked(data: bytes, limit: int, content_encoding: str = "") -> bytes:
    """The input as its sender wrote it. Gzip is also recognised where no header declares it."""
    coding = content_encoding.strip().lower()
    if coding not in ("", "identity", "gzip", "x-gzip", "deflate"):
        raise ApplicationReject(f"Content-Encoding is {quoted(coding)}; send gzip, deflate or none")
    if coding in ("", "identity") and not is_gzip(data):
        return data
    result = bytearray()
    while data:  # A gzip file may be several members, one after another.
        member = zlib.decompressobj(_GZIP_OR_ZLIB)
        try:
            result += member.decompress(data, limit + 1 - len(result))
        except zlib.error:
            raise Malformed("the compressed data is damaged") from None
        if len(result) > limit:
            raise TooLarge(f"the report unpacks to over {limit} bytes (limits.message_size)")
        if not member.eof:
            raise Malformed("the compressed data is cut short")
        data = member.unused_data.lstrip(b"\0")  # Some programs pad the last block with zeros.
    return bytes(result)


def start_of(data: bytes, limit: int) -> bytes:
    """As much of gzip as can be unpacked within the limit. Other input is returned as it is."""
    if not is_gzip(data):
        return data
    with suppress(Refusal):
        return unpacked(data, limit)
    with suppress(zlib.error):
        return zlib.decompressobj(_GZIP_OR_ZLIB).decompress(data, limit) or data
    return data
