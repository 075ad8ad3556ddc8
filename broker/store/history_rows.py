"""History as rows of the table `history`, and back.

A row's `document` is a facility's JSON or, if the row has a base, the changes to that. Both are
taken as pieces between commas, and the changes are a JSON list of steps through the base:

- a number: so many pieces are the same;
- a number and a text: the next piece keeps so many characters, and ends with the text;
- a negative number: go on from that piece, counted from the end.

zstd would do the same job, but it releases the GIL for each row, and on a busy broker a
report of thousands of facilities would wait for seconds to get it back.
"""

from collections.abc import Iterator, Mapping, Sequence
from datetime import UTC, datetime
from itertools import pairwise
from os.path import commonprefix

from msgspec import json

from broker.core.commit.changes import HistoryRow
from broker.model import Facility
from broker.rules.status import HistoryEntry
from broker.store import bases
from broker.store.bases import Bases
from broker.store.packing import WORTH_PACKING
from broker.store.session import Row, Session

_Step = int | tuple[int, str]
_COLUMNS = "facility_id, as_of, report_id, document, partial, base_id"
_REPLACING = """ON CONFLICT (facility_id, as_of, report_id) DO UPDATE
    SET document = excluded.document, partial = excluded.partial, base_id = excluded.base_id"""
_ENTRIES = """
    as_of, received, document, partial, (SELECT data FROM history_bases WHERE id = history.base_id)
    FROM history JOIN reports ON reports.id = report_id WHERE facility_id = ?"""


def write(db: Session, history: Sequence[HistoryRow], documents: Mapping[int, str]) -> None:
    """`documents` has the JSON of each facility, by the `id()` of that object."""
    known = bases.of_history(db, (bases.name_of(row.facility.id) for row in history))
    current: dict[Row, Row] = {}
    older = []
    for row in history:
        document, base_id = documents[id(row.facility)], None
        if len(document) >= WORTH_PACKING and not row.partial:
            document, base_id = _stored(document, known, bases.name_of(row.facility.id))
        key = (row.facility.id, row.as_of.timestamp(), row.report_id)
        stored = (*key, document, int(row.partial), base_id)
        if row.was_current:
            current[key] = stored
        else:
            older.append(stored)
    known.write()
    db.insert("history", _COLUMNS, list(current.values()), _REPLACING)
    db.insert("history", _COLUMNS, older, "ON CONFLICT DO NOTHING")


def newest(db: Session, facility_id: str, since: datetime | None, limit: int) -> list[HistoryEntry]:
    return _read(db, facility_id, "as_of >= ?", since.timestamp() if since else -1e12, limit)


def at(db: Session, facility_id: str, times: Sequence[datetime]) -> list[HistoryEntry | None]:
    found: list[HistoryEntry | None] = []
    for time in reversed(times):
        if found and (found[-1] is None or found[-1].as_of <= time):
            found.append(found[-1])  # Nothing was stated between this time and the next.
            continue
        entries = _read(db, facility_id, "partial = 0 AND as_of <= ?", time.timestamp(), 1)
        found.append(entries[0] if entries else None)
    return found[::-1]


def as_received(db: Session, facility_id: str) -> Iterator[tuple[HistoryEntry, str]]:
    """Every entry with its sender, in the order of arrival."""
    sql = f"SELECT sender, {_ENTRIES} ORDER BY report_id, as_of"
    return ((_entry(row[1:]), row[0]) for row in db.execute(sql, [facility_id]))


def changes_between(base: str, document: str) -> str:
    old, new = base.split(","), document.split(",")
    places = {}  # Usually only values have changed, and every piece is where it was.
    if len(old) != len(new):
        places = {pair: place for place, pair in enumerate(pairwise(old))}
    steps: list[_Step] = []
    position = same = 0
    for pair in pairwise([*new, ""]):
        if position < len(old) and old[position] == pair[0]:
            position, same = position + 1, same + 1
            continue
        if same:
            steps.append(same)
        if pair in places:
            steps.append(places[pair] - len(old))
            position, same = places[pair] + 1, 1
        else:
            kept = len(commonprefix([_piece(old, position), pair[0]]))  # noqa: RUF071 (no paths)
            steps.append((kept, pair[0][kept:]))
            position, same = position + 1, 0
    return json.encode([*steps, same]).decode()


def with_changes(base: str, changes: str) -> str:
    old, new, position = base.split(","), [], 0
    for step in json.decode(changes, type=list[_Step]):
        if isinstance(step, tuple):
            kept, ending = step
            new.append(_piece(old, position)[:kept] + ending)
            position += 1
        elif step < 0:
            position = len(old) + step
        else:
            new += old[position : position + step]
            position += step
    return ",".join(new)


def _piece(pieces: list[str], position: int) -> str:
    return pieces[position] if position < len(pieces) else ""


def _stored(document: str, known: Bases[str], name: str) -> tuple[str, int]:
    if name in known.current:
        base_id, base = known.current[name]
        changes = changes_between(base, document)
        if len(changes) < len(document) / 2:
            return changes, base_id
    return f"[{document.count(',') + 1}]", known.add(name, document)  # Every piece is the same.


def _read(
    db: Session, facility_id: str, condition: str, time: float, limit: int
) -> list[HistoryEntry]:
    sql = f"SELECT {_ENTRIES} AND {condition} ORDER BY as_of DESC, report_id DESC LIMIT ?"
    return list(map(_entry, db.execute(sql, [facility_id, time, limit])))


def _entry(row: Row) -> HistoryEntry:
    as_of, received, document, partial, base = row
    return HistoryEntry(
        datetime.fromtimestamp(as_of, UTC),
        datetime.fromtimestamp(received, UTC),
        json.decode(with_changes(base, document) if base else document, type=Facility),
        bool(partial),
    )
