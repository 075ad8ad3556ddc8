"""Whether JSON that holds MeasureReports may be stored as it came."""

from broker.errors import Refusal
from broker.formats.fhir.bundles import open_bundle
from broker.formats.fhir.measures.counts import is_of_beds
from broker.formats.fhir.measures.resources import MeasureReport
from broker.formats.fhir.measures.subjects import ResourceIndex
from broker.formats.fhir.resources import decode, type_of


def are_all_of_facilities(data: bytes, count: int) -> bool:
    """Whether `count` MeasureReports are found, and each is plainly not about a patient.

    A report on a patient may name them by a bare identifier, so what cannot be read is not kept.
    """
    directory = ResourceIndex()
    try:
        bundle = open_bundle(data)
        directory.add(bundle)
        resources = [entry.resource for entry in bundle.entry if entry.resource]
        reports = [decode(r, MeasureReport) for r in resources if type_of(r) == "MeasureReport"]
        return len(reports) == count and all(_is_of_facility(r, directory) for r in reports)
    except Refusal:
        return False


def _is_of_facility(report: MeasureReport, directory: ResourceIndex) -> bool:
    if directory.is_about_people(report):
        return False
    return report.type == "summary" or is_of_beds(report)
