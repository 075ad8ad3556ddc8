"""What the broker stores. Every stored change takes the next number from one revision counter."""

import hashlib
from collections.abc import Iterable
from dataclasses import dataclass, field
from datetime import datetime
from typing import Literal

from msgspec import Struct
from msgspec import field as stored_as
from msgspec.structs import replace

from broker.formats.hl7v2.z08.rows import facility_rows
from broker.model import Facility, Report, Value
from broker.model.marks import NO_MARKS, Marks
from broker.model.query import Header, Query
from broker.model.scope import FilterValues, Scope


class ReceivedReport(Struct, eq=False, gc=False):
    """One report that was received, without its facilities."""

    header: Report
    received: datetime
    sender: str  # A client's or feed's name; "" for anyone on an open broker.
    id: int = 0


class FormerFilterValues(Value, frozen=True):
    """Traits that a facility had until a revision. None stands for any."""

    until: int
    filter_values: FilterValues | None = stored_as(name="traits", default=None)


class CurrentStatus(Struct, gc=False):
    """A facility's latest status. Never changed once it is committed."""

    reported: Facility
    source: ReceivedReport
    as_of: datetime  # Its lastUpdate; or arrival, when that is missing or in the future.
    filter_values: FilterValues
    overdue: bool = False
    owner: str = ""
    former: tuple[FormerFilterValues, ...] = ()
    marks: Marks = NO_MARKS
    # By feed: a digest of the undated status that it last fetched, to know it when it comes again.
    fetched: dict[str, str] | None = None
    revision: int = 0
    rows: bytes = b""  # Its RDF and RDT segments in UTF-8: rendered once, shared by all pushes.
    is_ascii: bool = True

    @property
    def id(self) -> str:
        return self.reported.id

    @property
    def facility(self) -> Facility:
        """The facility as we pass it on: with the time that it counts from, and its period."""
        period = self.reported.period or self.source.header.period
        return replace(self.reported, last_update=self.as_of, period=period)

    def is_overdue(self, before: datetime) -> bool:
        """One that has left the scope of our subscription upstream will get no more updates."""
        return self.as_of < before or self.marks.left_scope

    def leaving_rows(self) -> bytes:
        """Its rows for a subscriber whose scope it has left."""
        return replace(self, marks=replace(self.marks, left_scope=True)).rendered().rows

    def rendered(self) -> "CurrentStatus":
        rows = facility_rows(self.facility, self.source.header, self.marks, overdue=self.overdue)
        return replace(self, rows=rows.encode(), is_ascii=rows.isascii())


def by_source(entries: Iterable[CurrentStatus]) -> list[tuple[Report, list[str]]]:
    """Each report that these came in, with the ids that came in it."""
    groups: dict[int, tuple[Report, list[str]]] = {}
    for entry in entries:
        groups.setdefault(entry.source.id, (entry.source.header, []))[1].append(entry.id)
    return list(groups.values())


class Subscription(Value, frozen=True):
    """Stored as JSON."""

    id: str
    client: str
    query: Query
    scope: Scope  # Without the client's bounds, which follow the configuration.
    created: datetime
    revision: int
    ended: datetime | None = None  # Kept for a while, so that a repeated cancel is known.


def subscription_id(client: str, header: Header, tag: str) -> str:
    key = repr((client, header.application, header.facility, tag)).encode("unicode_escape")
    return hashlib.sha256(key).hexdigest()[:20]


ConnectionState = Literal["attached", "detached", "unreachable", "deferred", "suspended"]


class SavedDelivery(Value, frozen=True):
    """How delivery stands. Saved lazily, as JSON: losing it repeats a push and loses nothing."""

    id: str
    revision: int  # The subscription's, since a repeated QSB starts afresh.
    state: ConnectionState
    seen: float  # When it last had somewhere to deliver. Times here are Unix times.
    cursor: int  # Everything up to this revision was delivered.
    full: bool = False
    owed_since: float | None = None
    last_delivery: float | None = None
    last_error: str = ""
    last_error_at: float | None = None
    bounds: tuple[str, ...] | None = None  # The client's `facilities` at the time.


@dataclass
class Changes:
    """Everything between two revisions: a batch to commit, or what other nodes committed."""

    revision: int
    entries: dict[str, CurrentStatus] = field(default_factory=dict)  # In order of revision.
    subscriptions: dict[str, Subscription] = field(default_factory=dict)
    is_ours: bool = False  # A batch, as opposed to what was read. The rest is only in batches.
    reports: list[tuple[ReceivedReport, bytes]] = field(default_factory=list)
    history: list[CurrentStatus] = field(default_factory=list)

    def next_revision(self) -> int:
        self.revision += 1
        return self.revision

    def extend(self, later: "Changes") -> None:
        for id in later.entries:
            self.entries.pop(id, None)
        self.entries |= later.entries
        self.subscriptions |= later.subscriptions
        self.revision = later.revision

    def put(self, entry: CurrentStatus) -> None:
        self.entries.pop(entry.id, None)
        self.entries[entry.id] = replace(entry, revision=self.next_revision())


class HistoryEntry(Value, frozen=True):
    """One report of one facility, from its history."""

    as_of: datetime
    received: datetime
    facility: Facility


Outcome = Literal["accepted", "refused", "ignored", "sent"]


class RecordedMessage(Struct, gc=False):
    """A message in or out. Its bytes are `head + body`; pushes share their `body`."""

    at: float
    direction: Literal["in", "out"]
    peer: str
    client: str
    type: str
    control_id: str
    outcome: Outcome
    reason: str
    subscription: str
    size: int  # Of the whole message, which may be more than was kept.
    head: bytes = b""
    body: bytes = b""
