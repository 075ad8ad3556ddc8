"""The CapabilityStatement."""

from collections.abc import Mapping
from datetime import UTC, datetime
from typing import Any

from broker.formats.fhir.groups.codes import BED_PROFILE, DEVICE_PROFILE
from broker.formats.fhir.groups.search import GROUP_PARAMETERS
from broker.formats.fhir.measures.search import REPORT_PARAMETERS


def _search_params(parameters: Mapping[str, tuple[str, object]]) -> list[dict[str, str]]:
    return [
        {"name": name, "type": kind, "documentation": f"{name}="}
        for name, (kind, _) in parameters.items()
    ]


_WRITES = [{"code": "create"}, {"code": "update"}]
_READS = [{"code": "read"}, {"code": "search-type"}]
_RESOURCES = [
    {
        "type": "Group",
        "documentation": "Counts of beds and devices, as in SANER 0.1.",
        "supportedProfile": [BED_PROFILE, DEVICE_PROFILE],
        "interaction": _READS,
        "searchParam": _search_params(GROUP_PARAMETERS),
    },
    {
        "type": "MeasureReport",
        "documentation": "Reads US SAFR 1.0 and SANER 1.0, and writes SAFR. Not certified by NHSN.",
        "interaction": _READS + _WRITES,
        "searchParam": _search_params(REPORT_PARAMETERS),
    },
    {
        "type": "Location",
        "documentation": "The operationalStatus of a listed bed. The resource is not kept.",
        "interaction": _WRITES,
    },
    {
        "type": "Bundle",
        "documentation": "MeasureReports, as US SAFR submits them. The Bundle cannot be read back.",
        "interaction": _WRITES,
    },
]


def capabilities(name: str, version: str, base: str) -> dict[str, Any]:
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
        "rest": [{"mode": "server", "resource": _RESOURCES, "interaction": [{"code": "batch"}]}],
    }
