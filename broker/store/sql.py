"""What the SQLite and PostgreSQL stores have in common."""

from abc import abstractmethod
from collections.abc import Collection, Sequence
from datetime import datetime

from broker import logs
from broker.core.commit.changes import Changes
from broker.core.commit.store import EpisodeFilter, LogFilter, MessageFilter, Store
from broker.errors import ConfigError, Unavailable
from broker.rules.ambulances import AmbulanceState
from broker.rules.episodes import Episode
from broker.rules.messages import FanOut, RecordedMessage
from broker.rules.periods import Period
from broker.rules.status import HistoryEntry
from broker.rules.subscription import SavedDelivery
from broker.rules.summary import Sums
from broker.store import (
    episode_rows,
    history_rows,
    message_rows,
    queries,
    report_rows,
    summary_rows,
)
from broker.store.session import Session

NEWER = "was written by a newer version of have-broker; upgrade to open it"
UPGRADING = "upgrading the database"


class SqlStore(Store):
    """A subclass adds these abstract methods, and the rest of `Store`."""

    mode: str
    writer: Session  # Commits.
    lazy_writer: Session  # Whatever may be lost in a crash.
    reader: Session
    slow_reader: Session  # For what may read years of episodes.
    _went_back = False
    _is_record_failing = False

    @abstractmethod
    async def migrate(self) -> None: ...

    @abstractmethod
    async def has_running_nodes(self) -> bool:
        """Whether a broker other than this process is using the database."""

    @abstractmethod
    async def erase_free_space(self) -> None:
        """Rewrites the files, so that they hold nothing of deleted or changed messages."""

    async def open(self, mode: str | None) -> None:
        try:
            await self.migrate()
            self.mode = await self.writer.run(queries.mode, mode or "live")
            if mode not in (None, self.mode):
                # Or drill data would reach live dispatchers after a change of one setting.
                raise ConfigError(
                    f"{self.name} holds {self.mode} data; use another for {mode} mode"
                )
        except BaseException as error:
            await self.close()
            if isinstance(error, Unavailable):
                cause = str(error).partition(": ")[2]
                raise ConfigError(f"cannot open {self.name}: {cause}") from None
            raise

    def pack(self, data: bytes) -> bytes:
        return report_rows.packed_ahead(data)

    async def changes(self, since: int) -> Changes:
        return self._checked(await self.writer.run(queries.snapshot, since), since)

    async def deliveries(self) -> list[SavedDelivery]:
        return await self.reader.run(queries.deliveries)

    async def save_deliveries(self, deliveries: Sequence[SavedDelivery]) -> None:
        await self.lazy_writer.run(queries.save_deliveries, deliveries)

    async def history(
        self, facility_id: str, since: datetime | None, limit: int
    ) -> list[HistoryEntry]:
        return await self.reader.run(history_rows.newest, facility_id, since, limit)

    async def history_at(
        self, facility_id: str, times: Sequence[datetime]
    ) -> list[HistoryEntry | None]:
        return await self.reader.run(history_rows.at, facility_id, times)

    async def episodes(self, wanted: EpisodeFilter) -> list[Episode]:
        reader = self.slow_reader if wanted.is_slow else self.reader
        return await reader.run(episode_rows.find, wanted)

    async def sums(self, ids: Sequence[str], period: Period, first_day: datetime) -> Sums:
        return await self.slow_reader.run(summary_rows.add_up, ids, period, first_day)

    async def states_at(
        self, facility_id: str, times: Sequence[datetime]
    ) -> list[AmbulanceState | None]:
        return await self.reader.run(episode_rows.states_at, facility_id, times)

    async def make_past_episodes(self, overdue_after: float) -> None:
        await self.writer.run(episode_rows.make_from_past, overdue_after)

    async def logged(self, kind: str, wanted: LogFilter) -> list[tuple[int, str]]:
        return await self.reader.run(queries.logged, kind, wanted)

    async def save_records(self, records: Sequence[RecordedMessage | FanOut]) -> None:
        try:
            await self.lazy_writer.run(message_rows.save, records)
        except Unavailable as error:
            # Status is still current while reports are stored, so this alone fails no check.
            if not self._is_record_failing:
                logs.warning("store.record_failing", reason=str(error))
            self._is_record_failing = True
            raise
        self._is_record_failing = False

    async def records(self, wanted: MessageFilter) -> list[tuple[int, RecordedMessage]]:
        return await self.reader.run(message_rows.find, wanted)

    async def latest_records(self, clients: Collection[str]) -> list[tuple[int, RecordedMessage]]:
        return await self.reader.run(message_rows.latest, clients)

    async def prune(
        self, before: datetime, messages: int, message_bytes: int, episodes_before: float = 0
    ) -> None:
        try:
            await self._prune(before, messages, message_bytes, episodes_before)
        except Unavailable as error:
            logs.error("store.prune_failed", reason=str(error))  # Unnoticed, it fills the disk.
            raise

    async def _prune(
        self, before: datetime, messages: int, message_bytes: int, episodes_before: float
    ) -> None:
        bounds = (before.timestamp(), messages, message_bytes)
        last = [await self.reader.run(message_rows.last_surplus, r, *bounds) for r in (0, 1)]
        await self.lazy_writer.run(message_rows.keep_newest, last[0], *bounds)
        for step in queries.prune_steps(before.timestamp(), episodes_before, last):
            while await self.lazy_writer.run(queries.delete_some, *step):
                pass

    def _checked(self, changes: Changes, since: int) -> Changes:
        # This is never reset, because once other nodes have written past our revision, we could no
        # longer see that anything was lost.
        self._went_back |= changes.revision < since
        if self._went_back:
            raise Unavailable("the database has gone back in time; restart this node")
        return changes
