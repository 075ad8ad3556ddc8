"""Current status as HAVE 2.0 XML."""

import asyncio
import hashlib
import uuid
from datetime import UTC, datetime
from typing import Annotated, Literal

from fastapi import APIRouter, Depends, Header, HTTPException, Query, Response
from msgspec.structs import replace

from broker.core.commit.changes import CurrentStatus, by_source
from broker.core.hub import Hub
from broker.formats import exports, inputs
from broker.formats.have import v2
from broker.formats.have.envelopes import write_de
from broker.formats.hl7v2.z08.queries import read_circle
from broker.model import mixing
from broker.model.scope import Scope
from broker.web.auth.guard import Reader, TheHub
from broker.web.parameters import no_stray_parameters

router = APIRouter()
Envelope = Literal["de1", "de2"]


async def _scope(
    client: Reader,
    id: Annotated[list[str] | None, Query(description="As QPD-3; repeats")] = None,
    service: Annotated[list[str] | None, Query(description="As QPD-4; repeats")] = None,
    near: Annotated[str, Query(description="As QPD-5: latitude,longitude,km")] = "",
    organization: Annotated[str, Query(description="As MSH-5")] = "",
) -> Scope:
    try:
        circle = read_circle(near, ",") if near else None
    except ValueError as expected:
        raise HTTPException(400, f"near: expected {expected}") from None
    services = frozenset(code.lower() for code in service or () if code)
    return Scope(
        frozenset(filter(None, id or ())), organization, services, circle, client.facilities
    )


# A subscription's filters as query parameters, within what the caller may see.
Filters = Annotated[Scope, Depends(_scope)]


def current_entries(hub: Hub, scope: Scope) -> list[CurrentStatus]:
    """For the formats that cannot say that newer reports are being refused."""
    if hub.committer.failure:
        raise HTTPException(503, "the broker cannot store reports, so its status may be old")
    return [hub.facilities.entries[id] for id in hub.facilities.in_scope(scope)]


@router.get("/api/have", response_class=Response, dependencies=[Depends(no_stray_parameters)])
async def get_have(
    hub: TheHub,
    scope: Filters,
    envelope: Annotated[Envelope | None, Query(description="EDXL-DE 1.0 or 2.0")] = None,
    if_none_match: Annotated[str, Header()] = "",
) -> Response:
    """Current status as HAVE 2.0 XML."""
    entries = current_entries(hub, scope)
    state = [(entry.revision, entry.source.received) for entry in entries]
    tag = f'W/"{hashlib.sha256(repr((envelope, state)).encode()).hexdigest()[:24]}"'
    if tag in map(str.strip, if_none_match.split(",")):
        return Response(status_code=304, headers={"ETag": tag})
    document = await asyncio.to_thread(_document, hub, entries, envelope)
    return Response(document, media_type="application/xml", headers={"ETag": tag})


def _document(hub: Hub, entries: list[CurrentStatus], envelope: Envelope | None) -> bytes:
    groups = by_source(entries)
    opening = groups[0][0] if len(groups) == 1 else mixing.for_a_broker(groups, hub.identity)
    report = replace(opening, facilities=tuple(entry.facility for entry in entries))
    report = exports.with_marks(report, {entry.id: entry.marks for entry in entries})
    drill = hub.config.mode == "drill"
    if drill:
        report = inputs.marked_as_drill(report)
    if envelope is None:
        return v2.write(report)
    return write_de(
        [v2.build(report)],
        version="1.0" if envelope == "de1" else "2.0",
        sender=hub.config.organization.id,
        sent=datetime.now(UTC),
        distribution_id=str(uuid.uuid4()),
        drill=drill,
    )
