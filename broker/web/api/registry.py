"""The registry: listing, registering and retiring facilities."""

import asyncio

from fastapi import Request, Response
from msgspec.structs import asdict

from broker.config import units
from broker.config.settings import Config
from broker.core.facilities.registry import Registry, RegistryOutcome
from broker.formats.json.registry import MAX_ENTRY_SIZE, MAX_LIST_SIZE, read_entries, read_entry
from broker.rules.registry import Registration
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
}
_ENTRY = {"type": "object", "properties": _ENTRY_FIELDS}
_ENTRIES = {"type": "array", "items": _ENTRY | {"required": ["id"]}}
_EXAMPLE = {"name": "Example", "position": [36.58, -121.91], "regions": ["Coast"]}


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
    return Json([_entry(registry.by_id[id], registry, config) for id in ids])


@router.post(
    "/registry",
    openapi_extra=describe(
        RegistryOutcome, body=json_content(_ENTRIES, [{"id": "EXAMPLE", **_EXAMPLE}])
    ),
)
async def amend_registry(
    request: Request, config: Given[Config], registry: Given[Registry], admin: Admin
) -> Json:
    """Takes a list of entries, all or none. Each changes only the fields that it gives."""
    body = await read_body(request, MAX_LIST_SIZE, config.limits)
    amendments = await asyncio.to_thread(read_entries, body, units.seconds)
    return Json(await registry.amend(amendments, admin))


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
    entry = _entry(registry.by_id[amendment.id], registry, config)
    return Json(entry, 201 if outcome.added else 200)


@router.delete("/registry/{id:path}", status_code=204)
async def retire_facility(id: str, registry: Given[Registry], admin: Admin) -> Response:
    """Retires a facility, whether it is registered or not. Its history stays."""
    await registry.retire(id, admin)
    return Response(status_code=204)


def _entry(registration: Registration, registry: Registry, config: Config) -> RegistryEntry:
    id = registration.id
    stated = {name: value for name, value in asdict(registration).items() if value}
    stated["retired"] = registry.is_retired(id)
    return RegistryEntry(**stated, reported=registry.has_reported(id), drill=config.mode == "drill")
