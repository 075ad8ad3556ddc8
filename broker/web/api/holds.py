"""Holds, which suspend diversion, and the policies that start them."""

from datetime import datetime
from typing import Annotated, Self

from fastapi import Query, Request, Response
from msgspec.structs import asdict, replace
from pydantic import Field, model_validator

from broker.config.settings import Config, HoldDuration
from broker.core.access import Principal
from broker.core.clock import Clock
from broker.core.commit.committer import Committer
from broker.core.coordination.holds import HoldRequest, Holds
from broker.core.coordination.permissions import Permissions
from broker.core.coordination.policies import Policies
from broker.model import Value
from broker.rules.holds import Hold
from broker.web.api import actions
from broker.web.auth.guard import AnyRole, Coordinator
from broker.web.openapi import describe
from broker.web.routing import Caveats, Given, Json, strict_router

router = strict_router("/api/holds")


class NewHold(actions.ActionBody):
    region: actions.Line = ""
    facilities: Annotated[tuple[actions.FilledLine, ...], Field(max_length=1000)] = ()
    reason: actions.FilledLine
    seconds: HoldDuration = Field(alias="for")

    @model_validator(mode="after")
    def _one_scope(self) -> Self:
        if bool(self.region) == bool(self.facilities):
            raise ValueError("give either region or facilities")
        return self


class HoldRow(Hold, frozen=True, kw_only=True):
    active: bool
    drill: bool = False


class OverlongClosure(Value, frozen=True):
    facility: str
    since: datetime | None


class HoldList(Value, frozen=True):
    holds: list[HoldRow]
    overlong: list[OverlongClosure]
    drill: bool = False
    store_failing: bool = False


_EXAMPLE = {"region": "City", "reason": "Four EDs are diverting", "for": "4h"}


@router.post(
    "", status_code=201, openapi_extra=describe(HoldRow, status=201, body=NewHold.content(_EXAMPLE))
)
async def start_hold(
    request: Request,
    config: Given[Config],
    holds: Given[Holds],
    clock: Given[Clock],
    client: Coordinator,
) -> Json:
    """Suspends diversion in a region, or at the facilities named.

    The caller's bounds must cover them all, as they must to end it.
    """
    new = await actions.read_action(request, NewHold, config.limits)
    wanted = HoldRequest(new.region, new.facilities, new.reason, new.seconds)
    hold = await actions.outcome_of(holds.start(wanted, client))
    return Json(replace(_row(hold, clock.now()), drill=config.mode == "drill"), 201)


@router.delete("/{id}", status_code=204)
async def end_hold(id: str, holds: Given[Holds], client: Coordinator) -> Response:
    await holds.end(id, client)
    return Response(status_code=204)


@router.get("", openapi_extra=describe(HoldList))
async def list_holds(
    holds: Given[Holds],
    policies: Given[Policies],
    permissions: Given[Permissions],
    committer: Given[Committer],
    clock: Given[Clock],
    caveats: Caveats,
    client: AnyRole,
    active: bool | None = None,
    limit: Annotated[int, Query(ge=1, le=10_000)] = 100,
) -> Json:
    """Those in force first and then the newest; and the reported closures that are too long."""
    await actions.catch_up(committer)
    rows = [_row(hold, clock.now()) for hold in holds.by_id.values()]
    rows.sort(key=lambda row: (row.active, row.since), reverse=True)
    seen = (_as_seen(row, client, permissions) for row in rows if active in (None, row.active))
    overlong = [
        OverlongClosure(status.id, status.ambulances.since)
        for status in policies.overlong()
        if permissions.may_read_details(client, status.id)
    ]
    return Json(HoldList([row for row in seen if row.facilities][:limit], overlong, **caveats()))


def _row(hold: Hold, now: datetime) -> HoldRow:
    if hold.ended is None and hold.until <= now:
        hold = replace(hold, ended=hold.until)
    return HoldRow(**asdict(hold), active=hold.ended is None)


def _as_seen(row: HoldRow, client: Principal, permissions: Permissions) -> HoldRow:
    visible = tuple(id for id in row.facilities if permissions.may_read_status(client, id))
    return replace(row, facilities=visible, who=client.shown_author(row.who, *visible))
