"""The registry: listing, registering, merging and retiring facilities."""

import asyncio
from typing import Annotated

from fastapi import Request, Response
from msgspec.structs import asdict
from pydantic import Field

from broker.config import units
from broker.config.settings import Config
from broker.core.facilities.registry import Registry, RegistryOutcome
from broker.errors import ApplicationError, TooLarge
from broker.formats.common.context import MAX_ID_LENGTH, Context, Options
from broker.formats.json.registry import (
    MAX_ENTRIES,
    MAX_ENTRY_SIZE,
    MAX_LIST_SIZE,
    read_amendment,
    read_entries,
    read_entry,
)
from broker.formats.table.registry import read_registry_file
from broker.rules.registry import Amendment, Registration
from broker.web.api import actions
from broker.web.api.actions import ActionBody
from broker.web.api.receiving import read_body
from broker.web.auth.guard import Admin, RegistryReader
from broker.web.openapi import TEXT, describe, json_content
from broker.web.routing import Given, Json, strict_router

router = strict_router("/api")
_TEXTS = {"type": "array", "items": TEXT}
_ENTRY_FIELDS = {
    **dict.fromkeys(("id", "name", "kind", "phone"), TEXT),
    "position": {"type": "array", "items": {"type": "number"}, "minItems": 2, "maxItems": 2},
    "address": {"type": ["string", "object"]},
    "regions": _TEXTS,
    "aliases": _TEXTS,
    "overdue_after": {"type": ["string", "number"]},
    "retired": {"type": "boolean"},
    "closed": {"type": "boolean"},
    "name_wins": {"type": "boolean"},
    "merged": {"type": "boolean"},
}
_ENTRY = {"type": "object", "properties": _ENTRY_FIELDS}
_ENTRIES = {"type": "array", "items": _ENTRY | {"required": ["id"]}}
_EXAMPLE = {"name": "Example", "position": [36.58, -121.91], "regions": ["Coast"]}
_TABLE = {"text/csv": {"schema": TEXT, "example": "id,name,regions\nEXAMPLE,Example,Coast\n"}}
_MOST_FAULTS = 20


class Merge(ActionBody):
    into: Annotated[str, Field(min_length=1, max_length=MAX_ID_LENGTH)]


class RegistryImport(RegistryOutcome):
    unchanged: int
    warnings: list[str]


class RegistryEntry(Registration, frozen=True, kw_only=True):
    reported: bool
    retired: bool  # Always in the answer, even when it is false.
    drill: bool = False


@router.get("/registry", openapi_extra=describe(list[RegistryEntry]))
async def list_registry(
    config: Given[Config], registry: Given[Registry], client: RegistryReader
) -> Json:
    """By id. Each entry says whether the facility has `reported`, and whether it is `retired`."""
    ids = sorted(filter(client.sees, registry.by_id))
    return Json([entry_of(registry.by_id[id], registry, config) for id in ids])


@router.post(
    "/registry",
    openapi_extra=describe(
        RegistryOutcome, body=json_content(_ENTRIES, [{"id": "EXAMPLE", **_EXAMPLE}])
    ),
)
async def amend_registry(
    request: Request, config: Given[Config], registry: Given[Registry], admin: Admin
) -> Json:
    """Takes a list of entries, all or none. Each changes only the fields that it gives.

    Null empties a field, and `"closed": true` retires a facility only if it is new. `position` is
    latitude and longitude. `address` is one line, or an object with any of `lines`, `street`,
    `district`, `city`, `county`, `state`, `postcode` and `country`; the `state` and `county`
    filters need the object. `overdue_after` is as "2h", or in seconds.
    """
    body = await read_body(request, MAX_LIST_SIZE, config.limits)
    amendments = await asyncio.to_thread(read_entries, body, units.seconds)
    return Json(await registry.amend(amendments, admin))


@router.post("/registry/import", openapi_extra=describe(RegistryImport, body=_TABLE))
async def import_registry(
    request: Request, config: Given[Config], registry: Given[Registry], admin: Admin
) -> Json:
    """Takes a CSV file, a workbook or a saved list, all or none. It erases nothing."""
    body = await read_body(request, MAX_LIST_SIZE, config.limits)
    amendments, warnings = await asyncio.to_thread(_read_file, body)
    outcome = await registry.amend(amendments, admin)
    retired = set(outcome.retired)
    for each in amendments:
        if each.is_closed and each.id not in retired:
            warnings.append(f"{each.id} is closed in the file, but is in use here, so it stays")
        elif each.id in retired and not each.is_closed:
            warnings.append(f"{each.id} is in the file, but is still retired")
    unchanged = len(amendments) - len(outcome.added) - len(outcome.changed)
    return Json(RegistryImport(**asdict(outcome), unchanged=unchanged, warnings=warnings))


@router.post(
    "/registry/{id:path}/merge",
    openapi_extra=describe(RegistryEntry, body=Merge.content({"into": "EXAMPLE"})),
)
async def merge_facility(
    id: str, request: Request, config: Given[Config], registry: Given[Registry], admin: Admin
) -> Json:
    """Retires this facility, and gives its ids, people and systems to the one that is `into`."""
    into = (await actions.read_action(request, Merge, config.limits)).into
    await actions.outcome_of(registry.merge(id, into, admin))
    return Json(entry_of(registry.by_id[into], registry, config))


@router.put(
    "/registry/{id:path}",
    openapi_extra=describe(
        RegistryEntry, other_answers={201: RegistryEntry}, body=json_content(_ENTRY, _EXAMPLE)
    ),
)
async def register_facility(
    id: str, request: Request, config: Given[Config], registry: Given[Registry], admin: Admin
) -> Json:
    """Replaces the facility's entry. A retired facility may report again after this."""
    body = await read_body(request, MAX_ENTRY_SIZE, config.limits)
    amendment = read_entry(body, id, units.seconds)
    outcome = await registry.amend([amendment], admin)
    entry = entry_of(registry.by_id[amendment.id], registry, config)
    return Json(entry, 201 if outcome.added else 200)


@router.delete("/registry/{id:path}", status_code=204)
async def retire_facility(id: str, registry: Given[Registry], admin: Admin) -> Response:
    """Retires a facility, whether it is registered or not. Its history stays."""
    await registry.retire(id, admin)
    return Response(status_code=204)


def _read_file(body: bytes) -> tuple[list[Amendment], list[str]]:
    """Its amendments and its warnings."""
    context = Context(Options(max_size=8 * MAX_LIST_SIZE))
    entries = read_registry_file(body, None, context, units.seconds)
    if faults := [str(each) for each in context.reading.errors]:
        if len(faults) > _MOST_FAULTS:
            faults[_MOST_FAULTS:] = [f"and {len(faults) - _MOST_FAULTS} more"]
        raise ApplicationError("\n".join(faults))
    if not entries:
        raise ApplicationError("the file lists no facility")
    if len(entries) > MAX_ENTRIES:
        raise TooLarge(f"the file has over {MAX_ENTRIES} facilities")
    amendments = [read_amendment(entry, units.seconds) for entry in entries]
    return amendments, [str(each) for each in context.reading.warnings]


def entry_of(registration: Registration, registry: Registry, config: Config) -> RegistryEntry:
    id = registration.id
    stated = {name: value for name, value in asdict(registration).items() if value}
    stated["retired"] = registry.is_retired(id)
    return RegistryEntry(**stated, reported=registry.has_reported(id), drill=config.mode == "drill")
