"""The SQLite schema, as migrations. A released migration is never edited: add another."""

from sqlite_utils import Database, Migrations

migrations = Migrations("have-broker")


def _create(db: Database, name: str, pk: str | tuple[str, ...], /, **columns: type) -> None:
    optional = {"ended", "body_id", "finished", "replaced", "until"}
    db.create_table(name, columns, pk=pk, not_null=set(columns) - optional)


@migrations(name="0001_initial")
def _initial(db: Database) -> None:
    _create(db, "broker", "id", id=int, mode=str, revision=int)
    # Large columns come last, so that reading the others skips them.
    _create(db, "reports", "id", id=int, received=float, sender=str, header=str, body=bytes)
    _create(
        db, "facilities", "id",
        id=str, revision=int, report_id=int, owner=str, as_of=str, overdue=int,
        traits=str, former=str, document=str,
    )  # fmt: skip
    _create(
        db, "history", ("facility_id", "as_of", "report_id"),
        facility_id=str, as_of=float, report_id=int, document=str,
    )  # fmt: skip
    _create(db, "subscriptions", "id", id=str, revision=int, ended=float, document=str)
    _create(db, "standings", "id", id=str, revision=int, document=str)
    _create(
        db, "messages", "id",
        id=int, at=float, direction=str, peer=str, client=str, type=str, control_id=str,
        outcome=str, reason=str, subscription=str, size=int, refused=int, body_id=int, head=bytes,
    )  # fmt: skip
    _create(db, "message_bodies", "id", id=int, at=float, data=bytes)
    db.table("reports").create_index(["received"])
    db.table("facilities").create_index(["revision"])
    db.table("history").create_index(["report_id"])
    db.table("subscriptions").create_index(["revision"])
    db.table("messages").create_index(["refused", "id", "at", "size"])
    db.table("message_bodies").create_index(["at"])


@migrations(name="0002_parts")
def _parts(db: Database) -> None:
    db.execute("ALTER TABLE facilities ADD COLUMN state TEXT NOT NULL DEFAULT '{}'")
    db.execute("ALTER TABLE history ADD COLUMN partial INTEGER NOT NULL DEFAULT 0")
    # Of the reports that came in one input, the first holds it in `body`, and the rest name that.
    db.execute("ALTER TABLE reports ADD COLUMN body_in INTEGER")
    db.execute("CREATE INDEX idx_reports_body_in ON reports (body_in) WHERE body_in IS NOT NULL")
    db.execute("ALTER TABLE messages ADD COLUMN recipients INTEGER NOT NULL DEFAULT 0")
    for table in ("messages", "reports"):
        db.execute(f"ALTER TABLE {table} ADD COLUMN packed INTEGER NOT NULL DEFAULT 0")
    for table, name in (("messages", "report_id"), ("reports", "base_id"), ("history", "base_id")):
        db.execute(f"ALTER TABLE {table} ADD COLUMN {name} INTEGER")
        db.execute(f"CREATE INDEX idx_{table}_{name} ON {table} ({name}) WHERE {name} IS NOT NULL")
    db.execute("ALTER TABLE reports ADD COLUMN digest BLOB")
    for table, data in (("input_bases", bytes), ("history_bases", str)):
        _create(db, table, "id", id=int, name=str, replaced=float, data=data)
        db.table(table).create_index(["replaced", "name"])
    # Retention counts messages from this index alone, without reading past their bytes.
    db.execute("DROP INDEX idx_messages_refused_id_at_size")
    db.table("messages").create_index(["refused", "id", "at", "size", "recipients"])
    _create(
        db, "documents", ("kind", "id"),
        kind=str, id=str, revision=int, subject=str, finished=float, logged=int, body=str,
    )  # fmt: skip
    for columns in (["logged", "revision"], ["kind", "subject", "revision"], ["finished"]):
        db.table("documents").create_index(columns)


@migrations(name="0003_episodes")
def _episodes(db: Database) -> None:
    """`episode_rows.make_from_past` fills the table, as that takes the broker's settings."""
    _create(
        db, "episodes", ("facility_id", "since"),
        facility_id=str, since=float, until=float, state=str, cause=str, reason=str, who=str,
    )  # fmt: skip
    db.table("episodes").create_index(["until"])
    # A summary reads this index alone.
    by_state = ["facility_id", "state", "reason", "since", "until"]
    db.table("episodes").create_index(by_state, "episodes_by_state")
    # Without a rowid the rows lie in the order of their key, in which a summary reads them.
    db.execute(
        """CREATE TABLE tallies (
            facility_id TEXT, kind TEXT, at FLOAT, number INTEGER NOT NULL, total FLOAT NOT NULL,
            most FLOAT NOT NULL, PRIMARY KEY (facility_id, kind, at)
        ) WITHOUT ROWID"""
    )
    db.table("tallies").create_index(["at"])
