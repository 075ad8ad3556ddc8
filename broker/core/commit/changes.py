"""What one commit changes. Every stored change takes the next number from one revision counter."""

from dataclasses import dataclass, field
from datetime import datetime
from typing import NamedTuple

from msgspec import Struct
from msgspec.structs import replace

from broker.model import Facility
from broker.model.status import CurrentStatus, ReceivedReport
from broker.model.subscription import Subscription


class PackedInput(bytes):
    """A long input that the store has compressed ahead of its commit."""


class HistoryRow(NamedTuple):
    facility: Facility
    as_of: datetime
    report_id: int
    partial: bool = False


class Document(Struct, gc=False):
    """One stored thing of a registered kind. `documents.py` makes and reads these."""

    kind: str
    id: str
    revision: int
    body: str  # JSON. It is empty for a thing that was deleted.
    subject: str = ""  # What a log can be searched by, such as a facility's id.
    finished: float | None = None  # The Unix time from which retention counts, if it has begun.
    is_logged: bool = False  # A log's entries are read on demand, and no node holds them.


@dataclass
class Step:
    """What one decision has put into a batch, which several decisions may share."""

    # Each facility, with the status that earlier decisions of the batch had given it, if any.
    facilities: dict[str, CurrentStatus | None] = field(default_factory=dict)
    documents: dict[tuple[str, str], Document] = field(default_factory=dict)  # Without logs.


@dataclass
class Changes:
    """Everything between two revisions: a batch to commit, or what other nodes committed."""

    revision: int
    facilities: dict[str, CurrentStatus] = field(default_factory=dict)  # In order of revision.
    subscriptions: dict[str, Subscription] = field(default_factory=dict)
    documents: dict[tuple[str, str], Document] = field(default_factory=dict)  # By kind and id.
    is_ours: bool = False  # A batch, as opposed to what was read. The rest is only in batches.
    reports: list[tuple[ReceivedReport, bytes]] = field(default_factory=list)
    history: list[HistoryRow] = field(default_factory=list)
    collected: dict[str, dict[str, Document]] = field(default_factory=dict)  # No logs; by kind.
    new_facilities: int = 0  # How many of `facilities` the broker has never held.
    step: Step = field(default_factory=Step)  # Of the decision that is being made.
    actor: str = ""  # The client or feed that it is made for. The decision sets this itself.

    @property
    def has_content(self) -> bool:
        return bool(self.reports or self.facilities or self.subscriptions or self.documents)

    def next_revision(self) -> int:
        self.revision += 1
        return self.revision

    def extend(self, later: "Changes") -> None:
        for id in later.facilities:
            self.facilities.pop(id, None)
        self.facilities |= later.facilities
        self.subscriptions |= later.subscriptions
        self.documents |= later.documents
        self.revision = later.revision

    def put(self, status: CurrentStatus) -> None:
        self.step.facilities.setdefault(status.id, self.facilities.pop(status.id, None))
        self.facilities[status.id] = replace(status, revision=self.next_revision())
