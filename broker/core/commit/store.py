"""What the core asks of a store. Every method raises Unavailable when the store fails."""

from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass
from datetime import datetime
from typing import Protocol

from broker.core.commit.changes import Changes
from broker.errors import Unavailable
from broker.rules.ambulances import AmbulanceState
from broker.rules.episodes import Episode
from broker.rules.messages import FanOut, RecordedMessage
from broker.rules.periods import Period
from broker.rules.status import HistoryEntry
from broker.rules.subscription import SavedDelivery
from broker.rules.summary import Sums

STORE_FAILING = "the store is failing: "  # The message of each such failure starts with this.


def cause_of(failure: str) -> str:
    """For a message that says in its own words what has failed."""
    return failure.removeprefix(STORE_FAILING)


class Unstorable(Unavailable):
    """The database rejects a value itself, so trying the same write again would prove nothing."""


@dataclass(frozen=True)
class MessageFilter:
    id: int | None = None  # With it, the bytes are loaded too.
    before: int | None = None
    direction: str | None = None
    outcome: str | None = None
    client: str | None = None
    subscription: str | None = None
    control_id: str | None = None
    limit: int = 100
    clients: Collection[str] | None = None  # Any one of these.


@dataclass(frozen=True)
class LogFilter:
    subject: str | None = None
    before: int | None = None  # A number. The newest come first, unless `after` is given.
    after: int | None = None  # A number. With it, the oldest come first.
    since: datetime | None = None
    limit: int = 100
    until: datetime | None = None
    subjects: Collection[str] | None = None  # Any one of these.


@dataclass(frozen=True)
class EpisodeFilter:
    facilities: Sequence[str]
    states: Sequence[str]
    since: datetime | None = None
    until: datetime | None = None
    limit: int = 1000
    is_slow: bool = False  # It may find so many that other reads must not wait behind it.


class Store(Protocol):
    name: str  # For messages, so without any password.
    shared: bool  # Whether other nodes write to it too.

    async def changes(self, since: int) -> Changes:
        """Everything but logs that has a later revision, from one snapshot."""

    async def commit(self, since: int, decide: Callable[[Changes | None], Changes]) -> None:
        """Takes the one write lock, calls `decide`, and syncs what it returns to disk.

        `decide` is given whatever was committed after `since`. As the lock is held until the
        commit, revisions become visible in order and no reader can skip one.
        """

    def pack(self, data: bytes) -> bytes:
        """Makes an input ready for `Changes.reports`, compressing a long one. It is thread-safe."""

    async def trial_write(self, batch: Changes) -> None:
        """Writes `batch` to the disk as a commit would, and then takes it back."""

    async def watch(self, wake: Callable[[], None]) -> None:
        """Calls `wake` when another node may have committed, until cancelled."""

    async def lease(self, names: Collection[str], seconds: float) -> set[str]:
        """Takes or renews these leases, gives up our others, and returns those that we hold."""

    async def deliveries(self) -> list[SavedDelivery]: ...

    async def save_deliveries(self, deliveries: Sequence[SavedDelivery]) -> None: ...

    async def history(
        self, facility_id: str, since: datetime | None, limit: int
    ) -> list[HistoryEntry]:
        """Newest first."""

    async def history_at(
        self, facility_id: str, times: Sequence[datetime]
    ) -> list[HistoryEntry | None]:
        """How the facility stood at each of the times, which are in rising order."""

    async def episodes(self, wanted: EpisodeFilter) -> list[Episode]:
        """Those that lie at least partly in the period, newest first."""

    async def states_at(
        self, facility_id: str, times: Sequence[datetime]
    ) -> list[AmbulanceState | None]:
        """The state for ambulances at each of the times, or None where no episode records it."""

    async def sums(self, ids: Sequence[str], period: Period, first_day: datetime) -> Sums:
        """Adds up these facilities' episodes and tallies, and keeps no other read waiting."""

    async def make_past_episodes(self, overdue_after: float) -> None:
        """Finishes the upgrade from a format that kept no episodes. It needs that setting."""

    async def logged(self, kind: str, wanted: LogFilter) -> list[tuple[int, str]]:
        """The number and JSON of each entry of a log."""

    async def save_records(self, records: Sequence[RecordedMessage | FanOut]) -> None: ...

    async def records(self, wanted: MessageFilter) -> list[tuple[int, RecordedMessage]]:
        """Each with its id, newest first."""

    async def latest_records(self, clients: Collection[str]) -> list[tuple[int, RecordedMessage]]:
        """Of what each client sent, the newest that was refused and the newest that was not."""

    async def prune(
        self, before: datetime, messages: int, message_bytes: int, episodes_before: float = 0
    ) -> None:
        """Drops old history and records, but never a latest report or a live subscription."""

    async def close(self) -> None: ...
