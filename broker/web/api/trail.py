"""The audit trail, as JSON and CSV."""

from typing import Annotated, Literal

from fastapi import HTTPException, Query, Response
from msgspec.structs import asdict
from pydantic import AwareDatetime

from broker.config.settings import Config
from broker.core.access import Principal
from broker.core.commit.store import LogFilter
from broker.core.coordination.events import Events
from broker.core.facilities.registry import Registry
from broker.model import Value
from broker.rules.events import Event, EventKind
from broker.rules.words import caseless
from broker.web.api.tables import csv_file
from broker.web.auth.guard import Auditor
from broker.web.openapi import describe
from broker.web.routing import Given, Json, strict_router

router = strict_router("/api")
_COLUMNS = (
    *("id", "at", "mode", "kind", "action", "facility", "who", "about", "text"),
    *("facility_name", "person"),
)
_MOST_NAMED = 500  # Facilities that one `name` may match.
_Words = Annotated[str, Query(max_length=256)]
_Number = Annotated[int | None, Query(ge=0, lt=2**63)]


class NumberedEvent(Event, frozen=True, kw_only=True):
    id: int
    facility_name: str = ""  # As it is now. It is left out where it is only the id.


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
    name: _Words = "",
    who: _Words = "",
    kind: Annotated[list[EventKind] | None, Query()] = None,
    since: AwareDatetime | None = None,
    until: AwareDatetime | None = None,
    before: _Number = None,
    after: _Number = None,
    limit: Annotated[int, Query(ge=1, le=10_000)] = 100,
    format: Literal["json", "csv"] = "json",
) -> Response:
    """Who changed what and when. Newest first; with `after`, oldest first.

    `name` is any part of a facility's name or id. `who` is any part of a person's name or email
    address, or of a system's name.

    `facility` is an id or an alias. `until` is not included. Ids rise, with gaps.
    """
    actor = caseless(who.strip())

    def keep(event: Event) -> bool:
        if event.kind == "access" and not client.is_full_admin:
            return False
        if actor and actor not in caseless(event.who) and actor not in caseless(event.person):
            return False
        return client.covers(event.facility) and (not kind or event.kind in kind)

    def numbered_event(id: int, event: Event) -> NumberedEvent:
        named = registry.name_of(event.facility)
        if named == event.facility:
            return NumberedEvent(**asdict(event), id=id)
        return NumberedEvent(**asdict(event), id=id, facility_name=named)

    ids = _facility_ids(facility, name.strip(), registry, client)
    found = await events.find(LogFilter(None, before, after, since, limit, until, ids), keep)
    numbered = [numbered_event(*each) for each in found.events]
    if format == "json":
        return Json(EventPage(numbered, found.next, config.mode == "drill"))
    rows = (
        (
            *(e.id, e.at, config.mode, e.kind, e.action, e.facility, e.who, e.about, e.text),
            *(e.facility_name, e.person),
        )
        for e in numbered
    )
    if found.next is None:
        return csv_file("events", _COLUMNS, rows)
    return csv_file(f"events-more-from-{found.next}", _COLUMNS, rows)


def _facility_ids(
    given: str | None, name: str, registry: Registry, client: Principal
) -> set[str] | None:
    """None stands for all. A merged facility's id finds its own events and its successor's."""
    ids = {given, registry.resolve(given)} if given else None
    if not name:
        return ids
    words, known = caseless(name), filter(client.covers, ids or registry.ids())
    ids = {id for id in known if words in caseless(registry.name_of(id)) or words in caseless(id)}
    if len(ids) > _MOST_NAMED:
        raise HTTPException(400, f"over {_MOST_NAMED} facilities have such a name; give more of it")
    return ids
