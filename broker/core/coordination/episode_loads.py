"""Loads a region's earlier episodes, all or none. No status and no running episode is touched.

What must change is worked out beside the loop, so the commit only writes. Nothing but a load
changes an episode that has ended, so that work holds for as long as no other load is committed.
"""

import asyncio
from collections.abc import Mapping, Sequence
from datetime import datetime, timedelta
from functools import partial

from msgspec.structs import replace

from broker.core.access import Access, Principal
from broker.core.clock import Clock
from broker.core.commit.changes import Changes
from broker.core.commit.committer import Committer
from broker.core.commit.documents import Documents
from broker.core.commit.store import EpisodeFilter, Store
from broker.core.coordination.differences import Difference
from broker.core.coordination.events import Events
from broker.core.coordination.permissions import Permissions
from broker.core.facilities.current import Facilities
from broker.errors import ApplicationError, Forbidden, TooLarge, listed
from broker.model import Value
from broker.rules.earlier_episodes import LAST_LOAD, STATES, EpisodeRow, Rewrite, rewrites_for
from broker.rules.episodes import Episode

MAX_STORED = 200_000  # The stored episodes that one load may have to be compared with.
_ROWS_NAMED = 20
_ROWS_AT_ONCE = 500  # After so many, the loop gets a turn.


class LoadOutcome(Value, frozen=True):
    """It is served as JSON."""

    rows: int
    changed: list[str]  # The facilities whose episodes are not as they were.
    warnings: list[str]
    drill: bool = False


class EpisodeLoads:
    def __init__(
        self,
        kept_for: float,
        documents: Documents,
        store: Store,
        access: Access,
        permissions: Permissions,
        facilities: Facilities,
        events: Events,
        committer: Committer,
        clock: Clock,
    ) -> None:
        self._latest = documents.collection(LAST_LOAD[0], int)
        self._kept_for, self._store, self._access = kept_for, store, access
        self._permissions, self._facilities, self._events = permissions, facilities, events
        self._committer, self._clock = committer, clock

    async def load(self, rows: Sequence[EpisodeRow], admin: Principal) -> LoadOutcome:
        """Raises Refusal, which names the row."""
        while True:
            await self._committer.refresh()
            latest = self._latest.by_id.get(LAST_LOAD[1])
            loaded, warnings = await self._by_facility(rows, admin)
            rewrites = await asyncio.to_thread(rewrites_for, await self._stored(loaded), loaded)
            commit = partial(self._commit, rewrites, latest, admin)
            if await self._committer.submit(commit):
                return LoadOutcome(len(rows), sorted(rewrites), warnings)

    async def _by_facility(
        self, rows: Sequence[EpisodeRow], admin: Principal
    ) -> tuple[dict[str, list[Episode]], list[str]]:
        """What can be loaded of the rows, under our own ids; and what is left out, and why."""
        now = self._clock.this_second()
        kept_since = now - timedelta(seconds=min(self._kept_for, now.timestamp()))
        ids: dict[str, str] = {}
        loaded: dict[str, list[Episode]] = {}
        left_out: dict[str, list[int]] = {}
        for count, (number, episode) in enumerate(rows, 1):
            assert episode.until
            if episode.facility not in ids:
                ids[episode.facility] = self._id(number, episode.facility, admin)
            id, until = ids[episode.facility], episode.until
            if until > now:
                raise ApplicationError(f"row {number}: until is in the future; nothing was loaded")
            why = ""
            if until == episode.since:
                why = "left out, as they last no time"
            elif until < kept_since:
                why = "left out, as they are older than retention.episodes"
            elif (running := self._running_since(id)) and running < until:
                why = "left out from where the facility's present state began"
                until = running
            if why:
                left_out.setdefault(why, []).append(number)
            if episode.since < until and until >= kept_since:
                own = replace(episode, facility=id, until=until, who=admin.name)
                loaded.setdefault(id, []).append(own)
            if count % _ROWS_AT_ONCE == 0:
                await asyncio.sleep(0)
        return loaded, [f"{why}: {_named(numbers)}" for why, numbers in left_out.items()]

    def _id(self, number: int, given: str, admin: Principal) -> str:
        try:
            return self._permissions.facility_id(Changes(0), given, admin)
        except Forbidden as refusal:
            raise Forbidden(f"row {number}: {refusal}; nothing was loaded") from None
        except ApplicationError as refusal:
            raise ApplicationError(f"row {number}: {refusal}; nothing was loaded") from None

    def _running_since(self, id: str) -> datetime | None:
        status = self._facilities.by_id.get(id)
        if status and status.running_answer:
            return status.running_answer.since
        return None

    async def _stored(self, loaded: Mapping[str, list[Episode]]) -> list[Episode]:
        """Those that the loaded ones may overlap or touch."""
        episodes = [each for own in loaded.values() for each in own]
        if not episodes:
            return []
        margin = timedelta(seconds=1)
        since = min(each.since for each in episodes) - margin
        until = max(each.until or each.since for each in episodes) + margin
        wanted = EpisodeFilter(list(loaded), STATES, since, until, MAX_STORED + 1, is_slow=True)
        stored = await self._store.episodes(wanted)
        if len(stored) > MAX_STORED:
            problem = f"these facilities have over {MAX_STORED} episodes in the table's period"
            raise TooLarge(f"{problem}; load fewer facilities or months at once")
        return stored

    def _commit(
        self, rewrites: Mapping[str, Rewrite], latest: int | None, admin: Principal, batch: Changes
    ) -> bool:
        """False if another load came first, so that the rewrites must be worked out again."""
        admin = self._access.still_allows(admin, "admin")
        batch.actor = admin.name
        if self._latest.get(batch, LAST_LOAD[1]) != latest:
            return False
        for id, (removed, added) in rewrites.items():
            if not admin.covers(id):
                raise Forbidden(f"the facilities of {admin.name} have just changed; send again")
            batch.removed_episodes += removed
            batch.episodes += added
            rows = added or removed
            since, until = rows[0].since, rows[-1].until or rows[-1].since
            text = f"Earlier episodes were loaded, from {since.isoformat()} to {until.isoformat()}"
            self._events.add(batch, id, Difference("episodes", "loaded", text))
        if rewrites:
            self._latest.put(batch, LAST_LOAD[1], batch.revision)
        return True


def _named(numbers: Sequence[int]) -> str:
    return f"row {listed([str(each) for each in numbers], _ROWS_NAMED)}"
