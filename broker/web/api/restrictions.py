"""Restrictions: starting, extending and ending them, and the report of restrictions and hours."""

from datetime import UTC, datetime
from difflib import get_close_matches
from typing import Annotated, Literal, Self

from fastapi import Query, Request, Response
from msgspec.structs import asdict, replace
from pydantic import AwareDatetime, Field, model_validator

from broker.config.settings import Config, Duration
from broker.core.access import Principal
from broker.core.clock import Clock
from broker.core.commit.committer import Committer
from broker.core.coordination.permissions import Permissions
from broker.core.coordination.restrictions import (
    RequestedEnd,
    RestrictedHours,
    RestrictionRequest,
    Restrictions,
    Window,
    by_facility_and_reason,
    hours_of,
)
from broker.core.facilities.current import Facilities
from broker.core.facilities.registry import Registry
from broker.errors import ApplicationError, quoted
from broker.formats.inputs.service_codes import STANDARD
from broker.model import Value
from broker.rules.availability import lineage
from broker.rules.restrictions import ED, FACILITY, TRAUMA, Restriction, RestrictionLevel, subject
from broker.rules.service_names import ServiceCodes, code_meant, means_the_ed
from broker.web.api import actions
from broker.web.api.tables import csv_file
from broker.web.auth.guard import AnyRole, Updater
from broker.web.openapi import describe
from broker.web.routing import Given, Json, strict_router

router = strict_router("/api")
_RESTRICTION_PATH = "/facilities/{id:path}/restrictions/{restriction}"
_LONG_AGO = datetime(1970, 1, 1, tzinfo=UTC)
MAX_LISTED = 100_000
CSV_COLUMNS = (
    *("id", "facility", "what", "level", "reason", "by", "client"),
    *("since", "until", "ended", "hours"),
)


class NewEnd(actions.ActionBody):
    seconds: Duration | None = Field(None, alias="for")
    until: AwareDatetime | None = None

    @model_validator(mode="after")
    def _one_end(self) -> Self:
        if self.seconds and self.until:
            raise ValueError("give either for or until")
        return self

    @property
    def end(self) -> RequestedEnd:
        return RequestedEnd(self.seconds, self.until)


class NewRestriction(NewEnd):
    what: actions.ServiceCode
    reason: actions.FilledLine
    by: actions.Line = ""
    level: RestrictionLevel = "closed"


class RestrictionRow(Restriction, frozen=True, kw_only=True):
    active: bool
    hours: float
    drill: bool = False


class RestrictionReport(Value, frozen=True):
    restrictions: list[RestrictionRow]
    total: int
    hours: list[RestrictedHours]
    longest: dict[str, float]
    drill: bool = False
    store_failing: bool = False


@router.post(
    "/facilities/{id:path}/restrictions",
    status_code=201,
    openapi_extra=describe(
        RestrictionRow,
        status=201,
        body=NewRestriction.content({"what": "ed", "reason": "ED saturated", "for": "90m"}),
    ),
)
async def start_restriction(
    id: str,
    request: Request,
    config: Given[Config],
    restrictions: Given[Restrictions],
    facilities: Given[Facilities],
    registry: Given[Registry],
    clock: Given[Clock],
    client: Updater,
) -> Json:
    """Puts the ED on diversion, or takes the facility, trauma or a service out of use.

    `what` is `ed`, `facility`, `trauma` or a service code, and one that looks misspelt is refused.
    Subscribers see the `reason`, but not `by`. A client may change its own restriction, whoever
    owns the facility.
    """
    new = await actions.read_action(request, NewRestriction, config.limits)
    ids = [registry.resolver()(each) for each in (id, client.id_prefix + id)]
    own = [
        facilities.by_id[each] for each in ids if each in facilities.by_id and client.covers(each)
    ]
    reported = ServiceCodes(ward.code for status in own for ward in status.facility.services)
    wanted = RestrictionRequest(
        _checked_subject(new.what, reported), new.level, new.reason, new.by, new.end
    )
    started = await actions.outcome_of(restrictions.start(id, wanted, client))
    return Json(_answer(started, clock.now(), config), 201)


def _checked_subject(what: str, reported: ServiceCodes) -> str:
    """A misspelt code would close a service of its own, and leave the one that was meant open."""
    if subject(what) in (ED, FACILITY, TRAUMA):
        return what
    if means_the_ed(what):
        raise ApplicationError(f"what: {quoted(what)} is no service; to divert ambulances, give ed")
    if code := code_meant(what, STANDARD, reported):
        return code
    codes = (ED, FACILITY, TRAUMA, *STANDARD, *reported)
    known = {parent.lower(): parent for code in codes for parent in lineage(code)}
    if what.lower() in known:
        return what
    parent = what.rpartition(".")[0].lower()
    # A new code below a known one always resembles its parent, so it is held to a closer match.
    cutoff = 0.93 if parent in known else 0.85
    if close := get_close_matches(what.lower(), known.keys() - {parent}, 1, cutoff):
        problem = f"what: the facility has no service {quoted(what)}"
        raise ApplicationError(
            f"{problem}; did you mean {known[close[0]]}? If not, report it first"
        )
    return what


@router.patch(
    _RESTRICTION_PATH, openapi_extra=describe(RestrictionRow, body=NewEnd.content({"for": "30m"}))
)
async def extend_restriction(
    id: str,
    restriction: str,
    request: Request,
    config: Given[Config],
    restrictions: Given[Restrictions],
    clock: Given[Clock],
    client: Updater,
) -> Json:
    """Gives it a new end. `for` counts from now."""
    end = (await actions.read_action(request, NewEnd, config.limits)).end
    if end == RequestedEnd():
        raise ApplicationError("give for or until")
    extended = await actions.outcome_of(restrictions.extend(id, restriction, end, client))
    return Json(_answer(extended, clock.now(), config))


@router.delete(_RESTRICTION_PATH, status_code=204)
async def end_restriction(
    id: str, restriction: str, restrictions: Given[Restrictions], client: Updater
) -> Response:
    await actions.outcome_of(restrictions.end(id, restriction, client))
    return Response(status_code=204)


@router.get("/restrictions", openapi_extra=describe(RestrictionReport, text="text/csv"))
async def list_restrictions(
    config: Given[Config],
    restrictions: Given[Restrictions],
    permissions: Given[Permissions],
    registry: Given[Registry],
    committer: Given[Committer],
    clock: Given[Clock],
    client: AnyRole,
    facility: str = "",
    what: str = "",
    active: bool | None = None,
    since: AwareDatetime | None = None,
    until: AwareDatetime | None = None,
    limit: Annotated[int, Query(ge=1, le=MAX_LISTED)] = 1000,
    format: Literal["json", "csv"] = "json",
    table: Annotated[Literal["episodes", "hours"], Query(description="For CSV")] = "episodes",
) -> Response:
    """Present ones first and then the newest, with the hours that lie in the period.

    `hours` counts overlapping time once, and `longest` is in seconds. Past restrictions are kept
    for `retention.history`, so take a monthly report from the summary.
    """
    await actions.catch_up(committer)
    now = clock.now()
    window = Window(since or _LONG_AGO, min(until or now, now))

    ids = {registry.resolve(each) for each in (facility, client.id_prefix + facility)}

    def is_own(each: Restriction) -> bool:
        return each.client == client.name and client.covers(each.facility)

    def is_wanted(each: Restriction) -> bool:
        end = each.end(now)
        return (
            (is_own(each) or permissions.may_read_status(client, each.facility))
            and (not facility or each.facility in ids)
            and subject(what).lower() in ("", each.what.lower())
            and active in (None, end is None)
            and (end is None or end >= window.start)
            and (until is None or each.since < until)
        )

    found = list(filter(is_wanted, restrictions.by_id.values()))
    found.sort(key=lambda each: (each.end(now) is None, each.since), reverse=True)
    listed = [_row(_as_seen(each, client), now, window) for each in found[:limit]]
    hours = by_facility_and_reason(found, window)
    if format == "json":
        caveats = (config.mode == "drill", bool(committer.failure))
        return Json(RestrictionReport(listed, len(found), hours, restrictions.longest, *caveats))
    if table == "hours":
        rows = ((*asdict(each).values(), config.mode) for each in hours)
        return csv_file("restricted-hours", (*RestrictedHours.__struct_fields__, "mode"), rows)
    name = "restrictions"
    if len(found) > limit:
        name = f"restrictions-newest-{limit}-only"
    rows = ((*(getattr(each, c) for c in CSV_COLUMNS), config.mode) for each in listed)
    return csv_file(name, (*CSV_COLUMNS, "mode"), rows)


def _as_seen(restriction: Restriction, client: Principal) -> Restriction:
    author = client.shown_author(restriction.client, restriction.facility)
    if author == restriction.client and client.covers(restriction.facility):
        return restriction
    return replace(restriction, client=author, by="")


def _row(restriction: Restriction, now: datetime, window: Window) -> RestrictionRow:
    ended = restriction.end(now)
    fields = asdict(replace(restriction, ended=ended))
    return RestrictionRow(**fields, active=ended is None, hours=hours_of([restriction], window))


def _answer(restriction: Restriction, now: datetime, config: Config) -> RestrictionRow:
    row = _row(restriction, now, Window(_LONG_AGO, now))
    return replace(row, drill=config.mode == "drill")
