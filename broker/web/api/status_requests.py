"""Status requests, by which a coordinator asks hospitals what they can take now."""

import uuid
from dataclasses import dataclass
from typing import Annotated, Any, Literal, Self

from fastapi import Depends, HTTPException, Query, Request, Response
from msgspec.structs import replace
from pydantic import BeforeValidator, Field, StrictInt, model_validator

from broker.config.settings import Config, Duration
from broker.core.access import Principal
from broker.core.clock import Clock
from broker.core.commit.committer import Committer
from broker.core.coordination.request_table import RequestTable, RequestTables
from broker.core.coordination.status_requests import (
    MAX_FACILITIES,
    MAX_SENT,
    RequestDraft,
    StatusRequests,
)
from broker.core.facilities.current import Facilities
from broker.errors import ApplicationError, quoted
from broker.formats.common.profile import CODES
from broker.formats.have.envelopes import write_de
from broker.formats.have.export import request_element
from broker.formats.hl7v2.z08.queries import read_circle
from broker.formats.inputs.service_codes import STANDARD
from broker.model import Value
from broker.rules.restrictions import ED
from broker.rules.scope import Scope
from broker.rules.service_names import means_the_ed
from broker.rules.status_requests import TRIAGE, StatusRequest
from broker.web.api import actions
from broker.web.api.tables import request_csv
from broker.web.auth.guard import AnyRole, Coordinator, Updater
from broker.web.openapi import describe
from broker.web.routing import Caveats, Given, Json, strict_router

router = strict_router("/api/requests")
_Envelope = Annotated[Literal["de1", "de2"] | None, Query(description="EDXL-DE 1.0 or 2.0")]
_Id = Annotated[str, Field(min_length=1, max_length=1000)]


def _as_list(given: Any) -> Any:
    return [given] if isinstance(given, str) else given


def _as_text(given: Any) -> Any:
    return ",".join(map(str, given)) if isinstance(given, list) else given


_OneOrMore = BeforeValidator(_as_list)


class NewRequest(actions.ActionBody):
    title: actions.FilledLine
    ask: Annotated[tuple[actions.ServiceCode, ...], _OneOrMore] = Field(
        (TRIAGE,), min_length=1, max_length=20
    )
    due: Annotated[Duration, Field(le=7 * 86400)] = 600.0
    facilities: Annotated[tuple[_Id, ...], _OneOrMore] = Field((), max_length=MAX_FACILITIES)
    region: Annotated[tuple[_Id, ...], _OneOrMore] = Field((), max_length=100)
    near: Annotated[actions.Line, BeforeValidator(_as_text)] = ""

    @model_validator(mode="after")
    def _one_way_to_choose(self) -> Self:
        if sum(map(bool, (self.facilities, self.region, self.near))) != 1:
            raise ValueError("give one of facilities, region and near")
        return self

    def draft(self, facilities: Facilities) -> RequestDraft:
        try:
            circle = read_circle(self.near, ",") if self.near else None
        except ValueError as expected:
            raise ApplicationError(f"near: expected {expected}") from None
        scope = Scope(frozenset(self.facilities), near=circle, regions=frozenset(self.region))
        ask = {
            code.lower(): code for code in (_checked_subject(word, facilities) for word in self.ask)
        }
        ask |= {word: word for word in (TRIAGE, ED) if word in ask}
        return RequestDraft(self.title, tuple(ask.values()), self.due, scope)


def _checked_subject(word: str, facilities: Facilities) -> str:
    """A service's everyday name means that service, unless some facility has it as a code."""
    if word in STANDARD or facilities.in_scope(Scope(services=frozenset([word.lower()]))):
        return word
    return ED if means_the_ed(word) else STANDARD.meant_by(word) or word


class ForFacility(actions.ActionBody):
    facility: _Id


class PatientsSent(ForFacility):
    sent: dict[str, Annotated[StrictInt, Field(ge=0, le=MAX_SENT)]] = Field({}, max_length=30)
    was: dict[str, StrictInt] = Field({}, max_length=30)
    add: dict[str, Annotated[StrictInt, Field(ge=-MAX_SENT, le=MAX_SENT)]] = Field(
        {}, max_length=30
    )

    @model_validator(mode="after")
    def _one_way_to_count(self) -> Self:
        if bool(self.sent) == bool(self.add):
            raise ValueError("give at least one count, in either sent or add")
        if self.was and self.add:
            raise ValueError("was goes with sent, and not with add")
        return self


class RequestList(Value, frozen=True):
    requests: list[RequestTable]
    total: int
    drill: bool = False
    store_failing: bool = False


@dataclass
class _Answers:
    """A request, as JSON or in an envelope, with what the caller should know of this broker."""

    config: Given[Config]
    status_requests: Given[StatusRequests]
    tables: Given[RequestTables]
    committer: Given[Committer]
    clock: Given[Clock]
    caveats: Caveats

    def table(self, id: str, client: Principal) -> RequestTable:
        if request := self.status_requests.by_id.get(id):
            table = self.tables.table(request, client)
            if table.facilities:
                return replace(table, **self.caveats())
        raise HTTPException(404, "no such request")

    def envelope(self, tables: list[RequestTable], envelope: str) -> Response:
        document = write_de(
            [request_element(self._as_seen(table)) for table in tables],
            version="1.0" if envelope == "de1" else "2.0",
            sender=self.config.organization.id,
            sent=self.clock.now(),
            distribution_id=str(uuid.uuid4()),
            drill=self.config.mode == "drill",
            kind="Request",
        )
        return Response(document, media_type="application/xml")

    def _as_seen(self, table: RequestTable) -> StatusRequest:
        ids = tuple(row.id for row in table.facilities)
        return replace(self.status_requests.by_id[table.id], facilities=ids)


_GivenAnswers = Annotated[_Answers, Depends(_Answers)]


@router.post(
    "",
    status_code=201,
    openapi_extra=describe(
        RequestTable,
        status=201,
        body=NewRequest.content({"title": "Bus crash", "due": "10m", "facilities": ["EXAMPLE"]}),
    ),
)
async def open_request(
    request: Request, client: Coordinator, given: _GivenAnswers, facilities: Given[Facilities]
) -> Json:
    """Asks facilities to state their status now."""
    new = await actions.read_action(request, NewRequest, given.config.limits)
    opened = await actions.outcome_of(given.status_requests.open(new.draft(facilities), client))
    return Json(given.table(opened.id, client), 201)


@router.get("", openapi_extra=describe(RequestList))
async def list_requests(
    client: AnyRole,
    given: _GivenAnswers,
    open: bool | None = None,
    limit: Annotated[int, Query(ge=1, le=1000)] = 100,
    envelope: _Envelope = None,
) -> Response:
    """The open ones first, and then the newest. An envelope has only open ones unless told."""
    await actions.catch_up(given.committer)
    if envelope and open is None:
        open = True
    found = [r for r in given.tables.visible(client) if open in (None, r.closed is None)]
    tables = [given.tables.table(request, client) for request in found[:limit]]
    if envelope:
        return given.envelope(tables, envelope)
    return Json(RequestList(tables, len(found), **given.caveats()))


@router.get("/{id}", openapi_extra=describe(RequestTable, text="text/csv"))
async def get_request(
    id: str,
    client: AnyRole,
    given: _GivenAnswers,
    envelope: _Envelope = None,
    format: Literal["json", "csv"] = "json",
) -> Response:
    """Who has answered, and what each can take.

    `triage` and `beds` hold only counts that were stated since the request. `ambulances`, `ed` and
    `down`, the services that are not OK, show the present status. A total's `count` leaves out the
    `silent` and the `closed`, and is null if no facility was `counted`. An envelope holds a
    `statusRequest` in the namespace `urn:have-broker:status-request`, with `id`, `title`, `opened`,
    `due`, perhaps `closed`, and each `ask` and `facility`.
    """
    await actions.catch_up(given.committer)
    table = given.table(id, client)
    if envelope:
        return given.envelope([table], envelope)
    if format == "csv":
        return request_csv(table, given.config.mode)
    return Json(table)


@router.post(
    "/{id}/acknowledge",
    openapi_extra=describe(RequestTable, body=ForFacility.content({"facility": "EXAMPLE"})),
)
async def acknowledge_request(
    id: str, request: Request, client: Updater, given: _GivenAnswers
) -> Json:
    """Says that a facility has seen the request."""
    body = await actions.read_action(request, ForFacility, given.config.limits)
    await actions.outcome_of(given.status_requests.acknowledge(id, body.facility, client))
    return Json(given.table(id, client))


@router.post(
    "/{id}/sent",
    openapi_extra=describe(
        RequestTable, body=PatientsSent.content({"facility": "EXAMPLE", "sent": {"red": 2}})
    ),
)
async def record_sent(id: str, request: Request, client: Coordinator, given: _GivenAnswers) -> Json:
    """Records how many patients have been sent to a facility so far, or adds to that.

    A negative `add` takes some back. With `was`, `sent` gets 409 if the count is no longer that.
    """
    body = await actions.read_action(request, PatientsSent, given.config.limits)
    await actions.catch_up(given.committer)
    services = [code for code in given.table(id, client).ask if code not in (TRIAGE, ED)]
    spellings = {code.lower(): code for code in (*CODES["triage"], *services)}

    def spelt(field: str, counts: dict[str, int]) -> dict[str, int]:
        for code in counts:
            if code.lower() not in spellings:
                expected = ", ".join(spellings.values())
                raise ApplicationError(f"{field} has {quoted(code)}; expected any of {expected}")
        return {spellings[code.lower()]: count for code, count in counts.items()}

    requests = given.status_requests
    if body.add:
        recording = requests.add_sent(id, body.facility, spelt("add", body.add), client)
    else:
        sent, was = spelt("sent", body.sent), spelt("was", body.was)
        recording = requests.record_sent(id, body.facility, sent, client, was)
    await actions.outcome_of(recording)
    return Json(given.table(id, client))


@router.post("/{id}/close", openapi_extra=describe(RequestTable))
async def close_request(id: str, client: Coordinator, given: _GivenAnswers) -> Json:
    """Ends the request, and withdraws the triage counts that were given in answer.

    The caller's bounds must cover all of its facilities.
    """
    await actions.outcome_of(given.status_requests.close(id, client))
    return Json(given.table(id, client))
