"""Prints a peer's text safely."""

import sys
from collections.abc import Iterable


def printable(text: str) -> str:
    """The text on one line, without the control characters that could drive a terminal."""
    return "".join(map(_printable_character, text))


def print_lines(lines: Iterable[str]) -> None:
    """Writes UTF-8, since the console's own encoding may lack a peer's characters."""
    sys.stdout.buffer.write("".join(f"{printable(line)}\n" for line in lines).encode())
    sys.stdout.buffer.flush()


def _printable_character(character: str) -> str:
    if character.isprintable():
        return character
    if character.isspace():
        return " "
    return "\ufffd"
