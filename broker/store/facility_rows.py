"""A facility's current status as a row of the table `facilities`, and back."""

from collections.abc import Mapping, Sequence
from datetime import UTC, datetime

from msgspec import json
from msgspec.structs import replace

from broker.model import Facility, Report, Value
from broker.rules import parts
from broker.rules.ambulances import Ambulances
from broker.rules.doubt import CAUSES, Doubts
from broker.rules.holds import HeldOpen
from broker.rules.marks import NO_MARKS, Marks
from broker.rules.merging import Known, Stamp, names_of
from broker.rules.registry import Registration
from broker.rules.restrictions import Restriction
from broker.rules.scope import FilterValues
from broker.rules.status import (
    NO_NOTES,
    NOTHING_STALE,
    CurrentStatus,
    FormerFilterValues,
    Notes,
    ReceivedReport,
)
from broker.store.session import Row, Session

COLUMNS = "id, revision, report_id, owner, as_of, overdue, traits, former, state, document"


class _State(Value, frozen=True):
    """The column `state`, which format 0001 did not have."""

    has_report: bool = True
    report: Stamp | None = None  # Only where the row's other columns do not give it.
    stamps: dict[str, Stamp] | None = None
    stale: frozenset[str] | None = None
    marks: Marks | None = None
    registration: Registration | None = None
    notes: Notes | None = None
    restrictions: tuple[Restriction, ...] = ()
    holds: tuple[HeldOpen, ...] = ()
    doubts: Doubts = ()
    ambulances: Ambulances | None = None
    changed: datetime | None = None  # Formats 0001 and 0002 did not have it.


def row_of(status: CurrentStatus, document: str | None) -> Row:
    """`document` is the JSON of what is known of the facility, if the caller has that already."""
    known = status.known
    is_plain = known.report == _plain_stamp(known.facility, status.as_of, status.source)
    state = _State(
        has_report=known.report is not None,
        report=None if is_plain else known.report,
        stamps=known.stamps,
        stale=status.stale or None,
        marks=None if status.marks == NO_MARKS else status.marks,
        registration=status.registration,
        notes=None if status.notes == NO_NOTES else status.notes,
        restrictions=status.restrictions,
        holds=status.holds,
        doubts=status.doubts,
        ambulances=status.ambulances,
        changed=status.changed,
    )
    return (
        *(status.id, status.revision, status.source.id, status.owner),
        *(status.as_of.isoformat(), int(status.overdue)),
        *(json.encode(each).decode() for each in (status.filter_values, status.former, state)),
        document or json.encode(known.facility).decode(),
    )


def read(db: Session, condition: str, values: Sequence[object]) -> list[CurrentStatus]:
    """In order of revision."""
    reports = db.execute(
        f"""SELECT id, received, sender, header FROM reports
            WHERE id IN (SELECT report_id FROM facilities WHERE {condition})""",
        values,
    )
    sources = {
        id: ReceivedReport(
            json.decode(header, type=Report), datetime.fromtimestamp(at, UTC), sender, id
        )
        for id, at, sender, header in reports
    }
    sql = f"SELECT {COLUMNS} FROM facilities WHERE {condition} ORDER BY revision"
    return [_status_of(row, sources) for row in db.execute(sql, values)]


def set_ambulances(db: Session, id: str, answer: Ambulances) -> None:
    ((stored,),) = db.execute("SELECT state FROM facilities WHERE id = ?", [id])
    state = json.encode(replace(json.decode(stored, type=_State), ambulances=answer))
    db.execute("UPDATE facilities SET state = ? WHERE id = ?", [state.decode(), id])


def _status_of(row: Row, sources: Mapping[int, ReceivedReport]) -> CurrentStatus:
    _, revision, report_id, owner, time, overdue, filter_values, former, stored, document = row
    facility, state = json.decode(document, type=Facility), json.decode(stored, type=_State)
    as_of, source = datetime.fromisoformat(time), sources[report_id]
    report = state.report
    if state.has_report and report is None:
        report = _plain_stamp(facility, as_of, source)
    # Only parts that have their own times are looked at again and again, as they age.
    outline = names_of(facility) if state.stamps else None
    status = CurrentStatus(
        known=Known(facility, as_of, report, state.stamps, outline),
        source=source,
        filter_values=json.decode(filter_values, type=FilterValues),
        owner=owner,
        former=json.decode(former, type=tuple[FormerFilterValues, ...]),
        marks=state.marks or NO_MARKS,
        overdue=bool(overdue),
        stale=state.stale or NOTHING_STALE,
        registration=state.registration,
        notes=state.notes or NO_NOTES,
        revision=revision,
        restrictions=state.restrictions,
        holds=state.holds,
        doubts=state.doubts,
        changed=state.changed,
    )
    if state.changed is None:
        status = _from_format_0002(status)
    if state.ambulances is None:
        return status.decided(None, status.received)
    return replace(status, ambulances=state.ambulances)


def _from_format_0002(status: CurrentStatus) -> CurrentStatus:
    """That format had one stamp for a part and its siblings, and one doubt for a whole facility."""
    known = status.known
    if known.stamps:
        stamps = {
            each: stamp for p, stamp in known.stamps.items() for each in parts.with_siblings(p)
        }
        stale = {each for part in status.stale for each in parts.with_siblings(part)}
        stale &= {part for part in parts.names(known.facility) if parts.can_age(part)}
        status = replace(status, known=replace(known, stamps=stamps), stale=frozenset(stale))
    marks = status.marks
    for cause in CAUSES:
        if since := getattr(marks, cause):
            status = status.all_in_doubt(cause, since)
    return status


def _plain_stamp(facility: Facility, as_of: datetime, source: ReceivedReport) -> Stamp:
    return Stamp(as_of, source.sender, facility.last_update)
