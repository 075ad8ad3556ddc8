"""The SANER routes: the Source's search and read, and the Collector's batch."""

import asyncio
from collections import defaultdict
from collections.abc import Mapping
from typing import Annotated, Literal
from urllib.parse import urlencode

from fastapi import APIRouter, Depends, HTTPException, Query, Request, Response

from broker.config.settings import Config
from broker.core.clock import Clock
from broker.core.commit.committer import Committer
from broker.core.facilities.current import Facilities
from broker.core.facilities.registry import Registry
from broker.errors import quoted
from broker.formats.fhir.capabilities import capabilities
from broker.formats.fhir.groups import search, writer
from broker.formats.fhir.measures.resources import MeasureReport
from broker.formats.fhir.resources import MEDIA_TYPE, Group, Outcome, encode
from broker.model.reading import Receipt
from broker.model.scope import Scope
from broker.model.status import CurrentStatus
from broker.web.api import reports
from broker.web.api.export import Filters, current_statuses
from broker.web.api.receiving import ReportReceiver
from broker.web.auth.guard import Publisher, Reader
from broker.web.fhir.batch import Batch, failure
from broker.web.fhir.form import FormRoute
from broker.web.fhir.index import Cursor, GroupIndex, Page, ReportIndex
from broker.web.fhir.locations import LocationBatch
from broker.web.fhir.openapi import (
    EXAMPLE_REPORT,
    IGNORED,
    CapabilityStatement,
    GroupBundle,
    MeasureBundle,
    describe,
)
from broker.web.given import Given

router = APIRouter(prefix="/fhir")
PAGE_SIZE, MAX_PAGE_SIZE = 500, 2000
_CRITERIA = (*search.PARAMETERS, *search.MODIFIED)
NOT_CRITERIA = {"_count", "_cursor", "_summary", "_format", *IGNORED}
NOT_CRITERIA |= {"id", "service", "near", "organization", "region"}  # These are `Filters`.
Summary = Literal["count", "false", "true", "data"]


class Fhir(Response):
    media_type = MEDIA_TYPE


def error(status: int, message: str, headers: Mapping[str, str] | None = None) -> Fhir:
    return Fhir(encode(failure(status, message)), status, headers)


class _GroupState:
    def __init__(self) -> None:
        self.index, self.reports = GroupIndex(), ReportIndex()
        # A DELETE depends on its sender's earlier batches, so those go in one at a time.
        self.turns: defaultdict[str, asyncio.Lock] = defaultdict(asyncio.Lock)


async def _state(request: Request, _format: str = "json") -> _GroupState:
    if "json" not in _format:
        raise HTTPException(406, f"_format is {quoted(_format)}, and only JSON is served")
    if not hasattr(request.app.state, "fhir"):
        request.app.state.fhir = _GroupState()
    state: _GroupState = request.app.state.fhir
    return state


State = Annotated[_GroupState, Depends(_state)]


@router.get("/metadata", response_class=Fhir, openapi_extra=describe(CapabilityStatement))
async def get_metadata(request: Request, config: Given[Config]) -> Fhir:
    """The CapabilityStatement. FHIR clients ask for it before they log in."""
    statement = capabilities(config.mode, request.app.version, base_url(request, config))
    return Fhir(encode(statement))


@router.get("/Group", response_class=Fhir, openapi_extra=describe(GroupBundle, criteria=_CRITERIA))
@router.get("/Group/", include_in_schema=False)
async def search_groups(
    request: Request,
    config: Given[Config],
    facilities: Given[Facilities],
    committer: Given[Committer],
    scope: Filters,
    state: State,
    count: Annotated[int, Query(alias="_count", ge=0)] = PAGE_SIZE,
    cursor: Annotated[str, Query(alias="_cursor", pattern=r"^[0-9]{1,9}\.")] = "0.",
    summary: Annotated[Summary, Query(alias="_summary")] = "false",
) -> Fhir:
    """Bed and Device Groups. /fhir/metadata lists the FHIR search parameters."""
    parameters = request.query_params.multi_items()
    criteria = (pair for pair in parameters if pair[0] not in NOT_CRITERIA)
    wanted = search.criteria(criteria, config.timezone)
    position, _, facility = cursor.partition(".")
    size = 0 if summary == "count" else min(count, MAX_PAGE_SIZE)
    statuses = current_statuses(facilities, committer, scope)
    page = await _page(config, state, statuses, wanted, Cursor(facility, int(position)), size)
    base, drill = base_url(request, config), config.mode == "drill"
    links = {"self": search_url(f"{base}/Group", parameters)}
    if page.next:
        others = [pair for pair in parameters if pair[0] != "_cursor"]
        links["next"] = search_url(f"{base}/Group", [*others, ("_cursor", str(page.next))])
    return Fhir(
        await asyncio.to_thread(writer.searchset, page.groups, page.total, base, links, drill=drill)
    )


router.add_api_route(
    "/Group/_search",
    search_groups,
    methods=["POST"],
    name="search_groups_by_post",
    response_class=Fhir,
    route_class_override=FormRoute,
    openapi_extra=describe(GroupBundle, criteria=_CRITERIA, is_form=True),
)


@router.get("/Group/{id}", response_class=Fhir, openapi_extra=describe(Group))
async def read_group(
    id: str,
    config: Given[Config],
    facilities: Given[Facilities],
    committer: Given[Committer],
    client: Reader,
    state: State,
) -> Fhir:
    """One Group, for as long as its facility reports that count."""
    scope = Scope(bounds=client.facilities)
    statuses = current_statuses(facilities, committer, scope)
    page = await _page(config, state, statuses, lambda group: group.tally.id == id, Cursor(), 1)
    if not page.groups:
        raise HTTPException(404, f"no Group has the id {quoted(id)}")
    return Fhir(encode(page.groups[0]))


@router.post(
    "",
    response_class=Fhir,
    openapi_extra=describe(
        GroupBundle,
        Outcome,
        takes=(GroupBundle, MeasureBundle, MeasureReport),
        example=EXAMPLE_REPORT,
    ),
)
@router.post("/", include_in_schema=False)
async def post_batch(
    request: Request,
    config: Given[Config],
    facilities: Given[Facilities],
    registry: Given[Registry],
    clock: Given[Clock],
    receiver: Given[ReportReceiver],
    client: Publisher,
    state: State,
) -> Response:
    """Takes a batch of Groups, or MeasureReports. An entry that is answered 200 is on disk."""
    batch = Batch(facilities, registry, clock, client)
    beds = LocationBatch(batch.read)
    async with state.turns[client.name]:
        receipt = await receiver.receive(request, client, beds.read)
    if beds.parsed:
        return beds.answer(receipt, drill=config.mode == "drill")
    return await answer(batch, receipt, config)


async def answer(batch: Batch, receipt: Receipt, config: Config) -> Fhir:
    if not batch.has_requests:
        status = reports.status_of_refused(receipt) if receipt.refused else 200
        return Fhir(encode(batch.summary(receipt)), status)
    if batch.is_refused(receipt):  # A source may look no further than the status.
        status = reports.status_of_refused(receipt)
        return Fhir(encode(failure(status, *map(str, receipt.refused))), status)
    responses = await asyncio.to_thread(batch.responses, receipt)
    drill = config.mode == "drill"
    return Fhir(await asyncio.to_thread(writer.batch_response, responses, drill=drill))


async def _page(
    config: Config,
    state: _GroupState,
    statuses: list[CurrentStatus],
    wanted: search.Test,
    start: Cursor,
    size: int,
) -> Page:
    drill = config.mode == "drill"
    return await asyncio.to_thread(state.index.page, statuses, wanted, start, size, drill=drill)


def base_url(request: Request, config: Config) -> str:
    """Behind a proxy, the address that a request came to is not one that clients can reach."""
    root = config.public_url or str(request.base_url)
    return f"{root.rstrip('/')}{router.prefix}"


def search_url(url: str, parameters: list[tuple[str, str]]) -> str:
    """Clients follow links with GET, even when they began the search with POST."""
    if not parameters:
        return url
    return f"{url}?{urlencode(parameters)}"
