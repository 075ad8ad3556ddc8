"""The FHIR routes in the OpenAPI document. FastAPI sees neither their bodies nor their criteria."""

from typing import Any

import msgspec

from broker.formats.fhir import resources
from broker.formats.fhir.capabilities import capabilities
from broker.formats.fhir.groups import search
from broker.formats.fhir.locations import FhirLocation
from broker.formats.fhir.measures import search as measure_search
from broker.formats.fhir.measures.resources import MeasureReport
from broker.formats.fhir.resources import MEDIA_TYPE, Group, Outcome
from broker.web.fhir.form import FORM
from broker.web.fhir.routes import IGNORED

_PREFIX = "Fhir"  # The JSON API has types of the same names.
_REFERENCE = f"#/components/schemas/{_PREFIX}{{name}}"
_STRING = {"type": "string"}
_ANSWERS = {
    "/fhir": "GroupBundle",
    "/fhir/Group": "GroupBundle",
    "/fhir/Group/_search": "GroupBundle",
    "/fhir/Group/{id}": "Group",
    "/fhir/Location": "Outcome",
    "/fhir/Location/{id}": "Outcome",
    "/fhir/MeasureReport": "MeasureBundle",
    "/fhir/MeasureReport/{id}": "MeasureReport",
    "/fhir/metadata": "CapabilityStatement",
}


class GroupEntry(resources.BundleEntry, frozen=True):
    """An entry whose resource is a Group."""

    resource: Group | None = None  # type: ignore[assignment]


class GroupBundle(resources.Bundle, frozen=True):
    entry: tuple[GroupEntry, ...] = ()


class MeasureEntry(resources.BundleEntry, frozen=True):
    """An entry whose resource is a MeasureReport, or a Location or Organization that one names."""

    resource: MeasureReport | None = None  # type: ignore[assignment]


class MeasureBundle(resources.Bundle, frozen=True):
    entry: tuple[MeasureEntry, ...] = ()


def _reference(name: str) -> dict[str, str]:
    return {"$ref": _REFERENCE.format(name=name)}


def _schemas() -> dict[str, Any]:
    _, schemas = msgspec.json.schema_components(
        (GroupBundle, Group, MeasureBundle, MeasureReport, Outcome, FhirLocation),
        ref_template=_REFERENCE,
    )
    schemas["CapabilityStatement"] = _schema_of(capabilities("", "", ""))
    for name in ("GroupBundle", "Group", "MeasureBundle", "MeasureReport", "Outcome"):
        schemas[name]["required"] = ["resourceType"]
    return {_PREFIX + name: schema for name, schema in schemas.items()}


def _schema_of(value: object) -> dict[str, Any]:
    """The schema of JSON that always has this shape, and holds only text."""
    if isinstance(value, dict):
        return {"type": "object", "properties": {k: _schema_of(v) for k, v in value.items()}}
    if isinstance(value, list):
        return {"type": "array", "items": _schema_of(value[0])}
    return _STRING


SCHEMAS = _schemas()


def describe(path: str, operation: dict[str, Any]) -> None:
    operation["responses"] = {
        "200": {"description": "Success", "content": _content(_ANSWERS[path])},
        "default": {"description": "An OperationOutcome", "content": _content("Outcome")},
    }
    if path == "/fhir":
        bodies = _content("GroupBundle", "MeasureBundle", "MeasureReport")
        operation["requestBody"] = {"required": True, "content": bodies}
        operation["responses"]["200"]["content"] = _content("GroupBundle", "Outcome")
    if path.startswith("/fhir/Location"):
        operation["requestBody"] = {"required": True, "content": _content("FhirLocation")}
    if operation["operationId"].startswith("post_measure_report"):
        bodies = _content("MeasureReport", "MeasureBundle")
        operation["requestBody"] = {"required": True, "content": bodies}
        operation["responses"]["200"]["content"] = _content("Outcome", "MeasureBundle")
    elif path == "/fhir/MeasureReport":
        names = (*measure_search.PARAMETERS, *measure_search.MODIFIED)
        operation["parameters"] += _search_parameters(*names)
    if path in ("/fhir/Group", "/fhir/Group/_search"):
        operation["parameters"] += _search_parameters(*search.PARAMETERS, *search.MODIFIED)
    if path == "/fhir/Group/_search":
        fields = {each["name"]: each["schema"] for each in operation["parameters"]}
        form = {"schema": {"type": "object", "properties": fields}}
        operation["requestBody"] = {"content": {FORM: form}}


def _content(name: str, *others: str) -> dict[str, Any]:
    if others:
        return {MEDIA_TYPE: {"schema": {"anyOf": [_reference(each) for each in (name, *others)]}}}
    return {MEDIA_TYPE: {"schema": _reference(name)}}


def _search_parameters(*names: str) -> list[dict[str, Any]]:
    repeating = {"type": "array", "items": _STRING}
    criteria = [{"name": name, "in": "query", "schema": repeating} for name in names]
    ignored = [
        {"name": name, "in": "query", "description": "Taken, and ignored", "schema": _STRING}
        for name in IGNORED
    ]
    return criteria + ignored
