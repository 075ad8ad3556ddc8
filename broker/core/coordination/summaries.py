"""Makes the summary of a period. The store adds it up, and the rest is done beside the loop."""

import asyncio
from collections.abc import Iterator, Mapping, Sequence
from datetime import datetime, timedelta, tzinfo

from broker.config.settings import Config
from broker.core.access import Principal
from broker.core.clock import Clock
from broker.core.commit.changes import Changes
from broker.core.commit.store import Store
from broker.core.coordination.holds import Holds
from broker.core.coordination.permissions import Permissions
from broker.core.facilities.current import Facilities
from broker.core.facilities.registry import Registry
from broker.errors import ApplicationError, quoted
from broker.rules import summary, tallies
from broker.rules.holds import Hold
from broker.rules.periods import Period, local_time
from broker.rules.summary import FacilitySummary, HoldSummary, Summary, Sums
from broker.rules.tallies import Tally

_IDS_AT_ONCE = 500  # After so many, the loop gets a turn.
_DRILL = "DRILL: this is exercise data."
_PERCENT = (
    "Percentages are of the whole period. Unrecorded time is time that the records do not cover: "
    "the hospital may have been open or closed."
)
_NOT_APOT = (
    "Offload minutes are the mean and the longest of what each hospital reported, on the days "
    "that the period touches. They are not California's APOT, which needs each ambulance's times."
)


class Summaries:
    def __init__(
        self,
        config: Config,
        store: Store,
        permissions: Permissions,
        facilities: Facilities,
        registry: Registry,
        holds: Holds,
        clock: Clock,
    ) -> None:
        self._config, self._store, self._permissions = config, store, permissions
        self._facilities, self._registry, self._holds = facilities, registry, holds
        self._zone, self._clock = config.timezone, clock

    def record_offloads(self, batch: Changes) -> None:
        for before, after in self._facilities.in_step(batch):
            if (minutes := tallies.new_offload_minutes(before, after)) is not None:
                today = tallies.start_of_day(self._clock.now(), self._zone)
                batch.tallies.append(Tally(after.id, "offload", today, minutes))

    async def of(self, period: Period, region: str, client: Principal) -> Summary:
        """Only the facilities that the client may see."""
        names, retired = await self._visible(region, client)
        if region and not names:
            raise ApplicationError(f"region: no facility is in {quoted(region)}")
        passed = Period(period.since, min(period.until, self._clock.now()))
        first_day = tallies.start_of_day(period.since, self._zone)
        sums = await self._store.sums(sorted(names), passed, first_day)
        for id in retired - sums.episodes.keys():
            del names[id]  # It was not in service in this period.
        holds, held = await asyncio.to_thread(
            _holds, list(self._holds.by_id.values()), names, passed, self._zone
        )
        return Summary(
            since=period.since.astimezone(self._zone),
            until=period.until.astimezone(self._zone),
            timezone=str(self._zone),
            hours=summary.hours(period.seconds),
            region=region,
            facilities=await asyncio.to_thread(_facilities, names, sums, held, period),
            holds=holds,
            notes=list(self._notes(period, sums.first_tally)),
        )

    async def _visible(self, region: str, client: Principal) -> tuple[dict[str, str], set[str]]:
        """The name of each facility, and the ids of those that are retired."""
        ids = self._registry.ids()
        if region:
            ids = self._registry.in_region(region)
        names, retired = {}, set()
        for number, id in enumerate(ids, 1):
            if self._permissions.may_read_status(client, id):
                names[id] = self._registry.name_of(id)
                if self._registry.is_retired(id):
                    retired.add(id)
            if number % _IDS_AT_ONCE == 0:
                await asyncio.sleep(0)
        return names, retired

    def _notes(self, period: Period, first_tally: datetime | None) -> Iterator[str]:
        now, zone = self._clock.now(), self._zone
        if self._config.mode == "drill":
            yield _DRILL
        if period.until > now:
            yield f"The period is not over. The time after {local_time(now, zone)} is unrecorded."
        kept_since = now - timedelta(seconds=min(self._config.retention.episodes, now.timestamp()))
        if period.since < kept_since:
            yield f"Records from before {local_time(kept_since, zone)} are too old to be kept."
        if first_tally is None:
            yield "No status request or offload time is on record."
        elif period.since < first_tally:
            first = local_time(first_tally, zone)
            yield f"No status request or offload time is on record from before {first}."
        yield _PERCENT
        yield _NOT_APOT


def _holds(
    holds: Sequence[Hold], names: Mapping[str, str], passed: Period, zone: tzinfo
) -> tuple[list[HoldSummary], dict[str, list[Period]]]:
    """The holds of the period, and when each facility was under one."""
    rows = []
    held: dict[str, list[Period]] = {}
    for hold in sorted(holds, key=lambda hold: hold.since):
        part = summary.part_within(hold, passed)
        if part.seconds <= 0 or not (ids := tuple(filter(names.__contains__, hold.facilities))):
            continue
        for id in ids:
            held.setdefault(id, []).append(part)
        rows.append(
            HoldSummary(
                id=hold.id,
                region=hold.region,
                facilities=ids,
                reason=hold.reason,
                automatic=hold.automatic,
                since=hold.since.astimezone(zone),
                until=(hold.ended or hold.until).astimezone(zone),
                hours=summary.hours(part.seconds),
            )
        )
    return rows, held


def _facilities(
    names: Mapping[str, str], sums: Sums, held: Mapping[str, list[Period]], period: Period
) -> list[FacilitySummary]:
    rows = [
        summary.of_facility(id, name, sums, held.get(id, ()), period) for id, name in names.items()
    ]
    return sorted(rows, key=lambda row: (-row.closed_hours, row.name, row.id))
