"""The MeasureReport routes: search and read as US SAFR, and a hospital's report in."""

import asyncio
from typing import Annotated

from fastapi import APIRouter, HTTPException, Query, Request

from broker.config.settings import Config
from broker.core.clock import Clock
from broker.core.commit.committer import Committer
from broker.core.facilities.current import Facilities
from broker.core.facilities.registry import Registry
from broker.errors import quoted
from broker.formats.fhir.measures import search, writer
from broker.formats.fhir.measures.resources import MeasureReport
from broker.formats.fhir.resources import Outcome, encode
from broker.model.scope import Scope
from broker.web.api.export import Filters, current_statuses
from broker.web.api.receiving import ReportReceiver
from broker.web.auth.guard import Publisher, Reader
from broker.web.fhir.batch import Batch
from broker.web.fhir.openapi import (
    EXAMPLE_REPORT,
    MeasureBundle,
    describe,
)
from broker.web.fhir.routes import (
    MAX_PAGE_SIZE,
    NOT_CRITERIA,
    PAGE_SIZE,
    Fhir,
    State,
    Summary,
    answer,
    base_url,
    search_url,
)
from broker.web.given import Given

router = APIRouter(prefix="/fhir/MeasureReport")


@router.get(
    "",
    response_class=Fhir,
    openapi_extra=describe(MeasureBundle, criteria=(*search.PARAMETERS, *search.MODIFIED)),
)
@router.get("/", include_in_schema=False)
async def search_measure_reports(
    request: Request,
    config: Given[Config],
    facilities: Given[Facilities],
    committer: Given[Committer],
    scope: Filters,
    state: State,
    count: Annotated[int, Query(alias="_count", ge=0)] = PAGE_SIZE,
    cursor: Annotated[str, Query(alias="_cursor")] = "",
    summary: Annotated[Summary, Query(alias="_summary")] = "false",
) -> Fhir:
    """A US SAFR report for each facility that has a current count."""
    parameters = request.query_params.multi_items()
    criteria = (pair for pair in parameters if pair[0] not in NOT_CRITERIA)
    wanted = search.criteria(criteria, config.timezone)
    statuses = current_statuses(facilities, committer, scope)
    found = await asyncio.to_thread(state.reports.find, statuses, wanted)
    size = 0 if summary == "count" else min(count, MAX_PAGE_SIZE)
    rest = [status for status in found if status.id >= cursor]
    base, drill = base_url(request, config), config.mode == "drill"
    links = {"self": search_url(f"{base}/MeasureReport", parameters)}
    if 0 < size < len(rest):
        others = [pair for pair in parameters if pair[0] != "_cursor"]
        links["next"] = search_url(f"{base}/MeasureReport", [*others, ("_cursor", rest[size].id)])
    # This is a generator, so the reports are made in the thread that writes them.
    page = filter(None, (writer.current_report(status, drill=drill) for status in rest[:size]))
    return Fhir(
        await asyncio.to_thread(writer.searchset, page, len(found), base, links, drill=drill)
    )


@router.get("/{id}", response_class=Fhir, openapi_extra=describe(MeasureReport))
async def read_measure_report(
    id: str,
    config: Given[Config],
    facilities: Given[Facilities],
    committer: Given[Committer],
    client: Reader,
    state: State,
) -> Fhir:
    """One facility's report, for as long as it has a current count."""
    statuses = current_statuses(facilities, committer, Scope(bounds=client.facilities))
    found = await asyncio.to_thread(state.reports.find, statuses, lambda each: each.id == id)
    if not found:
        raise HTTPException(404, f"no MeasureReport has the id {quoted(id)}")
    return Fhir(encode(writer.current_report(found[0], drill=config.mode == "drill")))


@router.post(
    "",
    response_class=Fhir,
    openapi_extra=describe(
        Outcome, MeasureBundle, takes=(MeasureReport, MeasureBundle), example=EXAMPLE_REPORT
    ),
)
@router.post("/", include_in_schema=False)
async def post_measure_report(
    request: Request,
    config: Given[Config],
    facilities: Given[Facilities],
    registry: Given[Registry],
    clock: Given[Clock],
    receiver: Given[ReportReceiver],
    client: Publisher,
) -> Fhir:
    """Takes a US SAFR or SANER 1.0 report, or a Bundle of them, as an update."""
    batch = Batch(facilities, registry, clock, client)
    receipt = await receiver.receive(request, client, batch.read_measures)
    return await answer(batch, receipt, config)
