"""The audit trail, as JSON and CSV."""

from typing import Annotated, Literal

from fastapi import Query, Response
from msgspec.structs import asdict
from pydantic import AwareDatetime

from broker.config.settings import Config
from broker.core.commit.store import LogFilter
from broker.core.coordination.events import Events
from broker.core.facilities.registry import Registry
from broker.model import Value
from broker.rules.events import Event, EventKind
from broker.web.api.tables import csv_file
from broker.web.auth.guard import Auditor
from broker.web.openapi import describe
from broker.web.routing import Given, Json, strict_router

router = strict_router("/api")
_COLUMNS = ("id", "at", "mode", "kind", "action", "facility", "who", "about", "text")
_Number = Annotated[int | None, Query(ge=0, lt=2**63)]


class NumberedEvent(Event, frozen=True, kw_only=True):
    id: int


class EventPage(Value, frozen=True):
    events: list[NumberedEvent]
    next: int | None = None
    drill: bool = False


@router.get("/events", openapi_extra=describe(EventPage, text="text/csv"))
async def list_events(
    config: Given[Config],
    events: Given[Events],
    registry: Given[Registry],
    client: Auditor,
    facility: Annotated[str | None, Query(max_length=1000, pattern=r"^[^\x00]+$")] = None,
    kind: Annotated[list[EventKind] | None, Query()] = None,
    since: AwareDatetime | None = None,
    before: _Number = None,
    after: _Number = None,
    limit: Annotated[int, Query(ge=1, le=10_000)] = 100,
    format: Literal["json", "csv"] = "json",
) -> Response:
    """Who changed what and when. Newest first; with `after`, oldest first."""

    def keep(event: Event) -> bool:
        if event.kind == "access" and not client.is_full_admin:
            return False
        return client.covers(event.facility) and (not kind or event.kind in kind)

    if facility:
        facility = registry.resolve(facility)
    found = await events.find(LogFilter(facility, before, after, since, limit), keep)
    if format == "json":
        numbered = [NumberedEvent(**asdict(event), id=id) for id, event in found.events]
        return Json(EventPage(numbered, found.next, config.mode == "drill"))
    rows = (
        (id, e.at, config.mode, e.kind, e.action, e.facility, e.who, e.about, e.text)
        for id, e in found.events
    )
    if found.next is None:
        return csv_file("events", _COLUMNS, rows)
    return csv_file(f"events-more-from-{found.next}", _COLUMNS, rows)
