"""The SQL that both stores run, with that in the modules named `*_rows`.

Documents are JSON, and times that are compared are Unix times.
It must run on SQLite 3.34, which RHEL 9 has.
"""

import dataclasses
from collections.abc import Sequence

from msgspec import json
from msgspec.structs import astuple, replace

from broker.core.commit.changes import Changes, Document
from broker.core.commit.store import LogFilter
from broker.rules.holds import HOLD_DOCUMENTS
from broker.rules.subscription import SavedDelivery, Subscription
from broker.store import episode_rows, facility_rows, history_rows, report_rows, summary_rows
from broker.store.session import Session, one_of

_DOCUMENT = "kind, id, revision, body, subject, finished"
_PRUNED_AT_ONCE = 500
_encoder = json.Encoder()


def _json(value: object) -> str:
    return _encoder.encode(value).decode()


def _replacing(columns: str, key: str = "id") -> str:
    others = columns.removeprefix(f"{key}, ").split(", ")
    updates = ", ".join(f"{name} = excluded.{name}" for name in others)
    return f"ON CONFLICT ({key}) DO UPDATE SET {updates}"


def mode(db: Session, wanted: str) -> str:
    """The mode that the database is for. A new one takes `wanted`."""
    db.insert("broker", "id, mode, revision", [(1, wanted, 0)], "ON CONFLICT DO NOTHING")
    return str(db.execute("SELECT mode FROM broker")[0][0])


def revision(db: Session) -> int:
    return int(db.execute("SELECT revision FROM broker")[0][0])


def snapshot(db: Session, since: int) -> Changes:
    if (latest := revision(db)) <= since:
        return Changes(latest)
    with db.transaction(db.begin_snapshot):
        return read_changes(db, since)


def read_changes(db: Session, since: int) -> Changes:
    changes = Changes(revision(db))
    for status in facility_rows.read(db, "revision > ?", [since]):
        changes.facilities[status.id] = status
    for id, document in db.execute(
        "SELECT id, document FROM subscriptions WHERE revision > ? ORDER BY revision", [since]
    ):
        changes.subscriptions[id] = json.decode(document, type=Subscription)
    for row in db.execute(
        f"SELECT {_DOCUMENT} FROM documents WHERE logged = 0 AND revision > ? ORDER BY revision",
        [since],
    ):
        changes.documents[row[0], row[1]] = Document(*row)
    return changes


def write_changes(db: Session, batch: Changes) -> None:
    report_rows.write(db, batch)
    documents = {id(row.facility): _json(row.facility) for row in batch.history}
    history_rows.write(db, batch.history, documents)
    facilities = [
        facility_rows.row_of(status, documents.get(id(status.known.facility)))
        for status in batch.facilities.values()
    ]
    db.insert("facilities", facility_rows.COLUMNS, facilities, _replacing(facility_rows.COLUMNS))
    episode_rows.remove(db, batch.removed_episodes)
    episode_rows.write(db, batch.episodes)
    summary_rows.write(db, batch.tallies)
    columns = "id, revision, ended, document"
    subscriptions = [
        (s.id, s.revision, s.ended and s.ended.timestamp(), _json(s))
        for s in batch.subscriptions.values()
    ]
    db.insert("subscriptions", columns, subscriptions, _replacing(columns))
    rows = [(*astuple(each)[:-1], int(each.is_logged)) for each in batch.documents.values()]
    db.insert("documents", f"{_DOCUMENT}, logged", rows, _replacing(_DOCUMENT, "kind, id"))
    db.execute("UPDATE broker SET revision = ?", [batch.revision])


def logged(db: Session, kind: str, wanted: LogFilter) -> list[tuple[int, str]]:
    conditions = {
        "kind = ?": kind,
        "subject = ?": wanted.subject,
        "revision < ?": wanted.before,
        "revision > ?": wanted.after,
        "finished >= ?": wanted.since and wanted.since.timestamp(),
        "finished < ?": wanted.until and wanted.until.timestamp(),
    }
    used = {condition: value for condition, value in conditions.items() if value is not None}
    among = one_of("subject", wanted.subjects)
    order = "DESC" if wanted.after is None else "ASC"
    return db.execute(
        f"""SELECT revision, body FROM documents WHERE logged = 1 AND {" AND ".join(used)}
            AND {among} ORDER BY revision {order} LIMIT ?""",
        [*used.values(), *(wanted.subjects or ()), wanted.limit],
    )


def renumbered(db: Session, batch: Changes) -> Changes:
    """Gives a failed batch new ids for a trial write, as later reports may have taken its own."""
    numbered = enumerate(batch.reports, revision(db) + 1)
    reports = [(replace(source, id=id), body) for id, (source, body) in numbered]
    return dataclasses.replace(batch, reports=reports)


def deliveries(db: Session) -> list[SavedDelivery]:
    rows = db.execute("SELECT document FROM standings")
    return [json.decode(document, type=SavedDelivery) for (document,) in rows]


def save_deliveries(db: Session, saved: Sequence[SavedDelivery]) -> None:
    columns = "id, revision, document"
    rows = sorted((s.id, s.revision, _json(s)) for s in saved)  # One lock order for all nodes.
    unless_newer = f"{_replacing(columns)} WHERE standings.revision <= excluded.revision"
    db.insert("standings", columns, rows, unless_newer)


def prune_steps(
    before: float, episodes_before: float, last_messages: Sequence[int]
) -> list[tuple[str, str, str, Sequence[float]]]:
    """What to delete, in order: a table, its key, a condition and the condition's parameters."""
    old_history = """report_id <= (SELECT max(id) FROM reports WHERE received < ?) AND NOT EXISTS (
        SELECT 1 FROM facilities f WHERE f.id = facility_id AND f.report_id = history.report_id)"""
    old_report = """received < ? AND id NOT IN (SELECT report_id FROM facilities)
        AND NOT EXISTS (SELECT 1 FROM history WHERE report_id = reports.id)
        AND NOT EXISTS (SELECT 1 FROM messages WHERE report_id = reports.id)
        AND NOT EXISTS (SELECT 1 FROM reports other WHERE other.body_in = reports.id)"""
    old_body = "at < coalesce((SELECT min(at) FROM messages WHERE refused = 0), 1e18)"
    old_base = "replaced < ? AND NOT EXISTS (SELECT 1 FROM {} WHERE base_id = {}.id)"
    return [
        ("messages", "id", "refused = 0 AND id <= ?", [last_messages[0]]),
        ("messages", "id", "refused = 1 AND id <= ?", [last_messages[1]]),
        ("message_bodies", "id", old_body, []),
        ("history", "facility_id, as_of, report_id", old_history, [before]),
        ("reports", "id", old_report, [before]),
        ("reports", "id", old_report, [before]),  # Those that held the input of the ones just gone.
        ("history_bases", "id", old_base.format("history", "history_bases"), [before]),
        ("input_bases", "id", old_base.format("reports", "input_bases"), [before]),
        ("subscriptions", "id", "ended < ?", [before]),
        ("documents", "kind, id", f"finished < ? AND kind <> '{HOLD_DOCUMENTS}'", [before]),
        ("documents", "kind, id", f"finished < ? AND kind = '{HOLD_DOCUMENTS}'", [episodes_before]),
        # A row of offload times is dated by the start of its day.
        ("tallies", "facility_id, kind, at", "at < ?", [episodes_before - 86400]),
        ("episodes", "facility_id, since", "until < ?", [episodes_before]),
        ("standings", "id", "id NOT IN (SELECT id FROM subscriptions WHERE ended IS NULL)", []),
    ]


def delete_some(db: Session, table: str, key: str, condition: str, values: Sequence[float]) -> bool:
    """Deletes few enough rows that a report need not wait. Returns whether there may be more."""
    chosen = f"SELECT {key} FROM {table} WHERE {condition} LIMIT {_PRUNED_AT_ONCE}"
    # The condition again, as another node may have changed a chosen row meanwhile.
    sql = f"DELETE FROM {table} WHERE ({key}) IN ({chosen}) AND {condition}"
    with db.transaction():
        if table == "reports":
            db.lock_reports(to_delete=True)
        db.execute(sql, [*values, *values])
        return db.changed == _PRUNED_AT_ONCE
