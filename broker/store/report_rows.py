"""Reports as rows of the table `reports`, each input stored once and compressed."""

import hashlib
from collections.abc import Collection, Sequence

from msgspec import json

from broker.core.commit.changes import Changes, PackedInput
from broker.store import bases, packing
from broker.store.bases import Bases
from broker.store.session import Row, Session

# The arguments of `input_of`, as columns.
INPUT = "reports.body, reports.packed, (SELECT data FROM input_bases WHERE id = reports.base_id)"
_COLUMNS = "id, received, sender, header, body_in, body, packed, base_id, digest"
_LARGEST_BASE = 2**20  # Bytes. A longer input repeats itself enough to need no base.
_RECORDED_WITHIN = 10.0  # Seconds from a report's arrival to its entry in the message record.


def packed_ahead(body: bytes) -> bytes:
    """Compresses a long input ahead of its commit, where that would delay all other writes."""
    if len(body) <= _LARGEST_BASE:
        return body
    return PackedInput(packing.pack(body))


def write(db: Session, batch: Changes) -> None:
    """An input is stored with its first report, which the others name in `body_in`."""
    # One sender may report for many facilities, and each resembles its own last report most.
    first_facility = {row.report_id: row.facility.id for row in reversed(batch.history)}
    holders: dict[bytes, int] = {}
    names: dict[int, str] = {}
    for source, body in batch.reports:
        is_holder = holders.setdefault(body, source.id) == source.id
        has_no_base = isinstance(body, PackedInput) or len(body) > _LARGEST_BASE
        if is_holder and len(body) >= packing.WORTH_PACKING and not has_no_base:
            names[source.id] = bases.name_of(source.sender, first_facility.get(source.id, ""))
    known, rows = bases.of_inputs(db, names.values()), []
    for source, body in batch.reports:
        stored: Row = (holders[body], b"", 0, None, None)
        if source.input_in:
            stored = (source.input_in, b"", 0, None, None)
        elif holders[body] == source.id:
            stored = (None, *_stored(body, known, names.get(source.id)))
        header = json.encode(source.header).decode()
        rows.append((source.id, source.received.timestamp(), source.sender, header, *stored))
    known.write()
    db.insert("reports", _COLUMNS, rows)


def input_of(body: bytes, packed: int, base: bytes | None) -> bytes:
    return packing.unpack(body, base) if packed else body


def digest_of(data: bytes) -> bytes:
    return hashlib.sha256(data).digest()[:16]


def holding(db: Session, digests: Collection[bytes], times: Sequence[float]) -> dict[bytes, int]:
    """The reports that hold these inputs, which were recorded at these times.

    Looking by time spares every commit an index of digests. What is missed is stored twice.
    """
    rows = db.execute(
        f"""SELECT digest, id FROM reports
            WHERE received BETWEEN ? AND ? AND digest IN ({",".join("?" * len(digests))})""",
        [min(times) - _RECORDED_WITHIN, max(times), *digests],
    )
    return dict(rows)


def _stored(body: bytes, known: Bases[bytes], name: str | None) -> Row:
    if isinstance(body, PackedInput):
        return bytes(body), 1, None, None  # No digest, as the message record keeps only its start.
    if len(body) < packing.WORTH_PACKING:
        return body, 0, None, None
    decoded, digest = packing.decode_base64(body), digest_of(body)
    if name is None:
        return packing.compress(decoded), 1, None, digest
    if name in known.current:
        base_id, base = known.current[name]
        changes = packing.compress(decoded, packing.decompress(base))
        if len(changes) < len(base) / 2:
            return changes, 1, base_id, digest
    base_id = known.add(name, packing.compress(decoded))
    return packing.compress(decoded, decoded), 1, base_id, digest
