"""Defines a HAVE dialect, and the helpers that map older ones to the HAVE 2.0 model."""

from collections import Counter
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any

from broker import model
from broker.errors import Code, quoted
from broker.formats.common.context import Context
from broker.formats.have.document import Element, shown_name, written_name
from broker.formats.have.leaves import Leaf
from broker.formats.have.shapes import Field, Shape, Values
from broker.rules.mixing import COMMUNITY
from broker.rules.words import CLOSURES, UNKNOWNS, loosely


@dataclass(frozen=True, eq=False)
class Dialect:
    """One vocabulary for a report. Names are local and in lower case."""

    name: str
    root: str
    header: tuple[Field, ...]  # The root's fields, but for its facilities.
    element: str  # The element of one facility.
    facility: Shape
    sections: frozenset[str]  # Children of a facility that hold status, in this dialect alone.


def optional(fields: tuple[Field, ...]) -> tuple[Field, ...]:
    return tuple(replace(field, required=False) for field in fields)


class Choice(Leaf):
    """A word from a list, as the value that it stands for. `other` keeps an unlisted one."""

    def __init__(self, choices: Mapping[str, Any], other: Callable[[str], Any] = str) -> None:
        super().__init__(other)
        self.choices = {loosely(word): value for word, value in choices.items()}

    def convert(self, text: str, element: Element, context: Context) -> Any:
        if (key := loosely(text)) in self.choices:
            return self.choices[key]
        message = f"{shown_name(element)} has the unknown code {quoted(text)}; kept as it is"
        context.warn(message, element.sourceline, Code.TABLE_VALUE_NOT_FOUND)
        return self.parse(text)


def stated(lead: str = "", /, **is_ok: bool | None) -> Choice:
    """Status words. Each is kept as the comment; isOK is set only by one that settles it.

    Senders borrow words from other lists, so any closure is not OK wherever it stands.
    """
    is_ok = dict.fromkeys((*UNKNOWNS, "NotApplicable")) | dict.fromkeys(CLOSURES, False) | is_ok

    def status(word: str) -> model.Status:
        return model.Status(is_ok.get(word), comment=model.Text(lead + word))

    return Choice({word: status(word) for word in is_ok}, status)


def extension(name: str, held: Mapping[str, object]) -> tuple[model.Extension, ...]:
    """Our extension for values that HAVE 2.0 has no place for, or nothing if none is known."""
    parameters = tuple(
        model.Parameter(key, values=(model.ParameterValue(str(value)),))
        for key, value in held.items()
        if value not in (None, "")
    )
    if not parameters:
        return ()
    return (model.Extension(COMMUNITY, f"{COMMUNITY}:{name}", parameters),)


class AsExtension:
    """Free-form content, as an extension with one parameter for each text in it."""

    def __init__(self, name: str) -> None:
        self.id = f"{COMMUNITY}:{name}"

    def read(self, element: Element, context: Context) -> model.Extension | None:
        parameters = tuple(_texts(element, ""))
        if not parameters:
            return None
        return model.Extension(COMMUNITY, self.id, parameters)


def _texts(element: Element, path: str) -> Iterator[model.Parameter]:
    pieces = (element.text, *(child.tail for child in element))
    if text := " ".join(filter(None, ((piece or "").strip() for piece in pieces))):
        yield model.Parameter(written_name(element), path, (model.ParameterValue(text),))
    seen: Counter[str] = Counter()
    for child in element:
        seen[name := written_name(child)] += 1
        yield from _texts(child, f"{path}/{name}[{seen[name]}]".lstrip("/"))


def take(found: Values, *attrs: str) -> Values:
    """Removes and returns those of `attrs` that were found."""
    return {attr: found.pop(attr) for attr in attrs if attr in found}
