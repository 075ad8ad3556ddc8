"""Search and read, which work alike for SANER's Groups and SAFR's MeasureReports."""

import asyncio
import re
from functools import partial
from typing import Annotated, Literal
from urllib.parse import urlencode

from fastapi import APIRouter, Depends, HTTPException, Query, Request

from broker.config.settings import Config
from broker.core.commit.committer import Committer
from broker.core.facilities.current import Facilities
from broker.errors import quoted
from broker.formats.fhir.groups import writer
from broker.formats.fhir.measures.resources import MeasureReport
from broker.formats.fhir.resources import Group, encode
from broker.rules.scope import Scope
from broker.web.api.export import Filters, current_statuses
from broker.web.auth.guard import Reader
from broker.web.fhir.form import FormRoute
from broker.web.fhir.index import GROUPS, MEASURE_REPORTS, Cursor, Index, Page, ResourceType
from broker.web.fhir.openapi import IGNORED, GroupBundle, MeasureBundle, describe
from broker.web.fhir.responses import Fhir, base_url, only_json
from broker.web.given import Given

router = APIRouter(prefix="/fhir", dependencies=[Depends(only_json)])
PAGE_SIZE, MAX_PAGE_SIZE = 500, 2000
_NOT_CRITERIA = {"_count", "_cursor", "_summary", "_format", *IGNORED}
_NOT_CRITERIA |= {"id", "service", "near", "organization", "region"}  # These are `Filters`.
_LENIENT = re.compile(r'(?:^|[,;])\s*handling\s*=\s*"?lenient\b', re.IGNORECASE)
Parameters = list[tuple[str, str]]
Summary = Literal["count", "false", "true", "data"]


class _Finder:
    def __init__(
        self,
        request: Request,
        config: Given[Config],
        facilities: Given[Facilities],
        committer: Given[Committer],
    ) -> None:
        self._config, self._facilities, self._committer = config, facilities, committer
        self.base, self.drill = base_url(request, config), config.mode == "drill"
        self._state = request.app.state

    async def page(
        self, kind: ResourceType, scope: Scope, parameters: Parameters, start: Cursor, size: int
    ) -> Page:
        criteria = [pair for pair in parameters if pair[0] not in _NOT_CRITERIA]
        wanted = kind.criteria(criteria, self._config.timezone)
        statuses = current_statuses(self._facilities, self._committer, scope)
        if any(name == "_lastUpdated" and value for name, value in criteria):
            # A client that polls keeps what it has, so it must be told of a retirement.
            ever = (self._facilities.by_id[id] for id in self._facilities.changed(scope, 0))
            statuses += [status for status in ever if status.marks.retired]
            statuses.sort(key=lambda status: status.id)
        return await asyncio.to_thread(self._index(kind).page, statuses, wanted, start, size)

    def _index(self, kind: ResourceType) -> Index:
        if not hasattr(self._state, "fhir_indexes"):
            kinds = (GROUPS, MEASURE_REPORTS)
            self._state.fhir_indexes = {each: Index(each, drill=self.drill) for each in kinds}
        index: Index = self._state.fhir_indexes[kind]
        return index


Finder = Annotated[_Finder, Depends(_Finder)]


def _add_routes(kind: ResourceType, name: str, one: type, many: type, first_page: str) -> None:
    """`name`, and the types of the answers, are for the OpenAPI document."""

    async def search(
        request: Request,
        scope: Filters,
        finder: Finder,
        count: Annotated[int, Query(alias="_count", ge=0)] = PAGE_SIZE,
        cursor: Annotated[str, Query(alias="_cursor", pattern=r"^([0-9]{1,9}\.|$)")] = first_page,
        summary: Annotated[Summary, Query(alias="_summary")] = "false",
    ) -> Fhir:
        """The current counts of each facility. /fhir/metadata lists the FHIR search parameters."""
        parameters = _parameters(request, kind)
        size = 0 if summary == "count" else min(count, MAX_PAGE_SIZE)
        page = await finder.page(kind, scope, parameters, Cursor.of(cursor), size)
        url = f"{finder.base}/{kind.name}"
        links = {"self": _search_url(url, parameters)}
        if page.next:
            others = [pair for pair in parameters if pair[0] != "_cursor"]
            links["next"] = _search_url(url, [*others, ("_cursor", str(page.next))])
        found = (page.resources, page.total, url, links)
        return Fhir(await asyncio.to_thread(writer.searchset, *found, drill=finder.drill))

    async def read(id: str, client: Reader, finder: Finder) -> Fhir:
        """One resource, for as long as its facility has those counts."""
        # In a search, a comma would mean "or".
        wanted = [("_id", id.replace(",", " "))]
        page = await finder.page(kind, Scope(bounds=client.facilities), wanted, Cursor(), 1)
        if not page.resources:
            raise HTTPException(404, f"no {kind.name} has the id {quoted(id)}")
        return Fhir(encode(page.resources[0]))

    path, criteria = f"/{kind.name}", sorted(kind.parameters)
    add = partial(router.add_api_route, response_class=Fhir)
    add(path, search, name=f"search_{name}s", openapi_extra=describe(many, criteria=criteria))
    add(f"{path}/", search, include_in_schema=False)
    add(
        f"{path}/_search",
        search,
        methods=["POST"],
        name=f"search_{name}s_by_post",
        route_class_override=FormRoute,
        openapi_extra=describe(many, criteria=criteria, is_form=True),
    )
    add(f"{path}/{{id}}", read, name=f"read_{name}", openapi_extra=describe(one))


_add_routes(GROUPS, "group", Group, GroupBundle, str(Cursor()))
_add_routes(MEASURE_REPORTS, "measure_report", MeasureReport, MeasureBundle, "")


def _parameters(request: Request, kind: ResourceType) -> Parameters:
    """A client may ask us to pass over those that we do not know. The `self` link shows which."""
    parameters = request.query_params.multi_items()
    if any(map(_LENIENT.search, request.headers.getlist("prefer"))):
        known = kind.parameters | _NOT_CRITERIA
        return [pair for pair in parameters if pair[0] in known]
    return parameters


def _search_url(url: str, parameters: Parameters) -> str:
    """Clients follow links with GET, even when they began the search with POST."""
    if not parameters:
        return url
    return f"{url}?{urlencode(parameters)}"
