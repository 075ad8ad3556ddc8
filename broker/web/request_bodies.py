"""OpenAPI's request bodies, each with an example, for the routes that read their own.

An example that names its facility is marked as a drill, so a live broker refuses it.
"""

from typing import Any

_JSON = "application/json"
_TEXT = {"type": "string"}
_TEXTS = {"type": "array", "items": _TEXT}
_FILE = {"type": "string", "format": "binary"}

_REPORTS = {
    "text/csv": "id,name,mode,service,available,baseline\nEXAMPLE,Example,drill,burnUnit,2,5\n",
    "x-application/hl7-v2+er7": (
        "MSH|^~\\&|BEDS||||20260311084000-0800||RTB^Z09^RTB_Z09|1|T|2.8\n"
        "RDF|2|tableLabel~ID\nRDT|Facility|EXAMPLE\n"
    ),
}
_UPDATE = {
    "services": [{"code": "burnUnit", "beds": {"available": 0, "baseline": 5}}],
    "emergency_department": {"traffic": {"status": "advisory"}},
}
_ENTRY = {"name": "Example", "position": [36.58, -121.91], "regions": ["Coast"]}
_ENTRY_FIELDS = {
    **dict.fromkeys(("id", "name", "kind", "phone"), _TEXT),
    "position": {"type": "array", "items": {"type": "number"}, "minItems": 2, "maxItems": 2},
    "address": {"type": ["string", "object"]},
    "regions": _TEXTS,
    "aliases": _TEXTS,
    "overdue_after": {"type": ["string", "number"]},
    "retired": {"type": "boolean"},
    "closed": {"type": "boolean"},
}
_DRILL = {
    "security": [{"system": "http://terminology.hl7.org/CodeSystem/v3-ActReason", "code": "HTEST"}]
}
_LOCATION = {
    "resourceType": "Location",
    "meta": _DRILL,
    "identifier": [{"value": "ICU^1^A"}],
    "operationalStatus": {"system": "http://terminology.hl7.org/CodeSystem/v2-0116", "code": "O"},
}
_MEASURE_REPORT = {
    "resourceType": "MeasureReport",
    "meta": _DRILL,
    "status": "complete",
    "type": "individual",
    "measure": "http://hl7.org/fhir/us/safr/Measure/BedCapacityMeasureExample|1.0.0",
    "subject": {"identifier": {"value": "EXAMPLE"}, "display": "Example"},
    "date": "2026-03-11T08:40:00-08:00",
    "period": {"start": "2026-03-11T08:40:00-08:00", "end": "2026-03-11T08:40:00-08:00"},
    "group": [
        {
            "code": {"coding": [{"system": "http://loinc.org", "code": "112574-9"}]},
            "population": [{"code": {"coding": [{"code": "initial-population"}]}, "count": 3}],
        }
    ],
}
# By method and path, for the routes that describe their own schema.
_EXAMPLES: dict[tuple[str, str], Any] = {
    ("post", "/api/facilities/{id}/restrictions"): {
        "what": "ed",
        "reason": "ED saturated",
        "for": "90m",
    },
    ("patch", "/api/facilities/{id}/restrictions/{restriction}"): {"for": "30m"},
    ("post", "/api/requests"): {"title": "Bus crash", "due": "10m", "facilities": ["EXAMPLE"]},
    ("post", "/api/requests/{id}/acknowledge"): {"facility": "EXAMPLE"},
    ("post", "/api/requests/{id}/sent"): {"facility": "EXAMPLE", "sent": {"red": 2}},
    ("post", "/fhir"): _MEASURE_REPORT,
    ("post", "/fhir/MeasureReport"): _MEASURE_REPORT,
    ("post", "/fhir/Location"): _LOCATION,
    ("put", "/fhir/Location/{id}"): _LOCATION,
}


def describe(paths: dict[str, Any]) -> None:
    reports = {kind: {"schema": _TEXT, "example": text} for kind, text in _REPORTS.items()}
    reports["application/xml"] = {"schema": _TEXT}
    reports["application/octet-stream"] = {"schema": _FILE}  # A workbook, or any other file.
    entry = {"type": "object", "properties": _ENTRY_FIELDS}
    entries = {"type": "array", "items": entry | {"required": ["id"]}}
    update = {"$ref": "#/components/schemas/Facility"}
    bodies = {
        ("post", "/api/reports"): reports,
        ("post", "/api/reports/preview"): reports,
        ("patch", "/api/facilities/{id}"): _json(update, _UPDATE),
        ("put", "/api/registry/{id}"): _json(entry, _ENTRY),
        ("post", "/api/registry"): _json(entries, [{"id": "EXAMPLE", **_ENTRY}]),
    }
    for (method, path), content in bodies.items():
        paths[path][method]["requestBody"] = {"required": True, "content": content}
    for (method, path), example in _EXAMPLES.items():
        for content in paths[path][method]["requestBody"]["content"].values():
            content["example"] = example


def _json(schema: dict[str, Any], example: object) -> dict[str, Any]:
    return {_JSON: {"schema": schema, "example": example}}
