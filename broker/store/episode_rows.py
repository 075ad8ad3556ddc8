"""Episodes as rows of the table `episodes`, and back."""

import math
from collections.abc import Mapping, Sequence
from datetime import UTC, datetime

from msgspec import json
from msgspec.structs import replace

from broker.core.commit.store import EpisodeFilter
from broker.rules import episodes
from broker.rules.ambulances import AmbulanceState
from broker.rules.earlier_episodes import STATES, rewrites_for
from broker.rules.episodes import Episode
from broker.rules.restrictions import RESTRICTION_DOCUMENTS, Restriction
from broker.rules.status import CurrentStatus
from broker.store import facility_rows, history_rows, progress
from broker.store.session import Session, one_of

_COLUMNS = "facility_id, state, cause, reason, since, until, who"
_IDS_AT_ONCE = 5000  # Fewer than the parameters that a statement may have.
_MADE_AT_ONCE = 100  # Facilities in one transaction.


def write(db: Session, changed: Sequence[Episode]) -> None:
    """An episode that is stored already only gains its end."""
    merged: dict[tuple[str, datetime], Episode] = {}
    for each in changed:
        key = (each.facility, each.since)
        merged[key] = replace(merged.get(key, each), until=each.until)
    rows = [
        (e.facility, e.state, e.cause, e.reason, e.since.timestamp(), _seconds(e.until), e.who)
        for e in merged.values()
    ]
    on_conflict = "ON CONFLICT (facility_id, since) DO UPDATE SET until = excluded.until"
    db.insert("episodes", _COLUMNS, rows, on_conflict)


def remove(db: Session, replaced: Sequence[Episode]) -> None:
    starts: dict[str, list[float]] = {}
    for each in replaced:
        starts.setdefault(each.facility, []).append(each.since.timestamp())
    for id, times in starts.items():
        for start in range(0, len(times), _IDS_AT_ONCE):
            some = times[start : start + _IDS_AT_ONCE]
            sql = f"DELETE FROM episodes WHERE facility_id = ? AND {one_of('since', some)}"
            db.execute(sql, [id, *some])


def find(db: Session, wanted: EpisodeFilter) -> list[Episode]:
    """Newest first."""
    rows = []
    for start in range(0, len(wanted.facilities), _IDS_AT_ONCE):
        ids = wanted.facilities[start : start + _IDS_AT_ONCE]
        period = (_seconds(wanted.since) or -1e12, _seconds(wanted.until) or 1e12)
        rows += db.execute(
            f"""SELECT {_COLUMNS} FROM episodes
                WHERE {one_of("facility_id", ids)} AND {one_of("state", wanted.states)}
                  AND (until IS NULL OR until > ?) AND since < ?
                ORDER BY since DESC LIMIT ?""",
            [*ids, *wanted.states, *period, wanted.limit],
        )
    rows.sort(key=lambda row: row[4], reverse=True)
    return [
        Episode(id, state, cause, reason, _time(since), until and _time(until), who)
        for id, state, cause, reason, since, until, who in rows[: wanted.limit]
    ]


def states_at(db: Session, id: str, times: Sequence[datetime]) -> list[AmbulanceState | None]:
    """The times are in rising order."""
    sql = """SELECT state, since, until FROM episodes
             WHERE facility_id = ? AND since <= ? ORDER BY since DESC LIMIT 1"""
    states: list[AmbulanceState | None] = []
    since = math.inf
    for time in (each.timestamp() for each in reversed(times)):
        if time < since:  # Otherwise the last one that was read is still the latest to begin.
            unrecorded = (None, -math.inf, None)
            state, since, until = next(iter(db.execute(sql, [id, time])), unrecorded)
        states.append(state if until is None or time < until else None)
    return states[::-1]


def ended_by_facility(db: Session) -> dict[str, list[Episode]]:
    ids = [id for (id,) in db.execute("SELECT DISTINCT facility_id FROM episodes")]
    found: dict[str, list[Episode]] = {}
    for each in find(db, EpisodeFilter(ids, STATES, limit=2**31)):
        if each.until:
            found.setdefault(each.facility, []).append(each)
    return found


def join(db: Session, ended: Mapping[str, list[Episode]]) -> None:
    """Joins another database's episodes to ours, as a load does. No broker may be running."""
    stored = find(db, EpisodeFilter(list(ended), STATES, limit=2**31))
    rewrites = rewrites_for(stored, ended).values()
    with db.transaction():
        remove(db, [each for rewrite in rewrites for each in rewrite.removed])
        write(db, [each for rewrite in rewrites for each in rewrite.added])


def make_from_past(db: Session, overdue_after: float) -> None:
    """Gives episodes to each facility that was last written before any were kept.

    No revision changes, so no subscriber is sent a status again. After a kill it goes on.
    """
    ids = without_episodes(db)
    if not ids:
        return
    restrictions: dict[str, list[Restriction]] = {}
    sql = "SELECT body FROM documents WHERE kind = ? AND body <> ''"
    for (body,) in db.execute(sql, [RESTRICTION_DOCUMENTS]):
        restriction = json.decode(body, type=Restriction)
        restrictions.setdefault(restriction.facility, []).append(restriction)
    with progress.showing("making episodes from the history", len(ids)) as advance:
        for start in range(0, len(ids), _MADE_AT_ONCE):
            some, made = ids[start : start + _MADE_AT_ONCE], {}
            for status in facility_rows.read(db, one_of("id", some), some):
                history = history_rows.as_received(db, status.id)
                own, patience = restrictions.get(status.id, []), status.patience(overdue_after)
                made[status.id] = (status, episodes.of_past(status, history, own, patience))
            with db.transaction():
                # This takes the write lock, as another node may have got there first.
                db.execute("UPDATE broker SET revision = revision")
                for id in without_episodes(db, some):
                    _write_past(db, *made[id])
            advance(len(some))


def without_episodes(db: Session, among: Sequence[str] = ()) -> list[str]:
    sql = "SELECT id FROM facilities WHERE state NOT LIKE ?"
    if among:
        sql += f" AND {one_of('id', among)}"
    return [id for (id,) in db.execute(sql, ['%"ambulances":{"state"%', *among])]


def _write_past(db: Session, status: CurrentStatus, past: list[Episode]) -> None:
    write(db, past)
    answer = status.ambulances
    if not status.marks.retired:
        answer = replace(answer, since=past[-1].since)
    facility_rows.set_ambulances(db, status.id, answer)


def _seconds(time: datetime | None) -> float | None:
    return time.timestamp() if time else None


def _time(seconds: float) -> datetime:
    return datetime.fromtimestamp(seconds, UTC)
