"""The FHIR routes in the OpenAPI document. FastAPI sees neither their bodies nor their criteria."""

from typing import Any

import msgspec

from broker.formats.fhir import resources
from broker.formats.fhir.groups import search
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
    "/fhir/metadata": "CapabilityStatement",
}


class GroupEntry(resources.BundleEntry, frozen=True):
    """An entry whose resource is a Group."""

    resource: Group | None = None  # type: ignore[assignment]


class GroupBundle(resources.Bundle, frozen=True):
    entry: tuple[GroupEntry, ...] = ()


def _reference(name: str) -> dict[str, str]:
    return {"$ref": _REFERENCE.format(name=name)}


def _schemas() -> dict[str, Any]:
    _, schemas = msgspec.json.schema_components(
        (GroupBundle, Group, Outcome), ref_template=_REFERENCE
    )
    schemas["CapabilityStatement"] = _schema_of(search.capabilities("", "", ""))
    for name in ("GroupBundle", "Group", "Outcome"):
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
        operation["requestBody"] = {"required": True, "content": _content("GroupBundle")}
    if path in ("/fhir/Group", "/fhir/Group/_search"):
        operation["parameters"] += _search_parameters()
    if path == "/fhir/Group/_search":
        fields = {each["name"]: each["schema"] for each in operation["parameters"]}
        form = {"schema": {"type": "object", "properties": fields}}
        operation["requestBody"] = {"content": {FORM: form}}


def _content(name: str) -> dict[str, Any]:
    return {MEDIA_TYPE: {"schema": _reference(name)}}


def _search_parameters() -> list[dict[str, Any]]:
    repeating = {"type": "array", "items": _STRING}
    criteria = [
        {"name": name, "in": "query", "schema": repeating}
        for name in (*search.PARAMETERS, *search.MODIFIED)
    ]
    ignored = [
        {"name": name, "in": "query", "description": "Taken, and ignored", "schema": _STRING}
        for name in IGNORED
    ]
    return criteria + ignored
