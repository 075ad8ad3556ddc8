"""Finds HAVE reports inside EDXL-DE 1.0 or 2.0, SOAP and other wrappers, and writes EDXL-DE."""

import base64
import re
from collections.abc import Callable, Iterator, Sequence
from copy import deepcopy
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta
from typing import Literal

from lxml import etree

from broker.errors import ApplicationError, Code, Refusal, quoted
from broker.formats.common import values
from broker.formats.common.context import Context
from broker.formats.common.decoding import is_xml, without_mark
from broker.formats.have import document
from broker.formats.have.document import Element, name_of, shown_name
from broker.formats.have.leaves import MOMENT, PLAIN_TEXT
from broker.formats.have.location import identify_points
from broker.formats.have.shapes import NAMESPACES

_DE = "urn:oasis:names:tc:emergency:EDXL:DE"
_XLINK = "http://www.w3.org/1999/xlink"
_APPLIED = ("report", "update")
_CONTAINERS = ("embeddedxmlcontent", "have", "hospitalstatus")
_HOLDS_REPORT = re.compile(
    r"<(?:[\w.-]+:)?(?:have|hospitalstatus|edxldistribution|msh)[\s>]", re.IGNORECASE
)
_ER7_HEADER = re.compile(r"MSH([^\w\s])[^\w\s]{3,5}\1")
_ADDRESS = re.compile(r"[^\s@,]+@[A-Za-z0-9.-]+")


@dataclass(frozen=True)
class EnvelopeTime:
    """When the envelopes around a report were sent: the earliest time, if any is given."""

    at: datetime | None = None
    unreadable: bool = False

    def within(self, outer: "EnvelopeTime") -> "EnvelopeTime":
        times = [time for time in (self.at, outer.at) if time]
        return EnvelopeTime(min(times, default=None), self.unreadable or outer.unreadable)


def payloads(
    root: Element, is_report: Callable[[Element], bool], context: Context
) -> list[tuple[Element, EnvelopeTime]]:
    """Each report under `root`, in order. An envelope's status applies even if it is empty."""
    search = _Search(is_report, context)
    found = list(search.under(root, None, decoded=False))
    # A SOAP header may hold the envelope for a report in the body.
    return [(report, sent or search.earliest) for report, sent in found]


class _Search:
    def __init__(self, is_report: Callable[[Element], bool], context: Context) -> None:
        self.is_report, self.context = is_report, context
        self.earliest = EnvelopeTime()

    def under(
        self, element: Element, sent: EnvelopeTime | None, *, decoded: bool
    ) -> Iterator[tuple[Element, EnvelopeTime | None]]:
        name = name_of(element)
        if self.is_report(element):
            yield element, sent
            return
        if name == "keyxmlcontent":
            return  # It is an excerpt for routers, and must not replace the whole report.
        if name == "edxldistribution" or _children(element, "distributionstatus"):
            sent = self._open(element).within(sent or EnvelopeTime())
            self.earliest = sent.within(self.earliest)
        if (data := self._packed(element, name)) is None:
            found = [each for child in element for each in self.under(child, sent, decoded=decoded)]
            if not found and name in _CONTAINERS and len(element):
                message = f"{shown_name(element)} holds no facility, and is ignored"
                self.context.warn(message, element.sourceline)
            if found:
                _refuse_er7_around(element)
            yield from found
        elif decoded:
            raise ApplicationError(f"{shown_name(element)} holds XML that is encoded twice over")
        else:
            yield from self.under(self._parse(data, element), sent, decoded=True)

    def _open(self, envelope: Element) -> EnvelopeTime:
        line = envelope.sourceline
        kinds = _codes(envelope, "distributiontype", "distributionkind")
        if (kind := next((k for k in kinds if k.lower() not in _APPLIED), None)) is not None:
            said = f"is {quoted(kind)}" if kind else "is not given"
            message = f"the EDXL-DE kind {said}; only Report and Update are applied"
            raise ApplicationError(message, Code.UNSUPPORTED_MESSAGE_TYPE)
        for status in _codes(envelope, "distributionstatus"):
            if status.lower() != "actual" and not self.context.reading.drill:
                self.context.reading.drill = f"the EDXL-DE status is {_shown_status(status)}"
        expires = self._time(envelope, "datetimeexpires").at
        if expires and expires < datetime.now(UTC):
            self.context.warn(f"the EDXL-DE envelope expired at {expires.isoformat()}", line)
        if (sent := self._time(envelope, "datetimesent")) == EnvelopeTime():
            message = "the EDXL-DE envelope has no dateTimeSent"
            self.context.warn(message, line, Code.REQUIRED_FIELD_MISSING)
        return sent

    def _time(self, envelope: Element, name: str) -> EnvelopeTime:
        for element in _children(envelope, name):
            if not (text := "".join(element.itertext()).strip()):
                continue
            try:
                values.moment(text)
            except ValueError as expected:
                message = f"{shown_name(element)} has {quoted(text)}; expected {expected}"
                self.context.warn(message, element.sourceline, Code.DATA_TYPE_ERROR)
                return EnvelopeTime(unreadable=True)
            return EnvelopeTime(MOMENT.convert(text, element, self.context))
        return EnvelopeTime()

    def _packed(self, element: Element, name: str) -> bytes | None:
        """The XML that an element carries as Base64 or as escaped text, if it does."""
        if name not in ("nonxmlcontent", "othercontent"):
            text = (element.text or "").lstrip()
            if text.startswith("<") and _HOLDS_REPORT.search(text):
                return text.encode()
            return None
        media, line = _codes(element, "mimetype")[0], element.sourceline
        if not (encoded := "".join(_codes(element, "contentdata")[0].split())):
            self.context.warn(f"{quoted(media)} content is not included, and never fetched", line)
            return None
        try:
            data = without_mark(base64.b64decode(encoded, validate=True))
        except (ValueError, Refusal):
            if "xml" in media.lower():
                raise ApplicationError(
                    f"line {line}: the {quoted(media)} content is not Base64"
                ) from None
            data = b""
        if is_xml(data) and _HOLDS_REPORT.search(data.decode("latin-1")):
            return data
        self.context.warn(f"{quoted(media)} content is not a HAVE report, and is ignored", line)
        return None

    def _parse(self, data: bytes, holder: Element) -> Element:
        try:
            return document.parse(data, self.context)
        except Refusal as refusal:
            place = f"inside {shown_name(holder)} at line {holder.sourceline}"
            raise type(refusal)(f"{place}: {refusal}", refusal.code) from None


def _shown_status(status: str) -> str:
    if not status:
        return "missing"
    if status.isalpha() and len(status) < 30:
        return status
    return quoted(status)


def _refuse_er7_around(holder: Element) -> None:
    """Reading only the XML would skip the message's own rules, such as MSH-11 for test data."""
    texts = (holder.text, *(child.tail for child in holder))
    if any(_ER7_HEADER.search(text) for text in texts if text):
        message = f"{shown_name(holder)} holds an HL7 message as text; send it without the wrapper"
        raise ApplicationError(message, Code.UNSUPPORTED_MESSAGE_TYPE)


def _children(element: Element, *names: str) -> list[Element]:
    return [child for child in element if name_of(child) in names]


def _codes(envelope: Element, *names: str) -> list[str]:
    """Every value of a field: its text in DE 1.0, a list's Value in 2.0. Never an empty list."""
    holders = [
        holder
        for field in _children(envelope, *names)
        for holder in [e for e in field.iter() if name_of(e) == "value"] or [field]
    ]
    return [(holder.text or "").strip() for holder in holders] or [""]


def write_de(
    report_elements: Sequence[Element],
    *,
    version: Literal["1.0", "2.0"],
    sender: str,
    sent: datetime,
    distribution_id: str,
    drill: bool,
    kind: Literal["Report", "Request"] = "Report",
    lifetime: timedelta = timedelta(hours=1),
) -> bytes:
    """The reports as the content of one envelope. `lifetime` sets the expiry that 2.0 demands."""
    namespace = f"{_DE}:{version}"

    def add(parent: Element, path: str, text: str = "") -> Element:
        for name in path.split("/"):
            parent = etree.SubElement(parent, f"{{{namespace}}}{name}")
        parent.text = PLAIN_TEXT.text_of(text) or None
        return parent

    def add_listed(path: str, list_name: str, value: str) -> None:
        holder, ct = add(root, path), NAMESPACES["ct"]
        etree.SubElement(holder, f"{{{ct}}}ValueListURI").text = f"{namespace}:Defaults:{list_name}"
        etree.SubElement(holder, f"{{{ct}}}Value").text = value

    status = "Exercise" if drill else "Actual"
    prefixes = {"de": namespace}
    if version == "2.0":
        prefixes |= {"ct": NAMESPACES["ct"], "xlink": _XLINK}
    root = etree.Element(f"{{{namespace}}}EDXLDistribution", nsmap=prefixes)
    if version == "1.0":
        add(root, "distributionID", distribution_id)
        add(root, "senderID", _sender_id(sender))
        add(root, "dateTimeSent", _stamp(sent))
        add(root, "distributionStatus", status)
        add(root, "distributionType", kind)
        add(root, "combinedConfidentiality", "UNCLASSIFIED AND NOT SENSITIVE")
        for report in report_elements:
            add(root, "contentObject/xmlContent/embeddedXMLContent").append(deepcopy(report))
    else:
        root.set(f"{{{_XLINK}}}type", "extended")
        add(root, "DistributionID", distribution_id)
        add(root, "SenderID", _sender_id(sender))
        add(root, "DateTimeSent", _stamp(sent))
        add(root, "DateTimeExpires", _stamp(sent.astimezone(UTC) + lifetime))
        add_listed("DistributionStatus/StatusKindValueList", "StatusKind", status)
        add_listed("DistributionKind/DistributionKindValueList", "DistributionType", kind)
        if report_elements:
            content = add(root, "Content")
            content.set(f"{{{_XLINK}}}type", "resource")
        for report in report_elements:
            holder = add(content, "ContentObject")
            holder.set(f"{{{_XLINK}}}type", "resource")
            add(holder, "ContentXML/EmbeddedXMLContent").append(deepcopy(report))
    identify_points(root)
    return etree.tostring(root, encoding="UTF-8", xml_declaration=True, pretty_print=True)


def _sender_id(sender: str) -> str:
    """EDXL-DE wants actor@domain. If the sender has no domain, we use a reserved one."""
    if _ADDRESS.fullmatch(sender):
        return sender
    actor = "-".join(re.findall(r"[\w.+-]+", sender)) or "have-broker"
    return f"{actor}@have-broker.invalid"


def _stamp(moment: datetime) -> str:
    if not moment.tzinfo:
        moment = moment.astimezone()
    # EDXL's times take neither Z nor fractions of a second.
    return moment.isoformat(timespec="seconds")
