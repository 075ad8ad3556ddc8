"""Fits a batch to what the broker holds.

A report replaces a facility whole, but a FHIR batch speaks only of the Groups in it. So the bed
types that it leaves out are carried over, under the rule for Groups of different ages.
"""

from collections.abc import Callable, Sequence
from datetime import datetime
from typing import NamedTuple

from msgspec.structs import replace

from broker.errors import Code
from broker.formats.fhir.groups import codes
from broker.formats.fhir.groups.assembly import SAME_ROUND, withheld
from broker.formats.fhir.groups.reader import COPY_REMARK, Parsed
from broker.model import Facility, Report, Service
from broker.model.reading import Finding


class Held(NamedTuple):
    """The same sender's last report of a facility."""

    facility: Facility
    header: Report
    as_of: datetime


def fit(parsed: Parsed, held: Callable[[str], Held | None], now: datetime) -> None:
    reading = parsed.reading

    def fitted(facility: Facility, header: Report) -> Facility | None:
        last = held(facility.id)
        if last is None:
            return facility
        at = min(facility.last_update or now, now)
        # On an open broker all senders look alike, so the intake cannot tell this echo.
        is_copy = header.remarks == COPY_REMARK and last.header.remarks != COPY_REMARK
        if is_copy and at <= last.as_of and _name(facility) == _name(last.facility):
            return None
        if facility.id in parsed.whole or at < last.as_of:
            return facility
        facility, note = _completed(facility, last, at)
        if note:
            reading.warnings.append(Finding(note, Code.MESSAGE_ACCEPTED, facility.id))
        return facility

    reading.reports = [
        replace(
            report, facilities=tuple(filter(None, (fitted(f, report) for f in report.facilities)))
        )
        for report in reading.reports
    ]


def _completed(new: Facility, last: Held, at: datetime) -> tuple[Facility, str]:
    old = last.facility
    missing = _left_out(old.services, new.services)
    counted = [s.code for s in missing if s.beds and s.beds.available is not None]
    left_out = f"the batch leaves out {', '.join(dict.fromkeys(counted))}"
    since = last.as_of.isoformat()
    new = replace(new, location=new.location or old.location)
    if counted and at - last.as_of <= SAME_ROUND:
        # Counts that are kept must keep the word that the facility or a part of it is closed.
        new = replace(
            new,
            last_update=last.as_of,
            status=new.status or old.status,
            emergency_department=new.emergency_department or old.emergency_department,
            adult_trauma=new.adult_trauma or old.adult_trauma,
            pediatric_trauma=new.pediatric_trauma or old.pediatric_trauma,
            resources=new.resources or old.resources,
        )
        note = f"{left_out}; kept, so the facility is still dated {since}"
    else:
        missing = [withheld(service, last.as_of) for service in missing]
        note = f"{left_out}, last counted at {since}; now unknown" if counted else ""
    # In the order that they had, so that a batch which changes nothing causes no push.
    order = {(s.code, s.name): position for position, s in enumerate(old.services)}
    services = sorted((*new.services, *missing), key=lambda s: order.get((s.code, s.name), 2**31))
    return replace(new, services=tuple(services)), note


def _left_out(old: Sequence[Service], new: Sequence[Service]) -> list[Service]:
    """Services made from Groups are told apart by name. Any other gives way to its code."""
    new_codes = {each.code.lower() for each in new}
    new_names = {(each.code.lower(), each.name) for each in new}
    other_codes = {each.code.lower() for each in new if not _is_from_groups(each)}

    def is_restated(service: Service) -> bool:
        code = service.code.lower()
        if _is_from_groups(service) and code not in other_codes:
            return (code, service.name) in new_names
        return code in new_codes

    return [service for service in old if not is_restated(service)]


def _is_from_groups(service: Service) -> bool:
    return any(code.list_uri == codes.SANER_TYPES for code in service.external_codes)


def _name(facility: Facility) -> str:
    return facility.name.text if facility.name else ""
