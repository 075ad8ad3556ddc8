"""The CapabilityStatement."""

from datetime import UTC, datetime
from typing import Any

from broker.formats.fhir import locations
from broker.formats.fhir.groups import search as groups
from broker.formats.fhir.measures import search as measures

_BUNDLE = {
    "type": "Bundle",
    "documentation": "MeasureReports, as US SAFR submits them. The Bundle cannot be read back.",
    "interaction": [{"code": "create"}, {"code": "update"}],
}


def capabilities(name: str, version: str, base: str) -> dict[str, Any]:
    resources = [groups.capability(), measures.capability(), locations.capability(), _BUNDLE]
    description = f"SANER 0.1 Source and Collector, and MeasureReports of beds: {name}"
    return {
        "resourceType": "CapabilityStatement",
        "status": "active",
        "date": datetime.now(UTC).date().isoformat(),
        "kind": "instance",
        "software": {"name": "have-broker", "version": version},
        "implementation": {"description": description, "url": base},
        "fhirVersion": "4.0.1",
        "format": ["json"],
        "rest": [{"mode": "server", "resource": resources, "interaction": [{"code": "batch"}]}],
    }
