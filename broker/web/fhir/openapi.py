"""The schemas of FHIR resources, and `describe`, with which each FHIR route names its own."""

from collections.abc import Sequence

import msgspec

from broker.formats.fhir import resources
from broker.formats.fhir.capabilities import capabilities
from broker.formats.fhir.locations import FhirLocation
from broker.formats.fhir.measures.resources import MeasureReport
from broker.formats.fhir.resources import MEDIA_TYPE, Group, Outcome
from broker.web.openapi import FORM, TEXT, JsonObject

_PREFIX = "Fhir"  # The JSON API has types of the same names.
_REFERENCE = f"#/components/schemas/{_PREFIX}{{name}}"
# These ask for a layout, for fewer elements or for a rough total. A full answer serves them all.
IGNORED = ("_pretty", "_elements", "_total", "_totalMethod")
# The examples carry this label, so that a live broker refuses them.
DRILL = {
    "security": [{"system": "http://terminology.hl7.org/CodeSystem/v3-ActReason", "code": "HTEST"}]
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


class CapabilityStatement:
    """Stands for the statement, which is a dict: its schema is made from the statement itself."""


def _reference(name: str) -> dict[str, str]:
    return {"$ref": _REFERENCE.format(name=name)}


def _schemas() -> JsonObject:
    _, schemas = msgspec.json.schema_components(
        (GroupBundle, Group, MeasureBundle, MeasureReport, Outcome, FhirLocation),
        ref_template=_REFERENCE,
    )
    schemas["CapabilityStatement"] = _schema_of(capabilities("", "", ""))
    for name in ("GroupBundle", "Group", "MeasureBundle", "MeasureReport", "Outcome"):
        schemas[name]["required"] = ["resourceType"]
    return {_PREFIX + name: schema for name, schema in schemas.items()}


def _schema_of(value: object) -> JsonObject:
    """The schema of JSON that always has this shape, and holds only text."""
    if isinstance(value, dict):
        return {"type": "object", "properties": {k: _schema_of(v) for k, v in value.items()}}
    if isinstance(value, list):
        return {"type": "array", "items": _schema_of(value[0])}
    return TEXT


SCHEMAS = _schemas()


def describe(
    *answers: type,
    takes: Sequence[type] = (),
    example: object = None,
    criteria: Sequence[str] = (),
    is_form: bool = False,
    creates: bool = False,
) -> JsonObject:
    """The resources that a route answers and takes, and the criteria that it searches by."""
    responses = {
        "200": {"description": "Success", "content": _content(answers)},
        "default": {"description": "An OperationOutcome", "content": _content([Outcome])},
    }
    if creates:
        responses["201"] = responses["200"]
    operation: JsonObject = {"x-responses": responses}
    if takes:
        operation["requestBody"] = {"required": True, "content": _content(takes, example)}
    if is_form:
        operation["requestBody"] = {"content": {FORM: {"schema": {"type": "object"}}}}
    if criteria:
        operation["parameters"] = _search_parameters(*criteria)
    return operation


def _content(kinds: Sequence[type], example: object = None) -> JsonObject:
    references = [_reference(kind.__name__) for kind in kinds]
    schema = references[0] if len(references) == 1 else {"anyOf": references}
    return {MEDIA_TYPE: {"schema": schema, "example": example}}


def _search_parameters(*names: str) -> list[JsonObject]:
    repeating = {"type": "array", "items": TEXT}
    criteria = [{"name": name, "in": "query", "schema": repeating} for name in names]
    ignored = [
        {"name": name, "in": "query", "description": "Taken, and ignored", "schema": TEXT}
        for name in IGNORED
    ]
    return criteria + ignored
