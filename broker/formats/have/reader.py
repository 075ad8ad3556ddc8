"""Finds the HAVE reports in an XML document and hands each facility to its dialect.

Namespaces and root elements are claimed wrongly in the field, so only content tells a dialect.
"""

from typing import Any

from lxml import etree
from msgspec.structs import replace

from broker.errors import ApplicationError, Code, Refusal
from broker.formats.common.context import MAX_ID_LENGTH, Context
from broker.formats.have import document, draft, envelopes, unread, v2
from broker.formats.have.dialect import Dialect
from broker.formats.have.document import Element, name_of, shown_name
from broker.formats.have.shapes import Field, Shape
from broker.formats.have.v1.report import HAVE_1
from broker.rules.reading import Finding

DIALECTS = (v2.DIALECT, HAVE_1, draft.DIALECT)  # The earlier one wins a tie.

_ROOTS = {dialect.root for dialect in DIALECTS}
_FACILITIES = {dialect.element for dialect in DIALECTS}
_SECTIONS = {section: dialect for dialect in DIALECTS for section in dialect.sections}
_VOCABULARIES = {d: frozenset((d.element, *d.facility.children)) for d in DIALECTS}
_FOREIGN = {d: frozenset(_SECTIONS.keys() - d.sections) for d in DIALECTS}
_ERRORS_SHOWN = 3
_LOG_LENGTH = 100  # lxml keeps a thread's last errors, up to this many.


def read_xml(data: bytes, context: Context) -> None:
    root = document.parse(data, context)
    if _is_report(root):
        _read_report(root, context)
        return
    found = envelopes.payloads(root, _is_report, context)
    if not found:
        raise _nothing_in(root)
    for report, sent in found:
        _read_report(report, context)
        _date(sent, context)


def _first_facility(report: Element) -> Element | None:
    return next((child for child in report if name_of(child) in _FACILITIES), None)


def _is_report(element: Element) -> bool:
    return name_of(element) in _ROOTS and _first_facility(element) is not None


def _nothing_in(root: Element) -> Refusal:
    names = set(map(name_of, root.iter()))
    if names & _ROOTS:
        return ApplicationError("the report names no facility", Code.REQUIRED_FIELD_MISSING)
    message = f"not a HAVE report: the root element is {shown_name(root)}"
    if "edxldistribution" in names:
        message = "the EDXL-DE envelope holds no HAVE report; content behind a URI is never fetched"
    return ApplicationError(message, Code.UNSUPPORTED_MESSAGE_TYPE)


def _dialect(facility: Element) -> tuple[Dialect, set[str]]:
    """The dialect that knows the most of a facility's element names, and those names."""
    names = {name_of(facility), *map(name_of, facility)}
    if names <= _VOCABULARIES[DIALECTS[0]]:
        return DIALECTS[0], names
    return max(DIALECTS, key=lambda dialect: len(names & _VOCABULARIES[dialect])), names


def _drop_excess_services(facility: Element, context: Context) -> None:
    """Refuses a facility with too many services before time is spent on reading them."""
    for section in facility:
        if len(section) > context.options.max_services:
            count = sum(1 for child in section if name_of(child) == "service")
            if not context.allows_services(count, section.sourceline):
                section.clear()


class _AnyDialect(Shape):
    """A facility in any dialect. It is refused if it mixes in another dialect's status."""

    def read(self, element: Element, context: Context) -> Any:
        dialect, names = _dialect(element)
        warned, first = context.warned, len(context.unread_xml)
        errors = len(context.reading.errors)
        _drop_excess_services(element, context)
        context.budget.check_elements(element)
        facility = dialect.facility.read(element, context)
        if foreign := names & _FOREIGN[dialect]:
            child = next(child for child in element if name_of(child) in foreign)
            other = _SECTIONS[name_of(child)].name
            message = f"{shown_name(child)} belongs to {other}, but the rest is {dialect.name}"
            context.error(message, child.sourceline, Code.SEGMENT_SEQUENCE_ERROR)
        elif not (facility and (facility.services or facility.future_services)):
            counts = (e for e in element.iter() if name_of(e) == "availablecount")
            if (count := next((e for e in counts if (e.text or "").strip()), None)) is not None:
                message = f"{shown_name(count)} is not where {dialect.name} has it"
                context.error(message, count.sourceline, Code.SEGMENT_SEQUENCE_ERROR)
        if len(context.reading.errors) == errors:
            unread.refuse_elements(context.unread_xml[first:], context)
            # HAVE 2.0 warns of each missing element. Without a warning, no status can be hiding
            # in an attribute further down, and we can spare the search.
            deep = context.warned > warned or dialect is not v2.DIALECT
            unread.refuse_attributes(element, context, deep=deep)
        del context.unread_xml[first:]
        return facility


class _Root(Shape):
    """A report. A status outside its facilities could belong to any, so all are refused."""

    def read(self, element: Element, context: Context) -> Any:
        found = super().read(element, context) or {}
        self._find_misplaced(found, element, context)
        errors = context.reading.errors
        for child, text in context.unread_xml:
            if unread.is_known(name_of(child)):
                unread.refuse_elements([(child, text)], context)
            elif not text and (id := child.get("ID", "").strip()[:MAX_ID_LENGTH]):
                # It has an ID, so it is a misspelt <facility>. Only that facility is refused.
                first = len(errors)
                unread.refuse_elements([(child, text)], context)
                errors[first:] = [replace(error, facility=id) for error in errors[first:]]
        unread.refuse_attributes(element, context, deep=False)
        context.unread_xml.clear()
        return found


_ANY_FACILITY = Field(
    "|".join(sorted(_FACILITIES)), "facilities", v2.FacilityElements(_AnyDialect(None)), many=True
)
_REPORTS = {d: _Root(None, *d.header, _ANY_FACILITY, tolerated=(v2.LAST_UPDATE,)) for d in DIALECTS}


def _read_report(report: Element, context: Context) -> None:
    if context.options.schema is not None:
        _validate(report, context.options.schema)
    dialect = DIALECTS[0]
    if (first := _first_facility(report)) is not None:
        dialect, _ = _dialect(first)
    v2.read_report(_REPORTS[dialect], report, context)


def _date(sent: envelopes.EnvelopeTime, context: Context) -> None:
    """Dates the last report's undated facilities by their envelope.

    By arrival time, an envelope that was delayed or replayed would displace newer status.
    """
    reading, facilities = context.reading, []
    for facility in reading.reports[-1].facilities:
        if facility.last_update:
            facilities.append(facility)
        elif sent.unreadable:
            message = "its age is unknown: it has no time, and the envelope's cannot be read"
            reading.errors.append(Finding(message, Code.DATA_TYPE_ERROR, facility.id))
        else:
            facilities.append(replace(facility, last_update=sent.at))
    reading.reports[-1] = replace(reading.reports[-1], facilities=tuple(facilities))


def _validate(payload: Element, schema: etree.XMLSchema) -> None:
    """Checks a report against the XSD that the operator supplies."""
    # `schema.error_log` is shared by all threads, and a lock around it would make the loop wait
    # for a big report. Every error also goes to a log of the thread's own, which LxmlError copies.
    etree.clear_error_log()
    try:
        if schema.validate(payload):
            return
    except etree.XMLSchemaValidateError as error:
        raise ApplicationError(
            f"the report cannot be checked against the schema: {error}"
        ) from None
    errors = list(etree.LxmlError("").error_log)
    shown = [f"line {error.line}: {_brief(error.message)}" for error in errors[:_ERRORS_SHOWN]]
    if len(errors) >= _LOG_LENGTH:
        shown.append("and many more, before and after these")
    elif len(errors) > _ERRORS_SHOWN:
        shown.append(f"and {len(errors) - _ERRORS_SHOWN} more")
    raise ApplicationError(f"the report does not fit the configured schema: {'; '.join(shown)}")


def _brief(message: str) -> str:
    return " ".join(message.split())[:300].rstrip(".")
