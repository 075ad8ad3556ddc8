"""Writes the table `tallies`, and adds up episodes and tallies for a summary."""

from collections.abc import Sequence
from datetime import UTC, datetime
from typing import Any

from msgspec import json

from broker.rules.periods import Period
from broker.rules.summary import Sums
from broker.rules.tallies import Tally
from broker.store.session import Row, Session, one_of

_COLUMNS = "facility_id, kind, at, number, total, most"
# Few enough that decoding their sums never keeps the GIL from the event loop for long.
_FACILITIES_AT_ONCE = 250


def write(db: Session, tallies: Sequence[Tally]) -> None:
    # PostgreSQL will not update one row twice in one statement.
    merged: dict[tuple[str, str, float], list[float]] = {}
    for each in tallies:
        merged.setdefault((each.facility, each.kind, each.at.timestamp()), []).append(each.minutes)
    rows = [(*key, len(minutes), sum(minutes), max(minutes)) for key, minutes in merged.items()]
    on_conflict = f"""ON CONFLICT (facility_id, kind, at) DO UPDATE SET
        number = tallies.number + excluded.number, total = tallies.total + excluded.total,
        most = {db.greatest}(tallies.most, excluded.most)"""
    db.insert("tallies", _COLUMNS, rows, on_conflict)


def read(db: Session, since: float) -> list[Row]:
    return db.execute(f"SELECT {_COLUMNS} FROM tallies WHERE at >= ?", [since])


def carry_over(db: Session, rows: Sequence[Row]) -> None:
    """Takes rows of another database. Of two with the same key, the one that counts more stays."""
    on_conflict = """ON CONFLICT (facility_id, kind, at) DO UPDATE SET
        number = excluded.number, total = excluded.total, most = excluded.most
        WHERE excluded.number > tallies.number"""
    with db.transaction():
        db.insert("tallies", _COLUMNS, rows, on_conflict)


def add_up(db: Session, ids: Sequence[str], period: Period, first_day: datetime) -> Sums:
    """Offload times are kept by the day, so theirs count from `first_day`."""
    since, until = period.since.timestamp(), period.until.timestamp()
    seconds = f"{db.least}(coalesce(until, 1e12), ?) - {db.greatest}(since, ?)"
    with db.transaction(db.begin_snapshot):
        ((first,),) = db.execute("SELECT min(at) FROM tallies")
        sums = Sums({}, {}, first and datetime.fromtimestamp(first, UTC))
        if until <= since:
            return sums
        for start in range(0, len(ids), _FACILITIES_AT_ONCE):
            some = ids[start : start + _FACILITIES_AT_ONCE]
            among = one_of("facility_id", some)
            # The index `episodes_by_state` has these columns in this order, so nothing is sorted.
            episodes = f"""
                SELECT facility_id, state, reason,
                       count(*) AS number, sum({seconds}) AS total, max({seconds}) AS most
                FROM episodes WHERE {among} AND since < ? AND coalesce(until, 1e12) > ?
                GROUP BY facility_id, state, reason"""
            values = [until, since, until, since, *some, until, since]
            _collect(db, "state, reason", episodes, values, sums.episodes)
            tallies = f"""
                SELECT facility_id, kind, sum(number) AS number, sum(total) AS total,
                       max(most) AS most
                FROM tallies WHERE {among} AND kind IN ('answered', 'asked', 'late', 'offload')
                  AND at >= ? AND at < ? AND (kind = 'offload' OR at >= ?)
                GROUP BY facility_id, kind"""
            values = [*some, first_day.timestamp(), until, since]
            _collect(db, "kind", tallies, values, sums.tallies)
    return sums


def _collect(
    db: Session, key: str, sql: str, values: Sequence[object], into: dict[str, list[Any]]
) -> None:
    """Fetches the rows as one text, because this thread would wait for the GIL after each."""
    rows = db.json_rows.format(f"facility_id, {key}, number, total, most")
    ((text,),) = db.execute(f"SELECT {rows} FROM ({sql}) sums", values)
    for id, *figures in json.decode(text or "[]"):
        into.setdefault(id, []).append(tuple(figures))
