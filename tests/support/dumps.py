"""Loads the dumps in data/stores, and has the settings and inputs that they were made with."""

import sqlite3
from contextlib import closing

from broker.store import is_postgres
from tests.support import beds
from tests.support.harness import client
from tests.support.postgres import execute
from tests.support.samples import DATA, FULL_REPORT, oru

AGES = {"overdue_after": "36000d", "retention": {"history": "36000d", "episodes": "36000d"}}
POLICY = {"policies": [{"region": "City", "longest": "2h", "suspend_at": 2, "suspend_for": "4h"}]}
DIVERSION = {"what": "ed", "reason": "Saturated"}
# The routes whose answers are kept beside dump 0003.
ASKED = (
    *("/api/facilities/HELD", "/api/facilities/SHUT", "/api/facilities/PACKED", "/api/episodes"),
    *("/api/holds", "/api/users", "/api/clients/cad", "/api/registry"),
)


def load(name, db):
    kind = "postgres" if is_postgres(db) else "sqlite"
    dump = (DATA / "stores" / f"{name}-{kind}.sql").read_text("utf-8")
    if is_postgres(db):
        execute(db, dump)
    else:
        with closing(sqlite3.connect(db)) as connection:
            connection.executescript(dump)


def query(db, sql):
    if is_postgres(db):
        return execute(db, sql)
    with closing(sqlite3.connect(db)) as connection:
        return connection.execute(sql).fetchall()


def settings(db, folder, receiver, endpoint):
    clients = [client("HIS", "publish", "subscribe", "coordinate", "admin")]
    clients += [client("EMS", "subscribe"), client("DIALLED", "subscribe", endpoint=endpoint.url)]
    clients += [client("WALL", "subscribe", ack="required"), beds.clients(folder)[0]]
    alerts = [{"name": "duty", "to": [f"json://{receiver.address}"], "gather": "50ms"}]
    push = {"detached_for": "36000d"}
    return {"db": db, "clients": clients, "alerts": alerts, "push": push, **AGES}


def burn_report(free):
    """The facility PACKED, with so many burn beds free."""
    document = FULL_REPORT.replace(b"COMM-HOSP", b"PACKED").replace(b"T08:40", b"T09:%02d" % free)
    document = document.replace(b"<availableCount>2<", b"<availableCount>%d<" % free)
    if free == 3:  # So that the changes to its history skip a stretch of their base.
        document = document.replace(b"<xal:Locality>", b"<!--").replace(b"</xal:Locality>", b"-->")
    return oru(document, id=f"PACKED{free}")
