"""Refuses a facility if a status, count or time is among the XML that was not read.

Beds without their closure, or old status without its time, are worse than no report.
"""

import re
from collections.abc import Iterable, Iterator
from typing import Any

from broker.errors import Code, quoted
from broker.formats.common.context import Context
from broker.formats.have import draft, v2
from broker.formats.have.dialect import Choice
from broker.formats.have.document import Element, local_name, name_of, shown_name
from broker.formats.have.leaves import COUNT, FLAG, MOMENT, Coded
from broker.formats.have.shapes import Field, Shape
from broker.formats.have.v1 import beds, coverage, emergency
from broker.formats.have.v1.report import HOSPITAL
from broker.rules.words import loosely, means_closed

_STATUS_LISTS = {"colour", "traffic", "offload-state", "stability", "trauma-level"}


def _holds_status(kind: Any) -> bool:
    if isinstance(kind, Shape):
        held = (f for f in (*kind.fields, kind.text) if f and not f.names.startswith("@"))
        return any(_holds_status(field.kind) for field in held)
    if isinstance(kind, Coded):
        return kind.code_list in _STATUS_LISTS
    return kind in (COUNT, FLAG, MOMENT, coverage.COVERED) or isinstance(kind, Choice)


def _status_names(fields: Iterable[Field]) -> Iterator[str]:
    for field in fields:
        if not field.names.startswith("@") and _holds_status(field.kind):
            yield from (name.rpartition(":")[2] for name in field.names.split("|"))
            yield from _status_names(getattr(field.kind, "fields", ()))


_SHAPES = (v2.FACILITY, HOSPITAL, draft.FACILITY, beds.CAPACITY, emergency.TRIAGE)
_STATUS_NAMES = {name for shape in _SHAPES for name in _status_names(shape.fields)} - {"Value"}
_STATUS_NAMES.add(beds.BED_CAPACITY.name)
_NAMES = set(map(loosely, _STATUS_NAMES))
# A single word, such as status or count, may mean anything in a vendor's own element.
_DISTINCT = {loosely(name) for name in _STATUS_NAMES if re.search("[a-z][A-Z]|[A-Z]{2}", name)}


def is_known(name: str) -> bool:
    """Whether some dialect gives this name to a status, count or time, or to what holds one."""
    return (key := loosely(name)) in _NAMES or key.startswith("lastupdate")


def is_status_value(name: str, text: str) -> bool:
    """Whether a value must be a status, count or time, whichever element it is in."""
    if not (text.strip() and is_known(name)):
        return False
    key = loosely(name)
    return key in _DISTINCT or key not in _NAMES or loosely(text) == "false" or means_closed(text)


def refuse_elements(unread_xml: Iterable[tuple[Element, str]], context: Context) -> None:
    for element, bare in unread_xml:
        known = is_known(name_of(element))
        searched: Iterable[Element] = element.iter()
        if bare:
            searched = (element,)
        for each in searched:
            text = bare or (each.text or "").strip()
            if text and (known or is_status_value(name_of(each), text)):
                message = f"{shown_name(each)} has {quoted(text)}, which cannot be read there"
                context.error(message, each.sourceline, Code.SEGMENT_SEQUENCE_ERROR)
                break


def refuse_attributes(facility: Element, context: Context, *, deep: bool) -> None:
    holders: Any = (facility,)
    if deep:
        holders = facility.iter()
    for element in holders:
        for key, text in element.items():
            if key == "ID" or not is_status_value(name := local_name(key), text):
                continue
            # CIQ has a Status of its own, which is about a name or an address.
            if name == "status" and not (element is facility or is_known(name_of(element))):
                continue
            message = f"the attribute {quoted(name)} of {shown_name(element)} must be an element"
            context.error(message, element.sourceline, Code.SEGMENT_SEQUENCE_ERROR)
