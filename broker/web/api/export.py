"""Current status as HAVE 2.0 XML, CSV or XLSX."""

import asyncio
import hashlib
import uuid
from typing import Annotated, Literal

from fastapi import Depends, Header, HTTPException, Query, Response

from broker.config.settings import Config
from broker.core.clock import Clock
from broker.core.commit.committer import Committer
from broker.core.facilities.current import Facilities
from broker.formats.have.export import have_document, have_report
from broker.formats.hl7v2.z08.queries import read_circle
from broker.formats.table import writer
from broker.model import Report
from broker.rules.scope import Scope
from broker.rules.status import CurrentStatus
from broker.rules.views import View, without_doubted_counts
from broker.web.auth.guard import Reader
from broker.web.openapi import describe
from broker.web.routing import Given, strict_router

router = strict_router()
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
    return Scope(ids, organization, services, circle, client.visible, regions)


# A subscription's filters as query parameters, within what the caller may see.
Filters = Annotated[Scope, Depends(_scope)]


def current_statuses(
    facilities: Facilities, committer: Committer, scope: Scope
) -> list[CurrentStatus]:
    """For the formats that cannot say that newer reports are being refused."""
    if committer.failure:
        raise HTTPException(503, "the broker cannot store reports, so its status may be old")
    return [facilities.by_id[id] for id in facilities.in_scope(scope)]


@router.get("/api/have", openapi_extra=describe(text="application/xml", other_answers={304: None}))
async def get_have(
    facilities: Given[Facilities],
    committer: Given[Committer],
    config: Given[Config],
    identity: Given[Report],
    clock: Given[Clock],
    scope: Filters,
    envelope: Annotated[Envelope | None, Query(description="EDXL-DE 1.0 or 2.0")] = None,
    view: Annotated[View, Query(description="As stated, or as we conclude")] = "stated",
    if_none_match: Annotated[str, Header()] = "",
) -> Response:
    """Current status as HAVE 2.0 XML."""
    statuses = current_statuses(facilities, committer, scope)
    state = [(status.revision, status.received) for status in statuses]
    tag = f'W/"{hashlib.sha256(repr((envelope, view, state)).encode()).hexdigest()[:24]}"'
    if tag in map(str.strip, if_none_match.split(",")):
        return Response(status_code=304, headers={"ETag": tag})
    drill, sender, now = config.mode == "drill", config.organization.id, clock.now()

    def write() -> bytes:
        mark_overdue = view == "dispatch"
        report = have_report(statuses, identity, drill=drill, mark_overdue=mark_overdue, view=view)
        id = str(uuid.uuid4())
        return have_document(report, envelope, sender=sender, sent=now, id=id, drill=drill)

    document = await asyncio.to_thread(write)
    return Response(document, media_type="application/xml", headers={"ETag": tag})


@router.get("/api/table", openapi_extra=describe(text="text/csv"))
async def get_table(
    facilities: Given[Facilities],
    committer: Given[Committer],
    config: Given[Config],
    scope: Filters,
    format: Literal["csv", "xlsx"] = "csv",
) -> Response:
    """Current status as a table, with a row for each facility and service."""
    statuses = current_statuses(facilities, committer, scope)
    # A table has no place for a mark, so a count that is in doubt is left out.
    shown = (
        writer.ExportedFacility(
            without_doubted_counts(s.facility, s.in_doubt()), s.ambulances.state, s.overdue
        )
        for s in statuses
    )
    drill = config.mode == "drill"
    table = await asyncio.to_thread(writer.write_status, shown, format, drill=drill)
    name = "DRILL-status" if drill else "status"
    headers = {"Content-Disposition": f'attachment; filename="{name}.{format}"'}
    return Response(table, media_type=writer.MEDIA_TYPES[format], headers=headers)
