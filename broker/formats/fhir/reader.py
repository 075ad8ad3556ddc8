"""Reads FHIR JSON, telling Groups from MeasureReports by the content."""

from collections.abc import Sequence
from contextlib import suppress

from broker.errors import Code, Refusal
from broker.formats.common.context import Options
from broker.formats.fhir.bundles import ParsedBundle, open_bundle
from broker.formats.fhir.groups.reader import parse_groups
from broker.formats.fhir.measures.reader import parse_measures
from broker.formats.fhir.resources import Bundle, Resource, decode
from broker.rules.reading import Finding, ParsedInput


def read_fhir(data: bytes, options: Options | None = None) -> ParsedInput:
    bundle = open_bundle(data)
    reading = parse([bundle], options).reading
    if bundle.next:
        message = "this is one page of a search; Groups on the other pages count as unknown"
        if reading.is_update:
            message = "this is one page of a search; the other pages are not read"
        reading.warnings.append(Finding(message, Code.MESSAGE_ACCEPTED))
    return reading


def parse(pages: Sequence[Bundle], options: Options | None = None) -> ParsedBundle:
    if is_of_measures(pages):
        return parse_measures(pages, options)
    return parse_groups(pages, options)


def is_of_measures(pages: Sequence[Bundle]) -> bool:
    """Whether there is a MeasureReport, and no Group of beds or devices."""
    found = False
    for page in pages:
        for entry in page.entry:
            with suppress(Refusal):  # The reader will say what is wrong with it.
                kind = decode(entry.resource, Resource)
                name = kind.resource_type.strip().lower()
                if name == "group" and kind.type in ("device", None):
                    return False
                found = found or name == "measurereport"
    return found
