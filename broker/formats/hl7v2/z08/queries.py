"""QSB^Z08 and QSX, read and written."""

import re
from collections.abc import Callable, Sequence
from datetime import datetime, tzinfo
from typing import TypeVar

from broker.errors import ApplicationError, Code, quoted
from broker.formats.common import values
from broker.formats.common.dtm import read_dtm
from broker.formats.hl7v2.er7 import Message, Segment, component, join
from broker.formats.hl7v2.escapes import escape
from broker.formats.hl7v2.header import read_header, sender_zone
from broker.formats.hl7v2.sender import Sender
from broker.formats.hl7v2.z08.cells import read_nm, write_nm, write_optional_dtm
from broker.rules.query import Circle, Header, Limit, Query

QUERY_NAME = "Z08^HAVE 2.0 Subscription^HL70471"
MAX_TAG = 200  # Appendix B says 32, then suggests tags that are longer.
MAX_QPD = 256 * 1024
_RELAY, _DISPATCH = "RELAY", "DISPATCH"
_MAX_INTERVAL = 366 * 24 * 3600
# MSH-8 is empty, nothing follows MSH-12, and there is no segment but QPD and RCP.
_PLAIN_QUERY = re.compile(
    rb"MSH\|\^~\\&\|(?:[ -{}~]{0,250}\|){5}\|QSB\^Z08(?:\^QSB_Q16)?\|[ -{}~]{1,250}\|[PTD]\|"
    rb"[0-9.]{3,5}\|{0,9}\rQPD\|[ -{}~]{0,250}Z08[ -~]{0,2000}"
    rb"(?:\rRCP\|[ -~]{0,250})?\r?"
)
_OTHER_SEGMENT = re.compile(rb"PID|MSH|BHS|FHS")  # As where the end of a line was lost.

T = TypeVar("T")


def read_circle(text: str, separator: str = "^") -> Circle:
    parts = text.rstrip(separator).split(separator)
    if len(parts) != 3:
        raise ValueError(separator.join(("latitude", "longitude", "km")))
    latitude, longitude, km = (read_nm(part.strip()) for part in parts)
    if not (abs(latitude) <= 90 and abs(longitude) <= 180 and km > 0):
        raise ValueError("a latitude within 90, a longitude within 180 and a positive radius")
    return Circle(latitude, longitude, km)


def read_query(message: Message, default_zone: tzinfo, header: Header | None = None) -> Query:
    qpd = message.require("QPD")
    rcp = message.first("RCP") or Segment("RCP", 0, "RCP")  # Each of its fields has a default.

    def moment(raw: str) -> datetime:
        return read_dtm(component(raw, 1), sender_zone(message) or default_zone)

    if len(text := str(qpd)) > MAX_QPD:
        raise ApplicationError(f"QPD is over {MAX_QPD} characters", Code.VALUE_TOO_LONG, "QPD^1")
    _check_name(qpd, 1)
    _one_of(rcp, 3, "R")
    _one_of(rcp, 5, "N", "M")
    starts = None
    if _one_of(rcp, 1, "I", "D") == "D":
        starts = _field(rcp, 4, moment)
        if starts is None:
            problem = "RCP-1 is D, so RCP-4 must say when to deliver"
            raise ApplicationError(problem, Code.REQUIRED_FIELD_MISSING, "RCP^1^4")
    options = [word.upper() for word in _list(qpd, 8)]
    return Query(
        header=header or read_header(message),
        tag=_tag(qpd, 2),
        qpd=text,
        facilities=_list(qpd, 3),
        services=_list(qpd, 4),
        near=_field(qpd, 5, read_circle),
        every=_field(qpd, 6, _interval),
        expires=_field(qpd, 7, moment),
        starts=starts,
        limit=_field(rcp, 2, _limit),
        relay=_RELAY in options,
        dispatch=_DISPATCH in options,
    )


def unknown_options(message: Message) -> list[str]:
    """The words in QPD-8 that mean nothing to us."""
    words = _list(message.require("QPD"), 8)
    return [word for word in words if word.upper() not in (_RELAY, _DISPATCH)]


def is_plain_query(data: bytes) -> bool:
    """Whether this is the usual QSB, all of which may be recorded without a search for secrets."""
    return bool(_PLAIN_QUERY.fullmatch(data)) and not _OTHER_SEGMENT.search(data, 1)


def read_cancel(message: Message) -> str:
    """The tag of the subscription to cancel."""
    qid = message.require("QID")
    if qid.text(2):
        _check_name(qid, 2)
    return _tag(qid, 1)


def write_query(sender: Sender, query: Query) -> bytes:
    """The QSB for `query`, whose `header` is as the publisher's replies will have it."""
    return sender.message(query.header, "QSB^Z08^QSB_Q16", _qpd(query), _rcp(query))


def _qpd(query: Query) -> str:
    circle = option = ""
    if near := query.near:
        circle = join(map(write_nm, (near.latitude, near.longitude, near.km)))
    if query.relay:
        option = _RELAY
    elif query.dispatch:
        option = _DISPATCH
    filters = (_repeated(query.facilities), _repeated(query.services), circle)
    timing = (str(query.every or ""), write_optional_dtm(query.expires))
    return join(("QPD", QUERY_NAME, escape(query.tag), *filters, *timing, option), "|")


def _rcp(query: Query) -> str:
    priority, limit = "I", ""
    if query.starts:
        priority = "D"
    if query.limit:
        limit = f"{query.limit.quantity}^{query.limit.unit}"
    return join(("RCP", priority, limit, "", write_optional_dtm(query.starts), "N"), "|")


def write_cancel(sender: Sender, to: Header, tag: str) -> bytes:
    return sender.message(to, "QSX^J02^QCN_J01", f"QID|{escape(tag)}|{QUERY_NAME}")


def _repeated(texts: Sequence[str]) -> str:
    return "~".join(map(escape, texts))


def _field(segment: Segment, field: int, read: Callable[[str], T]) -> T | None:
    raw = segment.raw(field).strip()
    try:
        if raw.strip('^"'):
            return read(raw)
        return None
    except ValueError as expected:
        message = f"{segment.name}-{field} is {quoted(raw)}; expected {expected}"
        raise ApplicationError(message, Code.DATA_TYPE_ERROR, f"{segment.name}^1^{field}") from None


def _one_of(segment: Segment, field: int, *allowed: str) -> str:
    value = segment.text(field).upper()
    if value and value not in allowed:
        message = f"{segment.name}-{field} is {quoted(value)}; send {' or '.join(allowed)}"
        raise ApplicationError(message, Code.TABLE_VALUE_NOT_FOUND, f"{segment.name}^1^{field}")
    return value


def _check_name(segment: Segment, field: int) -> None:
    if (name := segment.text(field)).upper() != "Z08":
        message = f"{segment.name}-{field} names the query {quoted(name)}; send {QUERY_NAME}"
        code = Code.TABLE_VALUE_NOT_FOUND if name else Code.REQUIRED_FIELD_MISSING
        raise ApplicationError(message, code, f"{segment.name}^1^{field}")


def _tag(segment: Segment, field: int) -> str:
    tag, location = segment.text(field), f"{segment.name}^1^{field}"
    if not tag:
        message = f"{segment.name}-{field} (query tag) is empty; it names the subscription"
        raise ApplicationError(message, Code.REQUIRED_FIELD_MISSING, location)
    if len(tag) > MAX_TAG:
        raise ApplicationError(
            f"the query tag is over {MAX_TAG} characters", Code.VALUE_TOO_LONG, location
        )
    if "\x00" in tag or any(delimiter in segment.raw(field).rstrip("^") for delimiter in "^~&"):
        message = f"{segment.name}-{field} (query tag) is plain text; escape any ^, ~ or & in it"
        raise ApplicationError(message, Code.DATA_TYPE_ERROR, location)
    return tag


def _list(segment: Segment, field: int) -> tuple[str, ...]:
    return tuple([text for raw in segment.repetitions(field) if (text := component(raw, 1))])


def _interval(raw: str) -> int:
    if not 0 < (seconds := values.count(raw)) <= _MAX_INTERVAL:
        raise ValueError(f"seconds, from 1 to {_MAX_INTERVAL}")
    return seconds


def _limit(raw: str) -> Limit | None:
    unit = component(raw, 2).upper() or "LI"
    if not component(raw, 1):
        return None
    if (quantity := values.count(component(raw, 1))) < 1 or unit not in ("RD", "CH", "LI"):
        raise ValueError("a positive quantity of RD (facilities), CH or LI, such as 50^RD")
    return Limit(quantity, unit)
