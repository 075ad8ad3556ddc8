"""The OpenAPI document. Each route describes itself, with `openapi_extra=describe(...)`.

FastAPI knows a route's parameters. It knows neither the answer, which msgspec encodes, nor the
body, which the route reads itself so that it can limit the size.
"""

from collections.abc import Iterator, Mapping
from typing import Any

import msgspec
from fastapi import FastAPI
from fastapi.openapi.utils import get_openapi

JsonObject = dict[str, Any]
TEXT: JsonObject = {"type": "string"}
FORM = "application/x-www-form-urlencoded"
# Every type that a route has named. A route holds only a placeholder with the type's index,
# because the schemas must be made together to get unique names.
TYPES: list[Any] = []
_IDEMPOTENCY_KEY = {
    "name": "Idempotency-Key",
    "in": "header",
    "description": "Such as a UUID. If the request is sent again with it, nothing is done twice.",
    "schema": TEXT | {"maxLength": 255},
}


class Error(msgspec.Struct):
    error: str


def describe(
    answer: Any = None,
    *,
    status: int = 200,
    text: str = "",
    other_answers: Mapping[int, Any] | None = None,
    body: JsonObject | None = None,
    is_body_optional: bool = False,
) -> JsonObject:
    """`answer` is the type of the JSON answer, and `text` the media type of any other.

    `other_answers` has the type, or None for no body, of each other status that is not an Error.
    `body` is the request's content by media type, such as `json_content` gives.
    """
    content = json_content(answer) if answer else {}
    if text:
        content[text] = {"schema": TEXT}
    responses = {str(status): _response(status, content)}
    for other, kind in (other_answers or {}).items():
        responses[str(other)] = _response(other, json_content(kind) if kind else {})
    operation: JsonObject = {"x-responses": responses}
    if body:
        operation["requestBody"] = {"required": not is_body_optional, "content": body}
    return operation


def json_content(kind: Any, example: object = None) -> JsonObject:
    """`kind` is a type that msgspec knows, or a JSON schema."""
    schema = kind if isinstance(kind, dict) else _placeholder(kind)
    return {"application/json": {"schema": schema, "example": example}}


def document(app: FastAPI, schemas: JsonObject) -> JsonObject:
    """`schemas` are those that routes refer to by name, and not by type."""
    api = get_openapi(title=app.title, version=app.version, routes=app.routes)
    for path, operations in api["paths"].items():
        for method, operation in operations.items():
            _complete(path, operation)
            if method != "get" and not path.startswith("/board") and "_search" not in path:
                operation.setdefault("parameters", []).append(_IDEMPOTENCY_KEY)
    components = _fill_placeholders(api["paths"])
    known = api["components"].setdefault("schemas", {})
    for name in ("HTTPValidationError", "ValidationError"):
        known.pop(name, None)
    known |= components | schemas
    return api


def _response(status: int, content: JsonObject) -> JsonObject:
    response: JsonObject = {"description": "Success" if status < 400 else "Failure"}
    if content:
        response["content"] = content
    return response


def _placeholder(kind: Any) -> JsonObject:
    if kind not in TYPES:
        TYPES.append(kind)
    return {"x-type": TYPES.index(kind)}


def _placeholders_in(value: JsonObject) -> Iterator[JsonObject]:
    if "x-type" in value:
        yield value
    for each in value.values():
        if isinstance(each, dict):
            yield from _placeholders_in(each)


def _fill_placeholders(paths: JsonObject) -> JsonObject:
    """Turns each placeholder into its type's schema, and returns the schemas that those name."""
    placeholders = list(_placeholders_in(paths))
    kinds = [TYPES[each.pop("x-type")] for each in placeholders]
    schemas, components = msgspec.json.schema_components(
        kinds, ref_template="#/components/schemas/{name}"
    )
    for placeholder, schema in zip(placeholders, schemas, strict=True):
        placeholder |= schema
    return components


def _complete(path: str, operation: JsonObject) -> None:
    operation["tags"] = [_subject(path)]
    operation["responses"].pop("422", None)  # FastAPI's own, which we answer as 400.
    responses = operation["responses"] = operation.pop("x-responses", operation["responses"])
    error = {"application/json": {"schema": _placeholder(Error)}}
    responses.setdefault("default", _response(400, error))
    # A form takes the same fields as the query.
    if form := operation.get("requestBody", {}).get("content", {}).get(FORM):
        fields = {each["name"]: each["schema"] for each in operation["parameters"]}
        form["schema"]["properties"] = fields


def _subject(path: str) -> str:
    """The heading under which `/docs` lists the route."""
    if "/restrictions" in path:
        return "restrictions"
    first, *rest = path.strip("/").split("/")
    if first == "api":
        return rest[0]
    if first == "fhir":
        return first
    return "monitoring"
