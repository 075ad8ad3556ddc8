"""A status request as the coordinator watches it. These are its JSON; never rename a field."""

from collections import Counter
from datetime import datetime
from functools import partial
from typing import Literal

from msgspec.structs import asdict, replace

from broker.core.access import Principal
from broker.core.clock import Clock
from broker.core.coordination.answers import stated_capacity
from broker.core.coordination.permissions import Permissions
from broker.core.coordination.status_requests import StatusRequests
from broker.core.facilities.current import Facilities
from broker.core.facilities.registry import Registry
from broker.model import Value
from broker.rules.ambulances import AmbulanceState
from broker.rules.availability import EdState
from broker.rules.restrictions import ED
from broker.rules.status_requests import TRIAGE, StatedCapacity, StatusRequest

AnswerState = Literal["waiting", "acknowledged", "answered", "late"]
_COLOURS = ("red", "yellow", "green")  # These have a total even while nobody has given a count.


class RequestRow(Value, frozen=True, kw_only=True):
    id: str
    name: str
    state: AnswerState
    reported: bool  # Whether it has ever reported.
    missing: tuple[str, ...]  # What it has yet to answer.
    ambulances: AmbulanceState
    ed: EdState
    triage: dict[str, int]
    beds: dict[str, int]
    down: tuple[str, ...]
    sent: dict[str, int]
    acknowledged: datetime | None = None
    answered: datetime | None = None
    answered_by: str = ""


class CapacityTotal(Value, frozen=True):
    count: int | None  # None while no facility is counted, because silence is never 0.
    counted: int
    closed: int  # Facilities that are left out because their ED, or that service, is closed.
    silent: int  # Those that are left out because they have given no count.
    sent: int


class RequestTotals(Value, frozen=True):
    facilities: int
    waiting: int
    acknowledged: int
    answered: int
    late: int
    triage: dict[str, CapacityTotal]
    beds: dict[str, CapacityTotal]


class RequestTable(Value, frozen=True, kw_only=True):
    id: str
    title: str
    ask: tuple[str, ...]
    opened: datetime
    due: datetime
    client: str
    closed: datetime | None = None
    facilities: list[RequestRow]
    totals: RequestTotals
    drill: bool = False
    store_failing: bool = False


class RequestTables:
    def __init__(
        self,
        requests: StatusRequests,
        permissions: Permissions,
        facilities: Facilities,
        registry: Registry,
        clock: Clock,
    ) -> None:
        self._requests, self._permissions, self._clock = requests, permissions, clock
        self._facilities, self._registry = facilities, registry

    def visible(self, client: Principal) -> list[StatusRequest]:
        """The open ones first, and then the newest."""
        requests = reversed(self._requests.by_id.values())
        may_read = partial(self._permissions.may_read_details, client)
        found = [each for each in requests if any(map(may_read, each.facilities))]
        return sorted(found, key=lambda each: (each.closed is None, each.opened), reverse=True)

    def table(self, request: StatusRequest, client: Principal) -> RequestTable:
        """Only the facilities that the client may see, and totals of only those."""
        ids = [id for id in request.facilities if self._permissions.may_read_details(client, id)]
        rows = [self._row(request, id, client) for id in ids]
        fields = asdict(request)
        del fields["is_past_due"], fields["facilities"]
        fields["client"] = client.shown_author(request.client, *ids)
        return RequestTable(**fields, facilities=rows, totals=_totals(request, rows))

    def _row(self, request: StatusRequest, id: str, client: Principal) -> RequestRow:
        progress, now = self._requests.progress(request.id, id), self._clock.now()
        status, capacity = self._facilities.by_id.get(id), progress.at_close or StatedCapacity()
        if status and not request.closed:
            capacity = stated_capacity(
                request, progress, status.aged(now, self._facilities.overdue_after)
            )
        elif capacity.ed in ("closed", "not_ok"):
            capacity = replace(capacity, ambulances="closed")  # Release 0.2 stored only `ed`.
        state: AnswerState = "waiting"
        if progress.answered:
            state = "answered"
        elif request.due < (request.closed or now):
            state = "late"
        elif progress.acknowledged:
            state = "acknowledged"
        return RequestRow(
            id=id,
            name=self._registry.name_of(id),
            state=state,
            reported=status is not None and status.has_reported,
            missing=tuple(item for item in request.ask if item not in progress.stated),
            **asdict(capacity),
            sent=progress.sent,
            acknowledged=progress.acknowledged,
            answered=progress.answered,
            answered_by=client.shown_author(progress.answered_by, id),
        )


def _totals(request: StatusRequest, rows: list[RequestRow]) -> RequestTotals:
    triage, beds = {}, {}
    colours = [code for row in rows for code in row.triage]
    # Patients who were sent stay in sight, even when nobody offers that colour any more.
    colours += [code for row in rows for code in row.sent if code not in request.ask]
    if TRIAGE in request.ask:
        colours = [*_COLOURS, *colours]
    is_closed = [row.ambulances == "closed" for row in rows]
    for code in dict.fromkeys(colours):
        triage[code] = _sum(rows, code, [row.triage.get(code) for row in rows], is_closed)
    for code in request.ask:
        if code not in (TRIAGE, ED):
            is_down = [_has_none_to_give(row, code) for row in rows]
            beds[code] = _sum(rows, code, [row.beds.get(code) for row in rows], is_down)
    states = Counter(row.state for row in rows)
    counts = (states["waiting"], states["acknowledged"], states["answered"], states["late"])
    return RequestTotals(len(rows), *counts, triage, beds)


def _has_none_to_give(row: RequestRow, code: str) -> bool:
    """One that answered by being closed, and so gave no count, is not silent."""
    has_answered_closed = row.ambulances == "closed" and code not in (*row.missing, *row.beds)
    return code in row.down or has_answered_closed


def _sum(
    rows: list[RequestRow], code: str, counts: list[int | None], is_closed: list[bool]
) -> CapacityTotal:
    pairs = zip(counts, is_closed, strict=True)
    known = [max(count, 0) for count, closed in pairs if count is not None and not closed]
    return CapacityTotal(
        count=sum(known) if known else None,
        counted=len(known),
        closed=sum(is_closed),
        silent=len(rows) - len(known) - sum(is_closed),
        sent=sum(row.sent.get(code, 0) for row in rows),
    )
