"""A small language for saying how XML maps to the model. One description reads and writes.

A Shape lists the Fields of an element. A Field's kind is a Leaf (leaves.py) or another Shape.
A Field with no `attr` is only a wrapper, whose own fields go straight into its parent's value.
Names match by local name, in any order and letter case.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from lxml import etree

from broker.errors import Code, quoted
from broker.formats.common.budget import OverLimit
from broker.formats.common.context import Context
from broker.formats.have.document import Element, local_name, name_of, shown_name
from broker.formats.have.leaves import COUNT, FLAG, MOMENT, PLAIN_TEXT, Leaf

NAMESPACES = {
    "": "urn:oasis:names:tc:emergency:edxl:have:2.0",
    "ct": "urn:oasis:names:tc:emergency:edxl:ct:1.0",
    "ext": "urn:oasis:names:tc:emergency:edxl:extension:1.0",
    "xnl": "urn:oasis:names:tc:emergency:edxl:ciq:1.0:xnl",
    "xal": "urn:oasis:names:tc:emergency:edxl:ciq:1.0:xal",
    "xpil": "urn:oasis:names:tc:emergency:edxl:ciq:1.0:xpil",
    "ciq": "urn:oasis:names:tc:emergency:edxl:ciq:1.0:ct",
    "gml": "http://www.opengis.net/gml/3.2",
}

MAX_UNKNOWN = 50_000
Values = dict[str, Any]
_REPEATS = "(repeats)"  # The key in Values of what `merge_repeats` has yet to merge.


@dataclass(frozen=True, slots=True)
class Field:
    """A child element, or with a leading `@` an attribute. `names` is `written|also|read`.

    A name may have a prefix from NAMESPACES, which matters only for writing.
    """

    names: str
    attr: str | None
    kind: Any = PLAIN_TEXT
    required: bool = False
    many: bool = False
    merge: Callable[..., Any] | None = None  # Makes one value of a repeated element.
    read_only: bool = False
    always: bool = False  # Written empty when unknown, as the schema demands the element.

    @property
    def name(self) -> str:
        return self.names.partition("|")[0].lstrip("@")

    @property
    def keys(self) -> list[str]:
        return [name.lstrip("@").rpartition(":")[2].lower() for name in self.names.split("|")]

    @property
    def tag(self) -> str:
        prefix, _, local = self.name.rpartition(":")
        if self.names.startswith("@") and not prefix:
            return local
        return f"{{{NAMESPACES[prefix]}}}{local}"


# A child's field and attribute, and its kind's `read` or, for a wrapper, `fill`.
_Step = tuple[Field | None, str | None, Any]


class Shape:
    """An element with fields. `text` is the field that its own text goes into, if any.

    `tolerated` are what senders get wrong but can mean only one thing: a misplaced or misnamed
    element, or with no name the element's bare text. They are read with a warning.
    """

    def __init__(
        self,
        build: Callable[..., Any] | None,
        *fields: Field,
        text: Field | None = None,
        tolerated: tuple[Field, ...] = (),
    ) -> None:
        self._tolerated = {k: f for f in tolerated for k in f.keys}
        self.build, self.fields, self.text = build or dict, fields, text
        self._attributes = {k: f for f in fields if f.names[0] == "@" for k in f.keys}
        self.children = {k: f for f in fields if f.names[0] != "@" for k in f.keys}
        self._required = [(f, self._attrs(f)) for f in fields if f.required]
        self._usual = tuple(attr for _, attrs in self._required for attr in attrs)
        self._by_tag: dict[Any, _Step] = {}  # A cache of the tags seen so far.
        self._written = [(f, f.tag, self._attrs(f)) for f in fields if not f.read_only]

    def read(self, element: Element, context: Context) -> Any:
        found: Values = {}
        self.fill(found, element, context)
        if _REPEATS in found:
            merge_repeats(found)
        return self.finish(found, element, context)

    def finish(self, found: Values, element: Element, context: Context) -> Any:
        for attr in found:
            if type(found[attr]) is list:
                found[attr] = tuple(found[attr])
        if not found:
            return None
        return self.build(**found)

    def fill(self, found: Values, element: Element, context: Context) -> None:
        if self._attributes:
            self._fill_attributes(found, element, context)
        if children := element[:]:  # Quicker than lxml's iterator.
            for child in children:
                field, attr, read = self._by_tag.get(child.tag) or self._step(str(child.tag))
                if field is None:
                    self._read_unexpected(found, child, element, context)
                elif attr is None:
                    read(found, child, context)
                elif field.many or attr in found:
                    keep(found, field, read(child, context), child, context)
                elif (value := read(child, context)) is not None:
                    found[attr] = value
            # Text beside children, as in <name>Mercy<alternateText/></name>.
            if self.text and element.text and (text := element.text.strip()):
                value = self.text.kind.convert(text, element, context)
                keep(found, self.text, value, element, context)
        elif self.text:
            keep(found, self.text, self.text.kind.read(element, context), element, context)
        elif element.text and (text := element.text.strip()):
            self._bare_text(found, text, element, context)
        for attr in self._usual:
            if attr not in found:
                self._check_required(found, element, context)
                break

    def _fill_attributes(self, found: Values, element: Element, context: Context) -> None:
        for key, text in element.items():
            if (field := self._attributes.get(local_name(key))) and (text := text.strip()):
                keep(found, field, field.kind.convert(text, element, context), element, context)
            elif not field and (field := self._tolerated.get(local_name(key))):
                _read_attribute(found, field, key, element, context)

    def _step(self, tag: str) -> _Step:
        if not (field := self.children.get(local_name(tag))):
            return None, None, None
        step = field, field.attr, field.kind.read
        if not field.attr:
            step = field, None, field.kind.fill
        if len(self._by_tag) < 256 and len(tag) < 256:
            self._by_tag[tag] = step
        return step

    def _check_required(self, found: Values, element: Element, context: Context) -> None:
        looked = False
        for field, attrs in self._required:
            if not found.keys().isdisjoint(attrs):
                continue
            if not looked:
                self._find_misplaced(found, element, context)
                looked = True
            if found.keys().isdisjoint(attrs) and not self._unreadable(field, element):
                message = f"{shown_name(element)} has no {field.name.rpartition(':')[2]}"
                context.warn(message, element.sourceline, Code.REQUIRED_FIELD_MISSING)

    def _bare_text(self, found: Values, text: str, element: Element, context: Context) -> None:
        message = f"{shown_name(element)} should hold elements; {quoted(text)} is"
        if field := self._tolerated.get(""):
            if (value := field.kind.convert(text, element, context)) is not None:
                context.warn(f"{message} read all the same", element.sourceline)
                keep(found, field, value, element, context)
            return
        context.warn(f"{message} ignored", element.sourceline, Code.DATA_TYPE_ERROR)
        context.unread_xml.append((element, text))

    def _find_misplaced(self, found: Values, element: Element, context: Context) -> None:
        """Looks for a missing value in the attributes, and in text beside the children."""
        for key, _ in element.items():
            name = local_name(key)
            field = self.children.get(name) or self._tolerated.get(name)
            if field and (field.kind in (FLAG, COUNT, MOMENT) or name in self._tolerated):
                _read_attribute(found, field, key, element, context)
        if len(element) and not self.text:
            for piece in (element.text, *(child.tail for child in element)):
                if piece and (text := piece.strip()):
                    self._bare_text(found, text, element, context)

    def _read_unexpected(
        self, found: Values, child: Element, element: Element, context: Context
    ) -> None:
        if not (field := self._tolerated.get(name_of(child))):
            self.ignore(child, element, context)
            return
        message = f"{shown_name(child)} does not belong in {shown_name(element)}"
        context.warn(f"{message}; it is read all the same", child.sourceline)
        keep(found, field, field.kind.read(child, context), child, context)

    @staticmethod
    def ignore(child: Element, element: Element, context: Context) -> None:
        message = f"unknown element {shown_name(child)} in {shown_name(element)} is ignored"
        context.warn(message, child.sourceline)
        context.unread_xml.append((child, ""))
        if len(context.unread_xml) > MAX_UNKNOWN:
            problem = f"a facility or a report's opening has over {MAX_UNKNOWN} unknown elements"
            raise OverLimit(f"line {child.sourceline}: {problem}")

    def write(self, element: Element, value: Any) -> None:
        written = set()
        for field, tag, attrs in self._written:
            if not any(_known(getattr(value, attr)) for attr in attrs):
                if field.always:
                    etree.SubElement(element, tag)
                continue
            written.add(field.attr)
            if field.attr is None:
                field.kind.write(etree.SubElement(element, tag), value)
            elif field.names[0] == "@":
                element.set(tag, field.kind.text_of(getattr(value, field.attr)))
            else:
                held = getattr(value, field.attr)
                if not field.many:
                    held = (held,)
                for item in held:
                    field.kind.write(etree.SubElement(element, tag), item)
        text = self.text
        if text and text.attr and text.attr not in written and _known(getattr(value, text.attr)):
            text.kind.write(element, getattr(value, text.attr))

    @classmethod
    def _attrs(cls, field: Field) -> frozenset[str]:
        """The model attributes that a field fills."""
        if field.attr:
            return frozenset({field.attr})
        inner = [f for f in (*field.kind.fields, field.kind.text) if f and not f.read_only]
        return frozenset().union(*map(cls._attrs, inner))

    @staticmethod
    def _unreadable(field: Field, element: Element) -> bool:
        """Whether the field is there but could not be read, which has been reported already."""
        keys = field.keys
        return any(name_of(c) in keys and (c.text or "").strip() for c in element)


def wrapper(names: str, *fields: Field, text: Field | None = None, **options: Any) -> Field:
    return Field(names, None, Shape(None, *fields, text=text), **options)


def own_text(attr: str, kind: Leaf = PLAIN_TEXT) -> Field:
    return Field("", attr, kind)


def _read_attribute(
    found: Values, field: Field, key: Any, element: Element, context: Context
) -> None:
    """Reads an attribute that stands for an element. What is left on the element was not read."""
    text = element.get(key, "").strip()
    del element.attrib[key]
    if text:
        message = f"the attribute {field.name} of {shown_name(element)} is read as an element"
        context.warn(message, element.sourceline)
        keep(found, field, field.kind.convert(text, element, context), element, context)


def _known(value: Any) -> bool:
    return value not in (None, "", ())


def merge_repeats(found: Values) -> None:
    """Merges the values of each repeated element. Call it after `fill` on a dict of your own."""
    for attr, (merge, later) in found.pop(_REPEATS, {}).items():
        found[attr] = merge(found[attr], *later)


def keep(found: Values, field: Field, value: Any, element: Element, context: Context) -> None:
    """Puts a value that was read for `field` with those found before it."""
    attr = field.attr
    if value is None or attr is None:
        return
    if field.many:
        found.setdefault(attr, []).append(value)
    elif attr not in found:
        found[attr] = value
    elif field.merge:
        # Merging them one by one would take quadratic time.
        found.setdefault(_REPEATS, {}).setdefault(attr, (field.merge, []))[1].append(value)
    elif found[attr] != value:
        # Picking either could send an ambulance by the wrong one.
        message = f"{shown_name(element)} is given twice, with different values"
        context.error(message, element.sourceline)
