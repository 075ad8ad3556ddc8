"""Going back to a backup, in such a way that nobody takes its status for the latest."""

import os
import shutil
from contextlib import closing
from datetime import UTC, datetime
from pathlib import Path
from typing import NamedTuple, get_args

from msgspec import MsgspecError

from broker.config import units
from broker.config.settings import OVERDUE_AFTER
from broker.core.commit.changes import Changes
from broker.core.commit.store import EpisodeFilter, cause_of
from broker.errors import ConfigError, Unavailable
from broker.rules.ambulances import AmbulanceState
from broker.rules.beds import BED_DOCUMENTS
from broker.rules.earlier_episodes import LAST_LOAD
from broker.store import (
    episode_rows,
    open_existing,
    queries,
    reading_only,
    summary_rows,
)
from broker.store.carry_over import Replaced, Restoration, last_known
from broker.store.session import Session
from broker.store.sqlite import store as sqlite

_TALLIES_GROW_FOR = 30 * 86400  # Seconds. An answer is dated by its request, which may be old.


class Restored(NamedTuple):
    facilities: int
    subscriptions: int
    last_report: datetime | None
    # In words, by heading: what was carried over and undone, or else what to check.
    notes: dict[str, list[str]]
    set_aside: Path | None = None  # Where the database that was replaced is.


async def mark_restored(
    db: str, overdue_after: float = OVERDUE_AFTER, replaced_db: str | None = None
) -> Restored:
    """Marks every facility, and makes every subscription owed its whole scope."""
    async with open_existing(db) as store:
        if await store.has_running_nodes():
            raise ConfigError(
                f"{store.name} is in use; stop every node first (a killed one counts for 6 s)"
            )
        await store.make_past_episodes(overdue_after)
        stored, replaced, problem = await store.changes(0), None, "none was given"
        if replaced_db:
            try:
                replaced = await _read_replaced(replaced_db, store.mode, stored)
            except (Unavailable, ConfigError, MsgspecError, LookupError) as error:
                problem = cause_of(str(error))
        restoration = Restoration(stored, replaced, datetime.now(UTC))
        # A subscription with no saved cursor starts as a new one does, with everything owed.
        await store.writer.run(Session.execute, "DELETE FROM standings")
        # A bed that was free in the backup may have been filled since, and no ADT will say so.
        forget_beds = "DELETE FROM documents WHERE kind = ?"
        await store.writer.run(lambda db: db.execute(forget_beds, [BED_DOCUMENTS]))

        def decide(missed: Changes | None) -> Changes:
            if missed and missed.revision != stored.revision:
                raise ConfigError(f"{store.name} is in use; stop every node first")
            return restoration.batch

        await store.commit(stored.revision, decide)
        if replaced:
            await store.writer.run(summary_rows.carry_over, replaced.tallies)
            await store.writer.run(episode_rows.join, replaced.reloaded or {})
    if replaced:
        notes = {"carried over": restoration.carried_over(), "undone": restoration.undone()}
    else:
        heading = f"nothing was carried over from the replaced database ({problem}), so check"
        notes = {heading: restoration.to_check()}
    return Restored(
        sum(not each.marks.retired for each in restoration.batch.facilities.values()),
        sum(not each.ended for each in stored.subscriptions.values()),
        max((entry.received for entry in stored.facilities.values()), default=None),
        {heading: list(lines) for heading, lines in notes.items()},
    )


async def _read_replaced(db: str, mode: str, backup: Changes) -> Replaced:
    """It is neither migrated nor written to, as it may be damaged and is all that is left."""

    def read(session: Session) -> Replaced:
        if session.execute("SELECT mode FROM broker") != [(mode,)]:
            raise ConfigError(f"it holds no {mode} data")
        contents = queries.snapshot(session, 0)
        if episode_rows.without_episodes(session):
            return Replaced(contents, [])
        since, reloaded = last_known(backup), None
        if contents.documents.get(LAST_LOAD) != backup.documents.get(LAST_LOAD):
            reloaded = episode_rows.ended_by_facility(session)
        tallies = summary_rows.read(session, since.timestamp() - _TALLIES_GROW_FOR if since else 0)
        wanted = EpisodeFilter(
            list(contents.facilities), get_args(AmbulanceState), since, None, 2**31
        )
        return Replaced(contents, episode_rows.find(session, wanted), tallies, reloaded)

    async with reading_only(db) as session:
        return await session.run(read)


async def restore(backup: Path, db: str, overdue_after: float, replaced_db: str) -> Restored:
    """Puts a marked copy of `backup` in the place of a SQLite database, which is kept beside it."""
    target = units.path(db).resolve()
    if backup.resolve() == target:
        raise ConfigError(f"{backup} is the database itself; to mark it, leave FILE out")
    partial = target.with_name(f"{target.name}.{os.getpid()}{sqlite.RESTORING}")
    with closing(sqlite.lock(target, db)):
        try:
            sqlite.backup(backup, partial, "restore")
            restored = await mark_restored(str(partial), overdue_after, replaced_db)
            if Path(f"{partial}-wal").exists():  # So the marks have not reached the file.
                raise ConfigError(f"cannot restore {backup} to {db}: the disk may be full")
            return restored._replace(set_aside=_swap(partial, target))
        except OSError as error:
            raise ConfigError(f"cannot restore {backup} to {db}: {error}") from None
        finally:
            for ending in ("", "-wal", "-shm", ".lock"):
                Path(f"{partial}{ending}").unlink(missing_ok=True)


def _swap(new: Path, target: Path) -> Path | None:
    aside = Path(f"{target}.replaced-{datetime.now(UTC):%Y%m%dT%H%M%S.%fZ}")
    existed = target.exists()
    if existed:
        # A restore as root must leave a file that the broker's own user can write.
        shutil.copymode(target, new)
    if hasattr(os, "geteuid") and os.geteuid() == 0:
        owner = (target if existed else target.parent).stat()
        for file in (new, Path(f"{target}.lock")):
            os.chown(file, owner.st_uid, owner.st_gid)
    if existed:
        target.rename(aside)
    log = Path(f"{target}-wal")
    if log.exists() and log.stat().st_size:  # It holds the last commits of a killed broker.
        log.rename(f"{aside}-wal")
    for ending in ("-wal", "-shm"):
        Path(f"{target}{ending}").unlink(missing_ok=True)
    new.rename(target)
    return aside if existed else None
