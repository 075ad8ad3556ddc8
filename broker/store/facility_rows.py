"""A facility's current status as a row of the table `facilities`, and back."""

from collections.abc import Mapping
from datetime import datetime

from msgspec import json

from broker.model import Facility, Value
from broker.model.marks import NO_MARKS, Marks
from broker.model.merging import Known, Stamp
from broker.model.registry import Registration
from broker.model.restrictions import Restriction
from broker.model.scope import FilterValues
from broker.model.status import (
    NO_NOTES,
    NOTHING_STALE,
    CurrentStatus,
    FormerFilterValues,
    Notes,
    ReceivedReport,
)
from broker.store.session import Row

COLUMNS = "id, revision, report_id, owner, as_of, overdue, traits, former, state, document"


class _State(Value, frozen=True):
    """The column `state`. It is empty for a facility that has had only whole reports."""

    has_report: bool = True
    report: Stamp | None = None  # Only where the row's other columns do not give it.
    stamps: dict[str, Stamp] | None = None
    stale: frozenset[str] | None = None
    marks: Marks | None = None
    registration: Registration | None = None
    notes: Notes | None = None
    restrictions: tuple[Restriction, ...] = ()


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
    )
    return (
        *(status.id, status.revision, status.source.id, status.owner),
        *(status.as_of.isoformat(), int(status.overdue)),
        *(json.encode(each).decode() for each in (status.filter_values, status.former, state)),
        document or json.encode(known.facility).decode(),
    )


def status_of(row: Row, sources: Mapping[int, ReceivedReport]) -> CurrentStatus:
    _, revision, report_id, owner, time, overdue, filter_values, former, stored, document = row
    facility, state = json.decode(document, type=Facility), json.decode(stored, type=_State)
    as_of, source = datetime.fromisoformat(time), sources[report_id]
    report = state.report
    if state.has_report and report is None:
        report = _plain_stamp(facility, as_of, source)
    return CurrentStatus(
        known=Known(facility, as_of, report, state.stamps),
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
    )


def _plain_stamp(facility: Facility, as_of: datetime, source: ReceivedReport) -> Stamp:
    return Stamp(as_of, source.sender, facility.last_update)
