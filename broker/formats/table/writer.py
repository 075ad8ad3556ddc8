"""Current status, and the template, in our own columns. No text can become a formula."""

import io
from collections.abc import Iterable, Iterator, Sequence
from datetime import datetime
from typing import NamedTuple

from broker.formats.table.csv_writer import Cell, write_csv
from broker.model import Dated, Facility
from broker.rules.ambulances import AmbulanceState
from broker.rules.availability import (
    Availability,
    availability,
    is_not_ok,
    wards_by_code,
)

TEMPLATE = (
    *("id", "name", "updated", "ed_status"),
    *("service", "available", "baseline", "occupied"),
)
COLUMNS = (
    *("id", "name", "updated", "overdue", "mode", "facility_status", "ed_status"),
    *("service", "beds_state", "available", "baseline", "service_status"),
    *("status_as_of", "ed_as_of", "service_as_of", "kind", "latitude", "longitude"),
)
MEDIA_TYPES = {
    "csv": "text/csv; charset=utf-8",
    "xlsx": "application/vnd.openxmlformats-officedocument.spreadsheetml.sheet",
}
_ED_STATUS = {"open": "normal", "advisory": "advisory", "closed": "closed", "unknown": "unknown"}
_STATUS = {True: "ok", False: "not_ok", None: "unknown"}
_LONGEST = 32_000  # Characters. Excel's cells hold little more.


class ExportedFacility(NamedTuple):
    facility: Facility
    ambulances: AmbulanceState
    overdue: bool = False


class Table(NamedTuple):
    """One sheet of a workbook. Its first two columns are formatted as text, as ids must be."""

    name: str
    header: Sequence[str]
    rows: Iterable[Sequence[Cell]]


def write_status(shown: Iterable[ExportedFacility], form: str, *, drill: bool) -> bytes:
    """`form` is csv or xlsx. A count is written only if `availability` gives one."""
    mode = "drill" if drill else "live"
    rows = (row for each in shown for row in _rows(each, mode))
    return _written(COLUMNS, ([row.get(column) for column in COLUMNS] for row in rows), form)


def write_template(form: str) -> bytes:
    """It has no rows, because an example that was left in would be sent as a hospital."""
    return _written(TEMPLATE, [], form)


def write_blank_counts(rows: Iterable[tuple[str, str, str]], mode: str) -> bytes:
    """A workbook to fill in. Each row is an id, a name and a service."""
    header = ("id", "name", "service", "available", "mode")
    return _written(header, ([*row, None, mode] for row in rows), "xlsx")


def _rows(shown: ExportedFacility, mode: str) -> Iterator[dict[str, Cell]]:
    facility, ambulances, overdue = shown
    latitude, longitude = facility.position or (None, None)
    department = facility.emergency_department
    is_ok = facility.status.is_ok if facility.status else None
    opening: dict[str, Cell] = {
        "id": facility.id,
        "name": facility.name.text if facility.name else None,
        "updated": facility.last_update,
        "overdue": "yes" if overdue else "no",
        "mode": mode,
        "facility_status": _STATUS[None if overdue and is_ok else is_ok],
        "ed_status": _ED_STATUS[ambulances],
        "status_as_of": _oldest([facility.status]),
        "ed_as_of": _oldest([department.traffic if department else None]),
        "kind": facility.kind,
        "latitude": latitude,
        "longitude": longitude,
    }
    services = availability(facility, overdue=overdue)
    if not services:
        yield opening
    wards = wards_by_code(facility)
    closed = {each.code for each in availability(facility) if each.state == "not_ok"}
    for each in services:
        own = wards[each.code.lower()]
        is_ok = None
        if each.code in closed:
            is_ok = False
        elif not overdue and any(ward.status and ward.status.is_ok for ward in own):
            is_ok = True
        baselines = [w.beds.baseline for w in own if w.beds and not is_not_ok(w.status)]
        baseline = each.baseline
        if each.state == "unknown" and baselines and None not in baselines:
            baseline = sum(filter(None, baselines))
        yield opening | {
            "service": each.code,
            "beds_state": each.state,
            "available": _available(each),
            "baseline": baseline,
            "service_status": _STATUS[is_ok],
            "service_as_of": _oldest([part for ward in own for part in (ward.beds, ward.status)]),
        }


def _available(beds: Availability) -> int | None:
    if beds.free == 0:
        return -beds.over_capacity
    return beds.free


def _oldest(values: list[Dated | None]) -> datetime | None:
    return min((each.as_of for each in values if each and each.as_of), default=None)


def _written(header: tuple[str, ...], rows: Iterable[list[Cell]], form: str) -> bytes:
    if form == "xlsx":
        return write_workbook(Table("Status", header, rows))
    return write_csv(header, rows, quote_header=False)


def write_workbook(*tables: Table) -> bytes:
    from xlsxwriter import Workbook  # type: ignore[import-untyped]

    out = io.BytesIO()
    with Workbook(out, {"in_memory": True}) as workbook:
        text, bold = workbook.add_format({"num_format": "@"}), workbook.add_format({"bold": True})
        for name, header, rows in tables:
            sheet = workbook.add_worksheet(name)
            sheet.set_column(0, 1, 28, text)
            if len(header) > 2:
                sheet.set_column(2, len(header) - 1, 22)
            sheet.freeze_panes(1, 0)
            sheet.write_row(0, 0, header, bold)
            for number, row in enumerate(rows, 1):
                for column, cell in enumerate(row):
                    if isinstance(cell, datetime):
                        cell = cell.isoformat(timespec="seconds")
                    if isinstance(cell, str) and cell:
                        sheet.write_string(number, column, _not_markup(cell[:_LONGEST]), text)
                    elif isinstance(cell, int | float):
                        sheet.write_number(number, column, cell)
    return out.getvalue()


def _not_markup(text: str) -> str:
    """XlsxWriter takes text between these tags for its own XML, and would not escape it."""
    if text.startswith("<r>") and text.endswith("</r>"):
        return f"{text} "
    return text
