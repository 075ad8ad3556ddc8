"""An invented past, from the start of last month, so that the summary has something to show."""

from collections.abc import Iterator
from datetime import datetime, timedelta, tzinfo
from random import Random

from msgspec import json
from msgspec.structs import replace

from broker.app.core import Core
from broker.core.commit.changes import Changes, Document
from broker.kit.demo import places, senders
from broker.rules import periods, tallies
from broker.rules.ambulances import AmbulanceState
from broker.rules.earlier_episodes import CAUSE, EpisodeRow
from broker.rules.episodes import Episode
from broker.rules.holds import HOLD_DOCUMENTS, Hold
from broker.rules.periods import Period
from broker.rules.tallies import Tally

_STEP, _HOLD_LASTS = timedelta(minutes=10), timedelta(hours=4)
_CLOSED_FOR_A_HOLD = 3
# How often each ED goes on diversion in a day.
_DIVERSIONS = {
    "DUNES-MED": 4.0,
    "MIDLAND-GEN": 2.2,
    "COMM-HOSP": 1.2,
    "NORTHSHORE-REG": 0.7,
    "VALLEY-KIDS": 0.1,
    "HIGHFIELD-UNIV": 1.0,
    "OLDMILL-MEM": 0.3,
    "RIVERBEND": 0.2,
    places.SILENT: 0.1,
}
_COAST = ("COMM-HOSP", "DUNES-MED", "MIDLAND-GEN", "NORTHSHORE-REG", "VALLEY-KIDS")
_REASONS = {"ED saturated": 12, "No ICU bed": 4, "Short of staff": 3, "CT scanner down": 1}


async def invent(core: Core, seed: int, zone: tzinfo) -> None:
    now, rng = core.clock.this_second(), Random(f"past {seed}")
    period = Period(periods.of_month("last", now, zone).since, now)
    episodes, holds = _diversions(period, rng)
    rows = [EpisodeRow(number, each) for number, each in enumerate(episodes, 1)]
    await core.episode_loads.load(rows, senders.COORDINATOR)

    def store(batch: Changes) -> None:
        batch.tallies += _tallies(period, rng, zone)
        batch.next_revision()  # A batch that takes none is not written.
        for hold in holds:
            body, ended = json.encode(hold).decode(), hold.until.timestamp()
            batch.put_document(
                Document(HOLD_DOCUMENTS, hold.id, batch.next_revision(), body, finished=ended)
            )

    await core.committer.submit(store)


def _diversions(period: Period, rng: Random) -> tuple[list[Episode], list[Hold]]:
    def episode(id: str, state: AmbulanceState, reason: str, since: datetime, hours: float) -> None:
        until = min(since + timedelta(minutes=round(hours * 60)), period.until)
        episodes.append(Episode(id, state, CAUSE, reason, since, until))

    episodes: list[Episode] = []
    holds: list[Hold] = []
    for id in _DIVERSIONS:
        episode(id, "open", "", period.since, period.seconds / 3600)
    for day in (6, 19):
        episode(places.SILENT, "unknown", "", period.since + timedelta(days=day), 60)
    latest: dict[str, int] = {}  # Where each ED's last diversion is in `episodes`.
    for time in _times(Period(period.since, period.until - _HOLD_LASTS), _STEP):
        for id, daily in _DIVERSIONS.items():
            is_held = id in _COAST and holds and time < holds[-1].until
            if rng.random() > daily * (_STEP / timedelta(days=1)) or is_held:
                continue
            if rng.random() < 0.3:
                episode(id, "advisory", "Ambulances are queuing", time, rng.uniform(1, 4))
            (reason,) = rng.choices(list(_REASONS), list(_REASONS.values()))
            latest[id] = len(episodes)
            episode(id, "closed", reason, time, rng.uniform(0.5, 2))
            own = (latest[each] for each in _COAST if each in latest)
            closed = [n for n in own if time < (episodes[n].until or time)]
            if len(closed) >= _CLOSED_FOR_A_HOLD:
                holds.append(_hold(len(closed), time))
                for n in closed:  # Each goes on as an advisory.
                    episodes.append(replace(episodes[n], state="advisory", since=time))
                    episodes[n] = replace(episodes[n], until=time)
    return episodes, holds


def _hold(closed: int, time: datetime) -> Hold:
    reason, until = (
        f"{closed} of {len(_COAST)} EDs in Coast were closed at once",
        time + _HOLD_LASTS,
    )
    id = f"{round(time.timestamp()):016x}"
    return Hold(id, _COAST, reason, time, until, "Coast", automatic=True, ended=until)


def _tallies(period: Period, rng: Random, zone: tzinfo) -> Iterator[Tally]:
    """Offload times twice a day, and a status request each week."""
    for id, daily in _DIVERSIONS.items():
        for time in _times(period, timedelta(hours=12)):
            minutes = round((11 + 7 * daily) * rng.uniform(0.6, 1.6))
            yield Tally(id, "offload", tallies.start_of_day(time, zone), minutes)
        for time in _times(period, timedelta(days=7)):
            yield Tally(id, "asked", time)
            minutes_to_answer = rng.uniform(1, 6 + 3 * daily)
            if id == places.SILENT or minutes_to_answer > 10:
                yield Tally(id, "late", time)
            if id != places.SILENT:
                yield Tally(id, "answered", time, minutes_to_answer)


def _times(period: Period, step: timedelta) -> Iterator[datetime]:
    return (period.since + n * step for n in range((period.until - period.since) // step))
