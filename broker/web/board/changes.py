"""Recent changes, for whoever may read the facilities: the audit trail without who did what."""

from datetime import datetime, timedelta
from typing import Annotated

from fastapi import Query

from broker.core.clock import Clock
from broker.core.commit.store import LogFilter
from broker.core.coordination.events import Events
from broker.core.coordination.restrictions import Restrictions
from broker.core.facilities.search import Listing
from broker.model import Value
from broker.rules.events import Event
from broker.web.api.searching import SearchParameters, SearchRunner
from broker.web.openapi import describe
from broker.web.routing import Given, Json, strict_router

router = strict_router("/board", include_in_schema=False)
# Each of these can also be seen in a facility's status. Requests and the registry cannot.
# Bed counts are left out, as they change so often that they would push out a closure.
_STATES = {"ed", "facility", "service", "restriction", "overdue", "stale", "refused"}
_MAX_CHANGES = 30
_RECENT = timedelta(hours=24)


class RecentChange(Value, frozen=True):
    id: int
    at: datetime
    kind: str
    action: str
    facility: str
    name: str
    text: str
    what: str = ""  # These two are set for a restriction, whose `text` is then its reason.
    level: str = ""


class RecentChanges(Value, frozen=True):
    changes: list[RecentChange]
    latest: int


@router.get("/changes", openapi_extra=describe(RecentChanges))
async def get_changes(
    searches: Given[SearchRunner],
    events: Given[Events],
    restrictions: Given[Restrictions],
    clock: Given[Clock],
    search: SearchParameters,
    known: Annotated[int | None, Query(ge=0, lt=2**63)] = None,
) -> Json:
    """Newest first. With `known`, the `latest` of an earlier answer, only the rest are read."""

    def names_of(listings: list[Listing]) -> dict[str, str]:
        return {each.status.id: each.name for each in filter(search.matches, listings)}

    def keep(event: Event) -> bool:
        return event.kind in _STATES and event.facility in names

    # The newest id is read first, so that no event can fall between two answers.
    newest = await events.find(LogFilter(None, None, None, None, 1), lambda _: True)
    latest = max((id for id, _ in newest.events), default=0)
    if known == latest:
        return Json(RecentChanges([], latest))
    names = await searches.run(("names", search), names_of)
    only = next(iter(names)) if len(names) == 1 else None  # The store can look one facility up.
    since = clock.now() - _RECENT
    found = await events.find(LogFilter(only, None, known, since, _MAX_CHANGES), keep)
    if known is not None and found.next is not None:
        # These are the oldest of too many, and the newest matter more.
        found = await events.find(LogFilter(only, None, None, since, _MAX_CHANGES), keep)
    changes = [
        _recent_change(id, event, names[event.facility], restrictions) for id, event in found.events
    ]
    changes.sort(key=lambda change: change.id, reverse=True)
    return Json(RecentChanges(changes, latest))


def _recent_change(id: int, event: Event, name: str, restrictions: Restrictions) -> RecentChange:
    common = (id, event.at, event.kind, event.action, event.facility, name)
    if event.kind != "restriction":
        return RecentChange(*common, event.text)
    # The trail's own text names the person who authorised it.
    if restriction := restrictions.by_id.get(event.about):
        return RecentChange(*common, restriction.reason, restriction.what, restriction.level)
    return RecentChange(*common, "")
