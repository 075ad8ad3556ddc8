"""A facility's history as CSV, in which no reported text can become a formula or a number."""

import csv
import io
from collections.abc import Iterable
from datetime import UTC, datetime

from broker.model import Beds, Dated, EmergencyDepartment, Service, Status, Text
from broker.rules.status import HistoryEntry

COLUMNS = (
    *("as_of", "received", "mode", "facility_id", "facility_name", "facility_is_ok", "ed_traffic"),
    *("service_code", "service_name", "service_is_ok", "available", "baseline"),
    *("facility_as_of", "ed_as_of", "service_as_of", "beds_as_of", "beds_were", "partial"),
)


def history_csv(reports: Iterable[HistoryEntry], mode: str) -> bytes:
    """A row for each service of each report, with its counts and any times of their own."""
    out = io.StringIO()
    writer = csv.writer(out, quoting=csv.QUOTE_NONNUMERIC)
    writer.writerow(COLUMNS)
    for past in reports:
        facility = past.facility
        traffic = (facility.emergency_department or EmergencyDepartment()).traffic
        opening = (
            *(_time(past.as_of), _time(past.received), mode),
            *(_text(facility.id), _text(facility.name), _is_ok(facility.status)),
            _text(traffic.status if traffic else ""),
        )
        for service in facility.services or (Service(),):
            beds = service.beds or Beds()
            named = (_text(service.code), _text(service.name), _is_ok(service.status))
            times = map(_own_time, (facility.status, traffic, service.status, beds))
            ages = (*times, _text(beds.was), str(past.partial).lower())
            writer.writerow((*opening, *named, beds.available, beds.baseline, *ages))
    return out.getvalue().encode("utf-8-sig")  # Without the mark, Excel assumes a local code page.


def _time(time: datetime) -> str:
    return time.astimezone(UTC).isoformat(timespec="seconds")


def _own_time(value: Dated | None) -> str:
    if value is None or value.as_of is None:
        return ""
    return _time(value.as_of)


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
