"""Writes the OpenAPI document from which the board's types are made, to the file that is named.

It differs from /openapi.json in two ways. It includes the board's own routes, which are not
public. And it describes each object as the broker writes it, not as the broker would accept it.
"""

import copy
import json
import pkgutil
import sys
from collections.abc import Iterator
from importlib import import_module
from pathlib import Path

import msgspec.inspect
from fastapi import APIRouter, FastAPI
from fastapi.routing import APIRoute

from broker.web import openapi
from broker.web.fhir.openapi import SCHEMAS as FHIR_SCHEMAS


def all_routes() -> Iterator[APIRoute]:
    for found in pkgutil.walk_packages(import_module("broker.web").__path__, "broker.web."):
        router = getattr(import_module(found.name), "router", None)
        for route in router.routes if isinstance(router, APIRouter) else ():
            if isinstance(route, APIRoute) and (route.include_in_schema or route.openapi_extra):
                listed = copy.copy(route)
                listed.include_in_schema = True
                yield listed


def collect_classes(node: object, found: dict[str, type]) -> None:
    """Adds each struct and dataclass in a tree of `msgspec.inspect`, by its name."""
    if isinstance(node, msgspec.inspect.StructType | msgspec.inspect.DataclassType):
        if found.get(node.cls.__name__) is node.cls:
            return
        if node.cls.__name__ in found:
            raise SystemExit(f"Two types in the API have the name {node.cls.__name__}.")
        found[node.cls.__name__] = node.cls
    if isinstance(node, msgspec.Struct):
        node = msgspec.structs.astuple(node)
    if isinstance(node, tuple):
        for child in node:
            collect_classes(child, found)


def make_exact(schema: openapi.JsonObject, cls: type) -> None:
    """A class either writes every field, or leaves out its defaults and so never a default null."""
    if not (issubclass(cls, msgspec.Struct) and cls.__struct_config__.omit_defaults):
        schema["required"] = list(schema["properties"])
        return
    for field in schema["properties"].values():
        if field.get("default", "") is None:
            del field["default"]
            field["anyOf"].remove({"type": "null"})


def main(file: Path) -> None:
    app = FastAPI(routes=list(all_routes()))
    document = openapi.document(app, FHIR_SCHEMAS)
    schemas = document["components"]["schemas"]
    classes: dict[str, type] = {}
    collect_classes(msgspec.inspect.multi_type_info(openapi.TYPES), classes)
    for name, cls in classes.items():
        make_exact(schemas[name], cls)
    # The model lets these be empty while a report is read, but no answer is without them.
    for name in ("Facility", "FacilityStatus", "FacilityDetail"):
        schemas[name]["required"].append("id")
    for name in ("FacilityStatus", "FacilityDetail"):
        schemas[name]["required"].append("last_update")
    file.parent.mkdir(exist_ok=True)
    file.write_text(json.dumps(document), encoding="utf-8")


if __name__ == "__main__":
    main(Path(sys.argv[1]))
