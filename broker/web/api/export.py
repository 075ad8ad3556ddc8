"""Current status as HAVE 2.0 XML."""

import asyncio
import hashlib
import uuid
from datetime import datetime
from typing import Annotated, Literal

from fastapi import APIRouter, Depends, Header, HTTPException, Query, Response
from msgspec.structs import replace

from broker.config.settings import Config
from broker.core.clock import Clock
from broker.core.commit.committer import Committer
from broker.core.facilities.current import Facilities
from broker.formats import exports, inputs
from broker.formats.have import v2
from broker.formats.have.envelopes import write_de
from broker.formats.hl7v2.z08.queries import read_circle
from broker.model import Report, mixing
from broker.model.scope import Scope
from broker.model.status import CurrentStatus, by_source
from broker.web.auth.guard import Reader
from broker.web.given import Given
from broker.web.parameters import no_stray_parameters

router = APIRouter()
Envelope = Literal["de1", "de2"]


async def _scope(
    client: Reader,
    id: Annotated[list[str] | None, Query(description="As QPD-3; repeats")] = None,
    service: Annotated[list[str] | None, Query(description="As QPD-4; repeats")] = None,
    near: Annotated[str, Query(description="As QPD-5: latitude,longitude,km")] = "",
    organization: Annotated[str, Query(description="As MSH-5")] = "",
    region: Annotated[list[str] | None, Query(description="In the registry; repeats")] = None,
) -> Scope:
    try:
        circle = read_circle(near, ",") if near else None
    except ValueError as expected:
        raise HTTPException(400, f"near: expected {expected}") from None
    services = frozenset(code.lower() for code in service or () if code)
    ids, regions = (frozenset(filter(None, given or ())) for given in (id, region))
    return Scope(ids, organization, services, circle, client.facilities, regions)


# A subscription's filters as query parameters, within what the caller may see.
Filters = Annotated[Scope, Depends(_scope)]


def current_statuses(
    facilities: Facilities, committer: Committer, scope: Scope
) -> list[CurrentStatus]:
    """For the formats that cannot say that newer reports are being refused."""
    if committer.failure:
        raise HTTPException(503, "the broker cannot store reports, so its status may be old")
    return [facilities.by_id[id] for id in facilities.in_scope(scope)]


@router.get("/api/have", response_class=Response, dependencies=[Depends(no_stray_parameters)])
async def get_have(
    facilities: Given[Facilities],
    committer: Given[Committer],
    config: Given[Config],
    identity: Given[Report],
    clock: Given[Clock],
    scope: Filters,
    envelope: Annotated[Envelope | None, Query(description="EDXL-DE 1.0 or 2.0")] = None,
    if_none_match: Annotated[str, Header()] = "",
) -> Response:
    """Current status as HAVE 2.0 XML."""
    statuses = current_statuses(facilities, committer, scope)
    state = [(status.revision, status.received) for status in statuses]
    tag = f'W/"{hashlib.sha256(repr((envelope, state)).encode()).hexdigest()[:24]}"'
    if tag in map(str.strip, if_none_match.split(",")):
        return Response(status_code=304, headers={"ETag": tag})
    document = await asyncio.to_thread(_document, statuses, envelope, config, identity, clock.now())
    return Response(document, media_type="application/xml", headers={"ETag": tag})


def _document(
    statuses: list[CurrentStatus],
    envelope: Envelope | None,
    config: Config,
    identity: Report,
    now: datetime,
) -> bytes:
    groups = by_source(statuses, identity)
    if len(groups) == 1:
        opening = groups[0][0]
    else:
        opening = mixing.for_a_broker(groups, identity)
    report = replace(opening, facilities=tuple(status.facility for status in statuses))
    report = exports.with_marks(report, {status.id: status.marks for status in statuses})
    drill = config.mode == "drill"
    if drill:
        report = inputs.marked_as_drill(report)
    if envelope is None:
        return v2.write(report)
    return write_de(
        [v2.build(report)],
        version="1.0" if envelope == "de1" else "2.0",
        sender=config.organization.id,
        sent=now,
        distribution_id=str(uuid.uuid4()),
        drill=drill,
    )
