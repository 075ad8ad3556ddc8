"""Finds messages in HL7's XML encoding, alone or inside SOAP, EDXL-DE and other wrappers."""

from broker.errors import ApplicationError, Code
from broker.formats.common import scanning
from broker.formats.common.context import Context
from broker.formats.have import document, envelopes
from broker.formats.have.document import Element, local_name
from broker.formats.hl7v2 import v2xml


def find(data: bytes, context: Context) -> tuple[bytes, envelopes.Sent]:
    """The messages as ER7, or nothing, and when their envelope was sent."""
    has_attachment = scanning.contains(scanning.lowered(data), b"contentdata")
    if not (has_attachment or v2xml.may_hold_message(data)):
        return b"", envelopes.Sent()
    root = document.parse(data, context)
    _open_escaped(root, context)
    found = envelopes.payloads(root, _is_payload, context)
    messages = [(element, sent) for element, sent in found if _is_message(element)]
    if not messages:
        return b"", envelopes.Sent()
    if len(messages) < len(found):
        problem = "the XML holds both HL7 messages and bare reports; send each kind on its own"
        raise ApplicationError(problem, Code.SEGMENT_SEQUENCE_ERROR)
    earliest = envelopes.Sent()
    for _, sent in messages:
        earliest = sent.within(earliest)
    # Whole trees, because a batch's header and trailer stand beside its messages.
    roots = dict.fromkeys(element.getroottree().getroot() for element, _ in messages)
    return b"".join(v2xml.as_er7(root, context.allowance) for root in roots), earliest


def _is_message(element: Element) -> bool:
    return element.find("{*}MSH") is not None


def _is_payload(element: Element) -> bool:
    if local_name(str(element.tag)) in ("have", "hospitalstatus"):
        return _is_message(element) or element.find(".//{*}MSH") is None
    return _is_message(element)


def _open_escaped(element: Element, context: Context) -> None:
    """Parses, in place, each message that a wrapper carries as text."""
    if _is_payload(element):
        return
    for child in element.iterchildren("*"):
        _open_escaped(child, context)
    text = (element.text or "").strip().encode()
    if text.startswith(b"<") and v2xml.may_hold_message(text):
        element.text = None
        element.append(document.parse(text, context))
