"""The character sets of MSH-18 (HL7 table 0211)."""

import codecs
import re

from anyascii import anyascii

from broker.errors import ApplicationReject, Code, quoted
from broker.formats.hl7v2.escapes import escape

UTF8 = "UNICODE UTF-8"
CODECS = {
    UTF8: "utf-8",
    "ASCII": "ascii",
    **{f"8859/{part}": f"iso8859-{part}" for part in (*range(1, 10), 15)},
    "GB 18030-2000": "gb18030",
    "BIG-5": "big5",
    "KS X 1001": "euc_kr",
    "ISO IR87": "iso2022_jp",
}
WESTERN = ("", "ASCII", "8859/1")


def _name_key(name: str) -> str:
    return re.sub(r"[^A-Z0-9]", "", name.upper())


# Senders often write the IANA name instead.
_NAMES = {_name_key(alias): name for name, codec in CODECS.items() for alias in (name, codec)}
_NAMES |= {"UNICODE": UTF8, "USASCII": "ASCII", "ISOIR6": "ASCII", "LATIN1": "8859/1"}
_NAMES |= {"WINDOWS1252": "8859/1", "CP1252": "8859/1"}


def named(declared: str) -> str:
    """Table 0211's name for a declared character set; "" when none is declared."""
    if not declared or declared in CODECS:
        return declared
    if name := _NAMES.get(_name_key(declared)):
        return name
    message = f"MSH-18 {quoted(declared)} is not supported; use {UTF8}"
    raise ApplicationReject(message, Code.TABLE_VALUE_NOT_FOUND, "MSH^1^18")


def decode(data: bytes, charset: str, known: str = "") -> str:
    """Undeclared or mislabelled Western text is UTF-8 if it can be, and else Windows-1252.

    `known` is a codec that the transport or a byte-order mark gives, and is tried first.
    """
    if charset in WESTERN:
        candidates, expected = ["utf-8", "cp1252"], "UTF-8 or Windows-1252"
    else:
        candidates, expected = [CODECS[charset]], charset
    for codec in filter(None, (known, *candidates)):
        try:
            return data.decode(codec)
        except UnicodeDecodeError as error:
            position = error.start
    message = f"byte {position} is not {expected} text; set MSH-18 to the character set in use"
    raise ApplicationReject(message, Code.DATA_TYPE_ERROR, "MSH^1^18")


def of_hex_escapes(charset: str, known: str) -> str:
    """The codec of the bytes in hexadecimal escapes. Empty where `unescape` reads them rightly."""
    codec = known
    if charset not in WESTERN:
        codec = CODECS[charset]
    if codec == "utf-8":
        return ""
    return codec


def encode(text: str, charset: str) -> bytes:
    """Encodes escaped ER7 text, transliterating what the character set lacks."""
    return text.encode(CODECS[charset or UTF8], "hl7-transliterate")


def _transliterate(error: UnicodeError) -> tuple[str, int]:
    assert isinstance(error, UnicodeEncodeError)
    text = "".join(map(_in_ascii, error.object[error.start : error.end]))
    # We escape the result, because a full-width bar or tilde turns into a delimiter.
    return escape(text), error.end


def _in_ascii(character: str) -> str:
    text = anyascii(character)
    if character.isnumeric() and "/" in text:
        return f"({text})"  # Without brackets, "1" and a half sign would run together as 11/2.
    return text


codecs.register_error("hl7-transliterate", _transliterate)
