"""Going back to a backup, in such a way that nobody takes its status for the latest."""

import os
import shutil
from contextlib import closing
from datetime import UTC, datetime
from pathlib import Path
from typing import NamedTuple

from msgspec.structs import replace

from broker.config import units
from broker.config.settings import OVERDUE_AFTER
from broker.core.commit.changes import Changes
from broker.errors import ConfigError
from broker.rules import episodes
from broker.rules.beds import BED_DOCUMENTS
from broker.store import open_existing
from broker.store.session import Session
from broker.store.sqlite import store as sqlite


class Restored(NamedTuple):
    facilities: int
    subscriptions: int
    last_report: datetime | None
    set_aside: Path | None = None  # Where the database that was replaced is.


async def mark_restored(db: str, overdue_after: float = OVERDUE_AFTER) -> Restored:
    """Marks every facility, and makes every subscription owed its whole scope."""
    async with open_existing(db) as store:
        if await store.has_running_nodes():
            raise ConfigError(
                f"{store.name} is in use; stop every node first (a killed one counts for 6 s)"
            )
        await store.make_past_episodes(overdue_after)
        stored, now = await store.changes(0), datetime.now(UTC)
        batch = Changes(stored.revision)
        for entry in stored.facilities.values():
            if not entry.marks.retired:
                restored = entry.all_in_doubt("restored", now).decided(entry, now)
                batch.put(replace(restored, changed=now))
                batch.episodes += episodes.of_change(entry, restored, "")
        # A subscription with no saved cursor starts as a new one does, with everything owed.
        await store.writer.run(Session.execute, "DELETE FROM standings")
        # A bed that was free in the backup may have been filled since, and no ADT will say so.
        forget_beds = "DELETE FROM documents WHERE kind = ?"
        await store.writer.run(lambda db: db.execute(forget_beds, [BED_DOCUMENTS]))

        def decide(missed: Changes | None) -> Changes:
            if missed and missed.revision != stored.revision:
                raise ConfigError(f"{store.name} is in use; stop every node first")
            return batch

        await store.commit(stored.revision, decide)
    active = [each for each in stored.subscriptions.values() if not each.ended]
    last_report = max((entry.received for entry in stored.facilities.values()), default=None)
    return Restored(len(batch.facilities), len(active), last_report)


async def restore(backup: Path, db: str, overdue_after: float) -> Restored:
    """Puts a marked copy of `backup` in the place of a SQLite database, which is kept beside it."""
    target = units.path(db).resolve()
    if backup.resolve() == target:
        raise ConfigError(f"{backup} is the database itself; to mark it, leave FILE out")
    partial = target.with_name(f"{target.name}.{os.getpid()}.restoring")
    with closing(sqlite.lock(target, db)):
        try:
            sqlite.backup(backup, partial, "restore")
            restored = await mark_restored(str(partial), overdue_after)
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
    for ending in ("", "-wal", "-shm"):
        if Path(f"{target}{ending}").exists():
            Path(f"{target}{ending}").rename(f"{aside}{ending}")
    new.rename(target)
    return aside if existed else None
