"""Current status as CSV or XLSX."""

import asyncio
from typing import Literal

from fastapi import APIRouter, Depends, Response

from broker.config.settings import Config
from broker.core.commit.committer import Committer
from broker.core.facilities.current import Facilities
from broker.formats.table import writer
from broker.web.api.export import Filters, current_statuses
from broker.web.given import Given
from broker.web.openapi import describe
from broker.web.parameters import no_stray_parameters

router = APIRouter(dependencies=[Depends(no_stray_parameters)])


@router.get("/api/table", response_class=Response, openapi_extra=describe(text="text/csv"))
async def get_table(
    facilities: Given[Facilities],
    committer: Given[Committer],
    config: Given[Config],
    scope: Filters,
    format: Literal["csv", "xlsx"] = "csv",
) -> Response:
    """Current status as a table, with a row for each facility and service."""
    statuses = current_statuses(facilities, committer, scope)
    shown = (writer.ShownFacility(status.facility, status.overdue) for status in statuses)
    drill = config.mode == "drill"
    table = await asyncio.to_thread(writer.write_status, shown, format, drill=drill)
    name = "DRILL-status" if drill else "status"
    headers = {"Content-Disposition": f'attachment; filename="{name}.{format}"'}
    return Response(table, media_type=writer.MEDIA_TYPES[format], headers=headers)
