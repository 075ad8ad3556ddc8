"""Escaping for the standard delimiters. No escaped text holds a delimiter or a control byte."""

import re
from itertools import groupby

NULL = '""'  # HL7's explicit null.
_NAMED = {"F": "|", "S": "^", "T": "&", "R": "~", "E": "\\"}
_ESCAPES = {ord(character): f"\\{name}\\" for name, character in _NAMED.items()}
_ESCAPES |= {point: f"\\X{point:02X}\\" for point in (*range(0x20), 0x7F)}
_NEEDS_ESCAPE = re.compile(r"[|^&~\\\x00-\x1f\x7f]")
_MEANINGS = _NAMED | {"P": "#", ".br": "\n", "H": "", "N": ""}
# Dashes and curly quotes, U+2010 to U+201F. As single bytes they would be a space and a control.
_PUNCTUATION = re.compile(rb"(?:\x20[\x10-\x1f])+")
_SEQUENCE = re.compile(r"\\([FSTREPHN]|\.br)\\|((?:\\X(?:[0-9A-Fa-f]{2})+\\)+)")


def escape(text: str) -> str:
    if _NEEDS_ESCAPE.search(text):
        return text.translate(_ESCAPES)
    if text == NULL:
        return '\\X22\\"'
    return text


def unescape(text: str) -> str:
    """A backslash that starts no known sequence is kept: the sender forgot to escape it."""
    if "\\" in text:
        return _SEQUENCE.sub(_meaning, text)
    if text == NULL:
        return ""
    return text


def decode_hex(text: str, codec: str) -> str:
    """Escaped text in which the hexadecimal escapes, being bytes of `codec`, are characters."""

    def decoded(match: re.Match[str]) -> str:
        if match[2]:
            return escape(_characters(match[2], codec))
        return match[0]

    return _SEQUENCE.sub(decoded, text)


def _meaning(match: re.Match[str]) -> str:
    if match[1]:
        return _MEANINGS[match[1]]
    return _characters(match[2], "utf-8")


def _characters(sequences: str, codec: str) -> str:
    parts = map(bytes.fromhex, sequences.replace("\\", "").split("X")[1:])
    text = ""
    # Adjacent sequences are decoded together, as one character may span them.
    for is_wide, run in groupby(parts, _is_code_points):
        data = b"".join(run)
        try:
            if is_wide:
                text += data.decode("utf-16-be")
            else:
                text += data.decode(codec)
        except UnicodeDecodeError:
            text += data.decode("cp1252", "replace")
    return text


def _is_code_points(data: bytes) -> bool:
    """HAPI and others write four digits for a character. No text has such low bytes otherwise."""
    if _PUNCTUATION.fullmatch(data):
        return True
    return len(data) % 2 == 0 and min(data[::2]) < ord("\t")


def with_standard_delimiters(text: str, declared: str) -> str:
    """Rewrites segments whose MSH-1 and MSH-2 were `declared`, keeping what they mean."""
    field, component, repetition, mark, subcomponent, *truncation = list(declared)
    literals = {"F": field, "S": component, "T": subcomponent, "R": repetition, "E": mark}
    literals["P"] = "".join(truncation) or "#"
    plain = {character: escape(character) for character in "|^&~\\"}
    plain |= {field: "|", component: "^", repetition: "~", subcomponent: "&", mark: escape(mark)}
    m = re.escape(mark)
    pattern = f"{m}([FSTREPHN]|\\.br|X[0-9A-Fa-f]+){m}|[{re.escape(''.join(plain))}]"

    def standard(match: re.Match[str]) -> str:
        if name := match[1]:
            if name in literals:
                return escape(literals[name])
            return f"\\{name}\\"
        return plain[match[0]]

    return re.sub(pattern, standard, text)
