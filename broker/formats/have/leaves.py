"""The kinds of text that an element or attribute may hold, each read and written in one place."""

import re
from collections.abc import Callable, Iterable
from datetime import datetime
from typing import Any

from broker.errors import Code, quoted
from broker.formats.common import values
from broker.formats.common.context import Context
from broker.formats.common.profile import CODES
from broker.formats.have.document import Element, shown_name

_NOT_XML = re.compile("[^\t\n\r\x20-\ud7ff\ue000-\ufffd\U00010000-\U0010ffff]")
# An xs:ID cannot start with a digit or hold punctuation, although real ids do. SQL/XML's
# `_xHHHH_` escape keeps the export valid and gives the id back on reading.
_ESCAPED = re.compile(r"_x([0-9A-F]{4}|0[0-9A-F]{5}|10[0-9A-F]{4})_")
_NEEDS_ESCAPE = re.compile(r"^[^A-Za-z_]|[^A-Za-z0-9_.-]|_(?=x[0-9A-F]{4})")
_SERIAL = "_x0000_"  # No id holds a NUL, so what follows this is known to be ours.


class Leaf:
    """Text that `parse` turns into a value. Its ValueError says what was expected.

    The `usual` texts are parsed once, here.
    """

    def __init__(
        self,
        parse: Callable[[str], Any],
        format: Callable[[Any], str] = str,
        usual: Iterable[str] = (),
    ) -> None:
        self.parse, self.format = parse, format
        self._usual: dict[str | None, Any] = {text: parse(text) for text in usual}

    def read(self, element: Element, context: Context) -> Any:
        if len(element):
            message = f"{shown_name(element)} must hold a value, not elements"
            context.error(message, element.sourceline)
        elif (text := element.text) in self._usual:
            return self._usual[text]
        elif text and (text := text.strip()):
            return self.convert(text, element, context)
        return None

    def convert(self, text: str, element: Element, context: Context) -> Any:
        try:
            return self.parse(text)
        except ValueError as expected:
            message = f"{shown_name(element)} has {quoted(text)}; expected {expected}"
            context.error(message, element.sourceline)
            return None

    def write(self, element: Element, value: Any) -> None:
        element.text = self.text_of(value)

    def text_of(self, value: Any) -> str:
        return _NOT_XML.sub("\ufffd", self.format(value))


class PlainText(Leaf):
    """Text that is kept as it is."""

    def __init__(self) -> None:
        super().__init__(str)

    def read(self, element: Element, context: Context) -> str | None:
        if not len(element):
            return (element.text or "").strip() or None
        context.warn(f"markup inside {shown_name(element)} is read as text", element.sourceline)
        return " ".join(filter(None, map(str.strip, element.itertext()))) or None

    def convert(self, text: str, element: Element, context: Context) -> str:
        return text


class Coded(Leaf):
    """A code, in the data dictionary's spelling when it is on the list."""

    def __init__(self, code_list: str, *, open_list: bool = False) -> None:
        super().__init__(values.spelling(code_list), usual=CODES[code_list])
        self.code_list, self.open_list = code_list, open_list

    def convert(self, text: str, element: Element, context: Context) -> Any:
        if code := self.parse(text):
            return code
        if not self.open_list:
            message = f"{shown_name(element)} has the unknown code {quoted(text)}; kept as it is"
            context.warn(message, element.sourceline, Code.TABLE_VALUE_NOT_FOUND)
        return text


class Moment(Leaf):
    def __init__(self) -> None:
        super().__init__(values.moment, datetime.isoformat)

    def convert(self, text: str, element: Element, context: Context) -> Any:
        moment = super().convert(text, element, context)
        if moment and moment.tzinfo is None:
            zone = context.options.timezone
            context.warn(f"{shown_name(element)} has no offset; read as {zone}", element.sourceline)
            return values.in_zone(moment, zone, context.options.arrived)
        return moment


def _write_id(id: str) -> str:
    return _NEEDS_ESCAPE.sub(_escape_character, id)


def _read_id(text: str) -> str | None:
    if "_x" not in text:
        return text
    end = next((m.start() for m in _ESCAPED.finditer(text) if m[0] == _SERIAL), None)
    return _ESCAPED.sub(_unescape_character, text[:end]).strip() or None


def numbered_id(written: str, number: int) -> str:
    """An xs:ID unlike `written`, which may be empty, that is read as the same id."""
    return f"{written}{_SERIAL}{number}"


def _unescape_character(match: re.Match[str]) -> str:
    point = int(match[1], 16)
    if 0xD800 <= point <= 0xDFFF or point == 0:
        return match[0]
    return chr(point)


def _escape_character(match: re.Match[str]) -> str:
    point = ord(match[0])
    if point <= 0xFFFF:
        return f"_x{point:04X}_"
    return f"_x{point:06X}_"


PLAIN_TEXT = PlainText()
MOMENT = Moment()
ID = Leaf(_read_id, _write_id)
COUNT = Leaf(values.count, usual=map(str, range(1000)))
NUMBER = Leaf(values.number, lambda number: repr(number).removesuffix(".0"))
FLAG = Leaf(values.flag, lambda flag: str(flag).lower(), usual=("true", "false"))
