"""The summary of a month, or of any period."""

import asyncio
from datetime import timedelta
from typing import Annotated, Literal

from fastapi import Query, Response
from msgspec.structs import replace

from broker.config.settings import Config
from broker.core.clock import Clock
from broker.core.commit.committer import Committer
from broker.core.coordination.summaries import Summaries
from broker.formats.table.summary import write_summary
from broker.formats.table.writer import MEDIA_TYPES
from broker.rules.periods import read_period
from broker.rules.summary import Summary
from broker.web.api import actions
from broker.web.auth.guard import AnyRole
from broker.web.openapi import describe
from broker.web.routing import Caveats, Given, Json, strict_router

router = strict_router("/api")
_Text = Annotated[str, Query(max_length=1000)]


@router.get("/summary", openapi_extra=describe(Summary, text="text/csv"))
async def get_summary(
    config: Given[Config],
    summaries: Given[Summaries],
    committer: Given[Committer],
    clock: Given[Clock],
    caveats: Caveats,
    client: AnyRole,
    month: _Text = "",
    since: _Text = "",
    until: _Text = "",
    region: _Text = "",
    format: Literal["json", "csv", "xlsx"] = "json",
) -> Response:
    """How long each facility was closed. `month` is as 2026-09, `this`, or by default `last`.

    In place of `month`, `since` and `until` take dates or times, in `timezone` unless they have an
    offset. The period ends as `until` begins. `episodes` counts the closures that lie at least
    partly in it, `hours_by_reason` has the ten main reasons, and `held_hours` is the time under a
    hold, whatever the state.
    """
    period = read_period(month, since, until, clock.now(), config.timezone)
    await actions.catch_up(committer)
    summary = replace(await summaries.of(period, region, client), **caveats())
    if format == "json":
        return Json(summary)
    table = await asyncio.to_thread(write_summary, summary, format)
    last_day = summary.until - timedelta(microseconds=1)
    name = f"summary-{summary.since:%Y-%m-%d}-to-{last_day:%Y-%m-%d}.{format}"
    if summary.drill:
        name = f"DRILL-{name}"
    headers = {"Content-Disposition": f'attachment; filename="{name}"'}
    return Response(table, media_type=MEDIA_TYPES[format], headers=headers)
