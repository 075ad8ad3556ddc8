"""The registry: listing, registering and retiring facilities."""

import asyncio

from fastapi import APIRouter, Depends, Request, Response
from msgspec.structs import asdict

from broker.config import units
from broker.config.settings import Config
from broker.core.facilities.registry import Registry
from broker.formats import json_registry
from broker.model.registry import Registration
from broker.web.api.receiving import read_body
from broker.web.auth.guard import Registrar, RegistryReader
from broker.web.given import Given
from broker.web.parameters import no_stray_parameters
from broker.web.responses import Json

router = APIRouter(prefix="/api", dependencies=[Depends(no_stray_parameters)])


@router.get("/registry")
async def list_registry(
    config: Given[Config], registry: Given[Registry], client: RegistryReader
) -> Json:
    """By id. Each entry says whether the facility has `reported`, and whether it is `retired`."""
    ids = sorted(filter(client.covers, registry.by_id))
    return Json([_entry(registry.by_id[id], registry, config) for id in ids])


@router.post("/registry")
async def amend_registry(
    request: Request, config: Given[Config], registry: Given[Registry], admin: Registrar
) -> Json:
    """Takes a list of entries, all or none. Each changes only the fields that it gives."""
    body = await read_body(request, json_registry.MAX_LIST_SIZE, config.limits)
    amendments = await asyncio.to_thread(json_registry.read_entries, body, units.seconds)
    return Json(await registry.amend(amendments, admin))


@router.put("/registry/{id:path}")
async def register_facility(
    id: str, request: Request, config: Given[Config], registry: Given[Registry], admin: Registrar
) -> Json:
    """Replaces the facility's entry. A retired facility may report again after this."""
    body = await read_body(request, json_registry.MAX_ENTRY_SIZE, config.limits)
    amendment = json_registry.read_entry(body, id, units.seconds)
    outcome = await registry.amend([amendment], admin)
    entry = _entry(registry.by_id[amendment.id], registry, config)
    if outcome.added:
        return Json(entry, 201)
    return Json(entry)


@router.delete("/registry/{id:path}", status_code=204)
async def retire_facility(id: str, registry: Given[Registry], admin: Registrar) -> Response:
    """Retires a facility, whether it is registered or not. Its history stays."""
    await registry.retire(id, admin)
    return Response(status_code=204)


def _entry(registration: Registration, registry: Registry, config: Config) -> dict[str, object]:
    id = registration.id
    stated = {name: value for name, value in asdict(registration).items() if value}
    if config.mode == "drill":
        stated["drill"] = True
    return stated | {"reported": registry.has_reported(id), "retired": registry.is_retired(id)}
