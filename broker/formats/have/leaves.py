"""The kinds of text that an element or attribute may hold, each read and written in one place."""

import re
from collections.abc import Callable, Iterable
from datetime import datetime
from typing import Any

from broker.errors import Code, quoted
from broker.formats.common import values
from broker.formats.common.context import Context
from broker.formats.common.profile import CODES
from broker.formats.have import ids
from broker.formats.have.document import Element, shown_name

_NOT_XML = re.compile("[^\t\n\r\x20-\ud7ff\ue000-\ufffd\U00010000-\U0010ffff]")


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


class Words(Leaf):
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


WORDS = Words()
MOMENT = Moment()
ID = Leaf(ids.read, ids.write)
COUNT = Leaf(values.count, usual=map(str, range(1000)))
NUMBER = Leaf(values.number, lambda number: repr(number).removesuffix(".0"))
FLAG = Leaf(values.flag, lambda flag: str(flag).lower(), usual=("true", "false"))
