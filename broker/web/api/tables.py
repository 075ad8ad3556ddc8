"""CSV downloads, and the columns of totals and of a facility's history."""

from collections.abc import Iterable, Iterator, Sequence
from datetime import UTC
from typing import get_args

from fastapi import Response

from broker.core.coordination.request_table import RequestTable
from broker.core.facilities.totals import Total
from broker.formats.table.csv_writer import Cell, write_csv
from broker.model import Beds, EmergencyDepartment, Service, Status, Text
from broker.rules.ambulances import AmbulanceState
from broker.rules.registry import Registration, filled_in
from broker.rules.status import HistoryEntry

_HISTORY_COLUMNS = (
    *("as_of", "received", "mode", "facility_id", "facility_name", "facility_is_ok", "ed_traffic"),
    *("service_code", "service_name", "service_is_ok", "available", "baseline"),
    *("facility_as_of", "ed_as_of", "service_as_of", "beds_as_of", "beds_were", "partial"),
)
_STATES = get_args(AmbulanceState)
_BEDS = ("free", "over_capacity", "baseline", "counted", "unknown", "not_ok", "overdue")
_TOTALS_COLUMNS = (
    *("mode", "facilities", *(f"ambulances_{state}" for state in _STATES)),
    *("service", *(f"service_{name}" for name in _BEDS)),
)


def csv_file(name: str, columns: Sequence[str], rows: Iterable[Sequence[Cell]]) -> Response:
    headers = {"Content-Disposition": f'attachment; filename="{name}.csv"'}
    return Response(write_csv(columns, rows, UTC), media_type="text/csv", headers=headers)


def totals_csv(totals: Iterable[Total], keys: Sequence[str], mode: str) -> Response:
    """A row for each service of each total. `keys` are the fields that tell the totals apart."""
    rows: list[Sequence[Cell]] = []
    for total in totals:
        opening = [*(getattr(total, key) for key in keys), mode, total.facilities]
        opening += (total.ambulances.get(state, 0) for state in _STATES)
        for service in total.services:
            rows.append([*opening, service.code, *(getattr(service, name) for name in _BEDS)])
        if not total.services:
            rows.append([*opening, None, *(None for _ in _BEDS)])
    return csv_file("totals", (*keys, *_TOTALS_COLUMNS), rows)


def request_csv(table: RequestTable, mode: str) -> Response:
    """A row for each facility. What a silent or closed one can take is empty, never a number."""
    codes = [*table.totals.triage, *table.totals.beds]
    columns = ["request", "mode", "id", "name", "state", "answered", "answered_by", "ambulances"]
    columns += (f"{code}_{what}" for code in codes for what in ("can_take", "sent"))
    rows = []
    for each in table.facilities:
        offers = {code: count for code, count in each.beds.items() if code not in each.down}
        if each.ambulances != "closed":
            offers |= each.triage
        row: list[Cell] = [table.title, mode, each.id, each.name, each.state]
        row += (each.answered, each.answered_by, each.ambulances)
        for code in codes:
            row += (offers.get(code), each.sent.get(code, 0))
        rows.append(row)
    return csv_file(f"request-{table.id}", columns, rows)


def history_csv(
    name: str, reports: Iterable[HistoryEntry], mode: str, entry: Registration | None
) -> Response:
    """A row for each service of each report, with its counts and any times of their own."""
    rows = (row for past in reports for row in _rows(past, mode, entry))
    return csv_file(name, _HISTORY_COLUMNS, rows)


def _rows(past: HistoryEntry, mode: str, entry: Registration | None) -> Iterator[tuple[Cell, ...]]:
    facility = filled_in(past.facility, entry) if entry else past.facility
    traffic = (facility.emergency_department or EmergencyDepartment()).traffic
    opening = (
        *(past.as_of, past.received, mode, facility.id, (facility.name or Text()).text),
        *(_is_ok(facility.status), traffic.status if traffic else ""),
    )
    for service in facility.services or (Service(),):
        beds = service.beds or Beds()
        named = (service.code, (service.name or Text()).text, _is_ok(service.status))
        parts = (facility.status, traffic, service.status, beds)
        times = (part.as_of if part else None for part in parts)
        counts = (beds.available, beds.baseline)
        yield *opening, *named, *counts, *times, beds.was, str(past.partial).lower()


def _is_ok(status: Status | None) -> str:
    if status is None or status.is_ok is None:
        return ""
    return str(status.is_ok).lower()
