"""Search and read, which work alike for SANER's Groups and SAFR's MeasureReports."""

import asyncio
import re
from collections.abc import Callable, Coroutine
from typing import Annotated, Any, Literal
from urllib.parse import parse_qsl, urlencode

from fastapi import APIRouter, Depends, HTTPException, Query, Request, Response
from fastapi.routing import APIRoute

from broker.config.settings import Config
from broker.core.commit.committer import Committer
from broker.core.facilities.current import Facilities
from broker.errors import ApplicationError, quoted
from broker.formats.common.unpacking import unpacked
from broker.formats.fhir.groups import writer
from broker.formats.fhir.measures.resources import MeasureReport
from broker.formats.fhir.resources import Group, encode
from broker.rules.scope import Scope
from broker.web.api.export import Filters, current_statuses
from broker.web.api.receiving import parsed_media_type, read_body
from broker.web.auth.guard import Reader
from broker.web.fhir.index import GROUPS, MEASURE_REPORTS, Cursor, Index, Page, ResourceType
from broker.web.fhir.openapi import IGNORED, GroupBundle, MeasureBundle, describe
from broker.web.fhir.responses import Fhir, base_url, only_json
from broker.web.openapi import FORM
from broker.web.routing import Given

router = APIRouter(prefix="/fhir", dependencies=[Depends(only_json)])
PAGE_SIZE, MAX_PAGE_SIZE = 500, 2000
_NOT_CRITERIA = {"_count", "_cursor", "_summary", "_format", *IGNORED}
_NOT_CRITERIA |= {"id", "service", "near", "organization", "region"}  # These are `Filters`.
_LENIENT = re.compile(r'(?:^|[,;])\s*handling\s*=\s*"?lenient\b', re.IGNORECASE)
Parameters = list[tuple[str, str]]
Summary = Literal["count", "false", "true", "data"]
MAX_FORM_SIZE = 16 * 1024  # The link to the next page repeats the form, and must fit in a URL.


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
        self._indexes: dict[ResourceType, Index] = request.app.state.fhir_indexes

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
        return await asyncio.to_thread(self._indexes[kind].page, statuses, wanted, start, size)


def new_indexes(*, drill: bool) -> dict[ResourceType, Index]:
    return {kind: Index(kind, drill=drill) for kind in (GROUPS, MEASURE_REPORTS)}


Finder = Annotated[_Finder, Depends(_Finder)]


class FormRoute(APIRoute):
    """Adds the form to the query, so that the route reads its parameters as a GET does."""

    def get_route_handler(self) -> Callable[[Request], Coroutine[Any, Any, Response]]:
        handle = super().get_route_handler()

        async def handle_form(request: Request) -> Response:
            query = urlencode([*request.query_params.multi_items(), *await _form(request)])
            return await handle(Request({**request.scope, "query_string": query.encode()}))

        return handle_form


async def _form(request: Request) -> list[tuple[str, str]]:
    limits = request.app.state.collaborators[Config].limits
    too_large = f"the search is over {MAX_FORM_SIZE} bytes; send it in parts"
    body = await read_body(request, MAX_FORM_SIZE, limits, too_large)
    if not body:
        return []
    header = parsed_media_type(request.headers.get("content-type", FORM))
    if header.get_content_type() != FORM:
        raise HTTPException(415, f"the body is {quoted(header['Content-Type'])}; expected {FORM}")
    body = unpacked(body, MAX_FORM_SIZE, request.headers.get("content-encoding", ""))
    charset = header.get_content_charset("utf-8")
    try:
        text = body.decode(charset).removeprefix("\ufeff").strip()
        pairs = parse_qsl(text, keep_blank_values=True, encoding=charset, errors="strict")
        urlencode(pairs)  # A few codecs give text that no URL can hold.
    except (LookupError, ValueError):
        raise ApplicationError(
            f"the form cannot be read as {quoted(charset)}; send it as UTF-8"
        ) from None
    return pairs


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
        page = await finder.page(kind, Scope(bounds=client.visible), wanted, Cursor(), 1)
        if not page.resources:
            raise HTTPException(404, f"no {kind.name} has the id {quoted(id)}")
        return Fhir(encode(page.resources[0]))

    path, criteria = f"/{kind.name}", sorted(kind.parameters)
    add = router.add_api_route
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
    """With `Prefer: handling=lenient`, unknown parameters are dropped and not refused."""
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
