"""What one commit changes. Every stored change takes the next number from one revision counter."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from datetime import datetime
from typing import Any, NamedTuple, TypeVar

from msgspec import Struct
from msgspec.structs import replace

from broker.model import Facility
from broker.rules.episodes import Episode
from broker.rules.status import CurrentStatus, ReceivedReport
from broker.rules.subscription import Subscription
from broker.rules.tallies import Tally

K = TypeVar("K")
V = TypeVar("V")


class PackedInput(bytes):
    """A long input that the store has compressed ahead of its commit."""


class HistoryRow(NamedTuple):
    facility: Facility
    as_of: datetime
    report_id: int
    partial: bool = False
    was_current: bool = True  # If so, it replaces a row that has the same time and report.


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
    """What one decision has changed in a batch, which several decisions may share.

    Each value is what the batch held under that key before this decision, so it can be undone.
    """

    facilities: dict[str, CurrentStatus | None] = field(default_factory=dict)
    subscriptions: dict[str, Subscription | None] = field(default_factory=dict)
    documents: dict[tuple[str, str], Document | None] = field(default_factory=dict)


@dataclass
class Changes:
    """Everything between two revisions: a batch to commit, or what other nodes committed."""

    revision: int
    facilities: dict[str, CurrentStatus] = field(default_factory=dict)  # In order of revision.
    subscriptions: dict[str, Subscription] = field(default_factory=dict)
    documents: dict[tuple[str, str], Document] = field(default_factory=dict)  # By kind and id.
    is_ours: bool = False  # True for a batch of this node. Only a batch has the fields below.
    reports: list[tuple[ReceivedReport, bytes]] = field(default_factory=list)
    history: list[HistoryRow] = field(default_factory=list)
    episodes: list[Episode] = field(default_factory=list)  # Those that begin or end.
    removed_episodes: list[Episode] = field(default_factory=list)  # A load replaces these.
    tallies: list[Tally] = field(default_factory=list)
    ids_by_kind: dict[str, set[str]] = field(default_factory=dict)  # An index of `documents`.
    # The ids in `facilities` that are new to the broker, keyed by their caseless form.
    new_facilities: dict[str, str] = field(default_factory=dict)
    step: Step = field(default_factory=Step)  # Of the decision that is being made.
    actor: str = ""  # The client or feed that it is made for. The decision sets this itself.

    @property
    def has_content(self) -> bool:
        tables = (self.reports, self.history, self.facilities, self.subscriptions, self.documents)
        return any(tables)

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

    def put_subscription(self, subscription: Subscription) -> None:
        id = subscription.id
        self.step.subscriptions.setdefault(id, self.subscriptions.get(id))
        self.subscriptions[id] = subscription

    def put_document(self, document: Document) -> None:
        key = (document.kind, document.id)
        self.step.documents.setdefault(key, self.documents.get(key))
        self.documents[key] = document
        self.ids_by_kind.setdefault(document.kind, set()).add(document.id)

    @contextmanager
    def staging(self) -> Iterator[None]:
        """For one decision: if the block raises, all that it added is dropped."""
        self.step, self.actor = Step(), ""
        lists: list[list[Any]] = [self.reports, self.history, self.tallies]
        lists += [self.episodes, self.removed_episodes]
        revision, lengths = self.revision, list(map(len, lists))
        try:
            yield
        except Exception:
            self.revision = revision
            for rows, length in zip(lists, lengths, strict=True):
                del rows[length:]
            self._drop_step()
            raise

    def _drop_step(self) -> None:
        _put_back(self.step.subscriptions, self.subscriptions)
        _put_back(self.step.documents, self.documents)
        for kind, id in self.step.documents:
            if (kind, id) not in self.documents:
                self.ids_by_kind[kind].remove(id)
        if self.step.facilities:
            _put_back(self.step.facilities, self.facilities)
            in_order = sorted(self.facilities.values(), key=lambda status: status.revision)
            self.facilities = {status.id: status for status in in_order}
            new = self.new_facilities.items()
            self.new_facilities = {key: id for key, id in new if id in self.facilities}


def _put_back(earlier: dict[K, V | None], held: dict[K, V]) -> None:
    for key, value in earlier.items():
        if value is None:
            del held[key]
        else:
            held[key] = value
