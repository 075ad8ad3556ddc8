"""When each facility was closed to ambulances, on advisory or unknown."""

import asyncio
from typing import Annotated, Literal

from fastapi import Query, Request, Response
from msgspec.structs import astuple, replace
from pydantic import AwareDatetime

from broker.config.settings import Config
from broker.core.commit.store import EpisodeFilter, Store
from broker.core.coordination.episode_loads import EpisodeLoads, LoadOutcome
from broker.core.coordination.permissions import Permissions
from broker.core.facilities.registry import Registry
from broker.errors import ApplicationError, quoted
from broker.formats.table.episodes import MAX_SIZE, read_episodes
from broker.model import Value
from broker.rules.episodes import Episode
from broker.web.api.receiving import read_body
from broker.web.api.tables import csv_file
from broker.web.auth.guard import Admin, AnyRole
from broker.web.openapi import TEXT, describe
from broker.web.routing import Given, Json, strict_router

router = strict_router("/api")
_Name = Annotated[str, Query(max_length=1000)]


class EpisodeList(Value, frozen=True):
    episodes: list[Episode]
    more: bool = False  # Older ones were left out for the limit.
    drill: bool = False


_EXAMPLE = "id,state,since,until,reason\nEXAMPLE,closed,2026-01-03 14:05,2026-01-03 16:05,Full\n"
_TABLE = {"text/csv": {"schema": TEXT, "example": _EXAMPLE}}


@router.get("/episodes", openapi_extra=describe(EpisodeList, text="text/csv"))
async def list_episodes(
    config: Given[Config],
    store: Given[Store],
    registry: Given[Registry],
    permissions: Given[Permissions],
    client: AnyRole,
    facility: _Name = "",
    region: _Name = "",
    state: Annotated[list[Literal["closed", "advisory", "unknown"]] | None, Query()] = None,
    since: AwareDatetime | None = None,
    until: AwareDatetime | None = None,
    limit: Annotated[int, Query(ge=1, le=10_000)] = 1000,
    format: Literal["json", "csv"] = "json",
) -> Response:
    """Those that lie at least partly in the period, newest first."""
    if since and until and until < since:
        raise ApplicationError("until: it is before since")
    ids = registry.ids()
    if facility:
        ids &= {registry.resolve(each) for each in (facility, client.id_prefix + facility)}
    if region:
        members = registry.in_region(region)
        if not any(permissions.may_read_status(client, id) for id in members):
            raise ApplicationError(f"region: no facility is in {quoted(region)}")
        ids &= members
    visible = [id for id in ids if permissions.may_read_status(client, id)]
    states = sorted(set(state or ("closed", "advisory", "unknown")))
    found = await store.episodes(EpisodeFilter(visible, states, since, until, limit + 1))
    episodes = [replace(e, who=client.shown_author(e.who, e.facility)) for e in found[:limit]]
    has_more = len(found) > limit
    if format == "json":
        return Json(EpisodeList(episodes, has_more, config.mode == "drill"))
    name = f"episodes-newest-{limit}-only" if has_more else "episodes"
    rows = ((*astuple(each), config.mode) for each in episodes)
    return csv_file(name, (*Episode.__struct_fields__, "mode"), rows)


@router.post("/episodes", openapi_extra=describe(LoadOutcome, body=_TABLE))
async def load_episodes(
    request: Request, config: Given[Config], loads: Given[EpisodeLoads], admin: Admin
) -> Json:
    """Loads a table or workbook of `id`, `state`, `since`, `until` and `reason`, all or none.

    `id` may be an alias, and its header may be `facility`, as in our CSV. A date alone is the
    midnight at which it begins. What a row says of the running episode's time is left out with a
    warning, as are rows that last no time or are older than `retention.episodes`. Loaded episodes
    have the cause `loaded`.
    """
    body, is_drill = await read_body(request, MAX_SIZE, config.limits), config.mode == "drill"
    rows, warnings = await asyncio.to_thread(
        read_episodes, body, config.timezone, is_drill=is_drill
    )
    outcome = await loads.load(rows, admin)
    return Json(replace(outcome, warnings=warnings + outcome.warnings, drill=is_drill))
