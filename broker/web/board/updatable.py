"""The facilities that a client may update, as its form needs them."""

from typing import Annotated

from fastapi import HTTPException, Query
from msgspec import Struct

from broker.core.access import Principal
from broker.core.facilities.current import Facilities
from broker.core.facilities.registry import Registry
from broker.formats.common.profile import CODES
from broker.model import Facility
from broker.rules.scope import globs
from broker.web.api.answers import Part, parts_of
from broker.web.auth.guard import Updater
from broker.web.openapi import describe
from broker.web.routing import Given, Json, strict_router

router = strict_router("/api/updatable")


class UpdatableName(Struct):
    id: str
    name: str


class UpdatablePage(Struct):
    facilities: list[UpdatableName]
    total: int


class UpdatableFacility(Struct):
    id: str
    name: str
    revision: int  # For `if_revision` on an update. It is 0 until the facility has reported.
    overdue: bool
    # Without the registry's values or any restriction, which a form must never send back.
    stated: Facility
    parts: list[Part]
    service_codes: list[str]


@router.get("", openapi_extra=describe(UpdatablePage))
async def list_updatable(
    facilities: Given[Facilities],
    registry: Given[Registry],
    client: Updater,
    q: Annotated[str, Query(max_length=200, description="Words of the name or id")] = "",
    limit: Annotated[int, Query(ge=1, le=1000)] = 100,
) -> Json:
    """The client's own facilities by name, with those that are registered and never reported."""
    words = q.casefold().split()
    found = []
    for id in facilities.by_id.keys() | registry.by_id.keys():
        if _is_own(id, client, facilities, registry):
            name = _name(id, facilities, registry)
            if all(word in f"{name} {id}".casefold() for word in words):
                found.append(UpdatableName(id, name))
    found.sort(key=lambda each: (each.name.casefold(), each.id))
    return Json(UpdatablePage(found[:limit], len(found)))


@router.get("/{id:path}", openapi_extra=describe(UpdatableFacility))
async def get_updatable(
    id: str, facilities: Given[Facilities], registry: Given[Registry], client: Updater
) -> Json:
    """What has been stated of one of the client's own facilities, and when and by whom."""
    if not _is_own(id, client, facilities, registry):
        raise HTTPException(404, "no such facility among those that you may update")
    name, codes = _name(id, facilities, registry), list(CODES["service"])
    answer = UpdatableFacility(id, name, 0, False, Facility(id), [], codes)
    if status := facilities.by_id.get(id):
        answer.revision = status.revision
    if status and not status.marks.retired:
        answer.overdue, answer.stated = status.overdue, status.with_ages()
        answer.parts = parts_of(status)
    return Json(answer)


def _is_own(id: str, client: Principal, facilities: Facilities, registry: Registry) -> bool:
    """A publisher without bounds may report any new id, but that gives it no right to read."""
    registration = registry.by_id.get(id)
    is_registered = registration is not None and not registration.retired
    if not (is_registered or registry.has_reported(id)):
        return False
    if not (client.covers(id) and id.startswith(client.id_prefix)):
        return False
    if "coordinate" in client.roles:
        return True
    status = facilities.by_id.get(id)
    if status and status.owner == client.name:
        return True
    named = tuple(pattern for pattern in client.facilities or () if pattern.strip("*"))
    return bool(globs(named).match(id))


def _name(id: str, facilities: Facilities, registry: Registry) -> str:
    status, registration = facilities.by_id.get(id), registry.by_id.get(id)
    if status and (name := status.known.facility.name) and name.text:
        return name.text
    if registration and registration.name:
        return registration.name
    return id
