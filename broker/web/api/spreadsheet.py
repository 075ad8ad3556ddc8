"""A facility's history as CSV, in which no reported text can become a formula or a number."""

import csv
import io
from collections.abc import Iterable
from datetime import UTC

from broker.model import Beds, Service, Status, Text
from broker.model.status import HistoryEntry

COLUMNS = (
    *("as_of", "received", "mode", "facility_id", "facility_name", "facility_is_ok", "ed_traffic"),
    *("service_code", "service_name", "service_is_ok", "available", "baseline"),
)


def history_csv(reports: Iterable[HistoryEntry], mode: str) -> bytes:
    """A row for each service of each report, with the counts as they were reported."""
    out = io.StringIO()
    writer = csv.writer(out, quoting=csv.QUOTE_NONNUMERIC)
    writer.writerow(COLUMNS)
    for past in reports:
        facility = past.facility
        traffic = facility.emergency_department and facility.emergency_department.traffic
        opening = (
            *(
                at.astimezone(UTC).isoformat(timespec="seconds")
                for at in (past.as_of, past.received)
            ),
            mode,
            *(_text(facility.id), _text(facility.name), _is_ok(facility.status)),
            _text(traffic.status if traffic else ""),
        )
        for service in facility.services or (Service(),):
            beds = service.beds or Beds()
            named = (_text(service.code), _text(service.name), _is_ok(service.status))
            writer.writerow((*opening, *named, beds.available, beds.baseline))
    return out.getvalue().encode("utf-8-sig")  # Without the mark, Excel assumes a local code page.


def _text(value: Text | str | None) -> str:
    if isinstance(value, Text):
        value = value.text
    if value and not value[0].isalpha():
        return f"'{value}"
    return value or ""


def _is_ok(status: Status | None) -> str:
    if status is None or status.is_ok is None:
        return ""
    return str(status.is_ok).lower()
