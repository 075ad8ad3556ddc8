"""HL7's XML encoding. A message in it is rewritten as ER7, so that one set of rules reads both."""

import re

from lxml import etree

from broker.errors import ApplicationError, ApplicationReject, Code, Refusal
from broker.formats.common import scanning
from broker.formats.common.budget import Counted, ParseBudget
from broker.formats.common.context import Context, Options
from broker.formats.have import document, envelopes
from broker.formats.have.document import Element, name_of, written_name
from broker.formats.hl7v2 import charsets
from broker.formats.hl7v2.escapes import escape

_MSH_FIELD = re.compile(rb"MSH\.[0-9]+[\s>&]")
_SEGMENT = re.compile(r"[A-Z][A-Z0-9]{2}")
_NUMBERED = re.compile(r"\w+\.([1-9][0-9]{0,2})")
_ESCAPE_NAME = re.compile(r"[\w.+-]+")
_ENVELOPES = ("FHS", "BHS", "BTS", "FTS")
_HEADERS = ("MSH", "FHS", "BHS")


def may_hold_message(document: bytes) -> bool:
    """A quick search, so that XML with no HL7 message in it need not be parsed twice."""
    return scanning.has_match(document, _MSH_FIELD)


def messages(root: Element) -> list[Element]:
    """The element of each outermost message, however it is wrapped and whatever its namespace."""
    found: dict[Element, None] = {}
    for msh in root.iter("{*}MSH"):
        message = msh.getparent()
        if message is not None and not any(above in found for above in message.iterancestors()):
            found[message] = None
    return list(found)


def as_er7(root: Element, budget: ParseBudget | None = None) -> bytes:
    """Every message under `root`, with any batch segments around them. Empty if there is none."""
    held = set(messages(root))
    if not held:
        return b""
    lines: list[str] = []
    shared = budget or Options().budget()

    def walk(element: Element, in_message: bool) -> None:
        name = written_name(element)
        if element in held:
            in_message = True
        elif name in _ENVELOPES or (in_message and _SEGMENT.fullmatch(name)):
            shared.count(Counted.LINES)
            lines.append(_segment(element, shared))
            return
        elif in_message and (element.text or "").strip():
            raise _misplaced(element)
        for child in element.iterchildren("*"):
            walk(child, in_message)

    walk(root, False)
    return _encoded(lines)


def first_header(start: bytes) -> bytes:
    """The MSH of a document of which only the start is at hand. Empty if it has none."""
    parser = etree.XMLParser(recover=True, resolve_entities=False, no_network=True)
    try:
        root = etree.fromstring(start.lstrip(), parser)
        if root is None or (msh := next(root.iter("{*}MSH"), None)) is None:
            return b""
        return _encoded([_segment(msh, Options().budget())])
    except (etree.XMLSyntaxError, Refusal):
        return b""


def _encoded(lines: list[str]) -> bytes:
    return "".join(f"{line}\r" for line in lines).encode()


def _misplaced(element: Element) -> ApplicationReject:
    problem = f"line {element.sourceline}: this element has no place in HL7's XML encoding"
    return ApplicationReject(problem, Code.SEGMENT_SEQUENCE_ERROR)


def _numbered(element: Element, budget: ParseBudget) -> dict[int, list[Element]]:
    parts: dict[int, list[Element]] = {}
    for child in element.iterchildren("*"):
        if not (match := _NUMBERED.fullmatch(written_name(child))):
            raise _misplaced(child)
        parts.setdefault(int(match[1]), []).append(child)
    # A few bytes such as <OBX.999/> stand for as many delimiters as their number.
    budget.count(Counted.DELIMITERS, max(parts, default=0))
    return parts


def _segment(element: Element, budget: ParseBudget) -> str:
    name, parts = written_name(element), _numbered(element, budget)
    if name == "OBX" and (inline := _inline_document(parts.get(5, []))):
        del parts[5]
        fields = _fields(parts, budget) | {2: "TX", 5: escape(inline)}
    else:
        fields = _fields(parts, budget)
    first = 1
    if name in _HEADERS:
        first, fields[2] = 2, "^~\\&"
    if name == "MSH" and 18 in fields:
        fields[18] = charsets.UTF8  # The XML parser has decoded the text already.
    return "|".join([name, *(fields.get(n, "") for n in range(first, max(fields, default=0) + 1))])


def _fields(parts: dict[int, list[Element]], budget: ParseBudget) -> dict[int, str]:
    return {
        n: "~".join(_value(each, "^&", budget) for each in repeats) for n, repeats in parts.items()
    }


def _inline_document(values: list[Element]) -> str:
    """The XML that a sender put into OBX.5 as elements, where the standard wants text."""
    documents = []
    for value in values:
        for child in value.iterchildren("*"):
            if _NUMBERED.fullmatch(written_name(child)):
                documents.append(_inline_document([child]))
            elif written_name(child) != "escape":
                text = etree.tostring(child, encoding="unicode", with_tail=False)
                documents.append(f'<?xml version="1.0"?>{text}')
    return "".join(documents)


def _value(element: Element, separators: str, budget: ParseBudget) -> str:
    children = list(element.iterchildren("*"))
    if all(written_name(child) == "escape" for child in children):
        return _text(element.text) + "".join(_escaped(c) + _text(c.tail) for c in children)
    parts = _numbered(element, budget)
    if (element.text or "").strip() or any(len(same) > 1 for same in parts.values()):
        raise _misplaced(element)
    if not separators:  # ER7 has no level below a subcomponent, and keeps only the first part.
        if 1 in parts:
            return _value(parts[1][0], "", budget)
        return ""
    values = {number: _value(part, separators[1:], budget) for number, (part,) in parts.items()}
    return separators[0].join(values.get(n, "") for n in range(1, max(values) + 1))


def _text(text: str | None) -> str:
    if text == '""':
        return text
    return escape(text or "")


def _escaped(element: Element) -> str:
    name = element.get("V", "")
    if not _ESCAPE_NAME.fullmatch(name):
        return ""
    return f"\\{name}\\"


def find_messages(data: bytes, context: Context) -> tuple[bytes, envelopes.EnvelopeTime]:
    """The messages as ER7, from inside any SOAP or EDXL-DE, and when that envelope was sent."""
    has_attachment = scanning.contains(scanning.lowered(data), b"contentdata")
    if not (has_attachment or may_hold_message(data)):
        return b"", envelopes.EnvelopeTime()
    root = document.parse(data, context)
    _open_escaped(root, context)
    found = envelopes.payloads(root, _is_payload, context)
    held = [(element, sent) for element, sent in found if _is_message(element)]
    if not held:
        return b"", envelopes.EnvelopeTime()
    if len(held) < len(found):
        problem = "the XML holds both HL7 messages and bare reports; send each kind on its own"
        raise ApplicationError(problem, Code.SEGMENT_SEQUENCE_ERROR)
    earliest = envelopes.EnvelopeTime()
    for _, sent in held:
        earliest = sent.within(earliest)
    # Whole trees, because a batch's header and trailer stand beside its messages.
    roots = dict.fromkeys(element.getroottree().getroot() for element, _ in held)
    return b"".join(as_er7(root, context.budget) for root in roots), earliest


def _is_message(element: Element) -> bool:
    return element.find("{*}MSH") is not None


def _is_payload(element: Element) -> bool:
    if name_of(element) in ("have", "hospitalstatus"):
        return _is_message(element) or element.find(".//{*}MSH") is None
    return _is_message(element)


def _open_escaped(element: Element, context: Context) -> None:
    """Parses, in place, each message that a wrapper carries as text."""
    if _is_payload(element):
        return
    for child in element.iterchildren("*"):
        _open_escaped(child, context)
    text = (element.text or "").strip().encode()
    if text.startswith(b"<") and may_hold_message(text):
        element.text = None
        element.append(document.parse(text, context))
