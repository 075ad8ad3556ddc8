"""A diversion, or something that is down, and how it shows in a facility's values.

A restriction lies over what the hospital has stated and changes none of it, so its end uncovers
the latest statement, or unknown.
"""

from collections.abc import Iterable
from datetime import UTC, datetime
from typing import Literal

from msgspec.structs import replace

from broker.model import (
    EmergencyDepartment,
    Facility,
    Restricted,
    Service,
    Status,
    Text,
    Traffic,
    Value,
)
from broker.rules import ages, parts
from broker.rules.availability import EMERGENCY, lineage, wards_by_code
from broker.rules.merging import Known, Stamp
from broker.rules.words import means_closed, means_unknown

RestrictionLevel = Literal["closed", "advisory"]
ED, FACILITY, TRAUMA = "ed", "facility", "trauma"
RESTRICTION_DOCUMENTS = "restrictions"  # The kind that they are stored as.
_TRAUMA_SERVICE = "traumaCenter"
_SYNONYMS = {
    EMERGENCY: ED,
    _TRAUMA_SERVICE.lower(): TRAUMA,
    ED: ED,
    FACILITY: FACILITY,
    TRAUMA: TRAUMA,
}
_NEVER = datetime.max.replace(tzinfo=UTC)


class Restriction(Value, frozen=True):
    """One restriction, from its start to its end. Stored as JSON, and served."""

    id: str
    facility: str
    what: str  # `ed`, `facility`, `trauma` or a service's code.
    level: RestrictionLevel
    reason: str
    since: datetime
    until: datetime | None = None  # Without it, it lasts until it is ended.
    by: str = ""  # The person who authorised it.
    client: str = ""  # The one that started it.
    ended: datetime | None = None

    @property
    def mark(self) -> Restricted:
        return Restricted(self.since, self.until, self.reason)

    @property
    def is_diversion(self) -> bool:
        return self.what == ED and self.level == "closed"

    def has_run_out(self, now: datetime) -> bool:
        return self.until is not None and self.until <= now

    def end(self, now: datetime) -> datetime | None:
        """When it was over, if it is."""
        if self.ended is None and self.has_run_out(now):
            return self.until
        return self.ended

    def covers(self, what: str) -> bool:
        """Whether it bears on `ed`, `trauma` or a service's code."""
        own = self.what.lower()
        return own == FACILITY or own in (subject(each) for each in lineage(what.lower()))


def subject(what: str) -> str:
    """The one name for what is restricted, so that a synonym cannot escape its time limit."""
    return _SYNONYMS.get(what.lower(), what)


def parts_of(what: str) -> frozenset[str]:
    """The parts whose values a restriction of this would hide."""
    what = subject(what)
    if what == ED:
        return frozenset([parts.TRAFFIC])
    if what == FACILITY:
        return frozenset(["status", parts.TRAFFIC])
    if what == TRAUMA:
        return frozenset(["adult_trauma", "pediatric_trauma"])
    return frozenset(parts.of_service(what, aspect) for aspect in ("status", "beds"))


def restricted(facility: Facility, restrictions: Iterable[Restriction]) -> Facility:
    """Where several cover one value, it shows the strictest, and of those the last to end."""
    for each in sorted(restrictions, key=lambda r: (r.level == "closed", r.until or _NEVER)):
        mark = each.mark
        down = Status(is_ok=False, colour="red", restricted=mark)
        if each.what == ED:
            facility = diverted(facility, each.level, mark)
        elif each.what == FACILITY:
            facility = diverted(replace(facility, status=down), "closed", mark)
        elif each.what == TRAUMA:
            facility = _without_trauma(facility, down)
        else:
            facility = _with_service(_without_service(facility, each.what, down), each.what, down)
    return facility


def without_relayed(known: Known, copy: Stamp) -> Known:
    """Without the parts that a broker upstream had restricted.

    What the end of a restriction uncovers may be older than it, or nothing at all. Taken as an
    update, that would leave the restriction in force for ever. A late copy ends none.
    """
    values, stamps = parts.split(known.facility), dict(known.stamps or {})
    relayed = [
        part
        for part, value in values.items()
        if part in stamps
        and stamps[part].sender == copy.sender
        and stamps[part].as_of <= copy.as_of
        and any(each.restricted for each in ages.dated_values(value))
    ]
    if not relayed:
        return known
    for part in relayed:
        del values[part], stamps[part]
    facility = parts.assemble(known.facility.id, values)
    facility = replace(facility, last_update=known.facility.last_update)
    return replace(known, facility=facility, stamps=stamps, outline=None)


def diverted(facility: Facility, level: RestrictionLevel, mark: Restricted) -> Facility:
    department = facility.emergency_department or EmergencyDepartment()
    stated = department.traffic or Traffic()
    traffic = Traffic("closed", "red", reason=Text(mark.reason), restricted=mark)
    if level == "advisory":
        if means_closed(stated.status):
            return facility
        # A word that HAVE does not list may mean something stricter, so it stays.
        status = stated.status
        if status in ("normal", "") or means_unknown(status):
            status = "advisory"
        traffic = replace(traffic, status=status)
        if stated.colour != "red":
            traffic = replace(traffic, colour="yellow")
    return replace(facility, emergency_department=replace(department, traffic=traffic))


def _without_trauma(facility: Facility, down: Status) -> Facility:
    facility = _without_service(facility, _TRAUMA_SERVICE, down)
    adult, pediatric = facility.adult_trauma, facility.pediatric_trauma
    if not (adult or pediatric):
        # A centre needs a level, which we do not know. A service needs none.
        return _with_service(facility, _TRAUMA_SERVICE, down)
    if adult:
        facility = replace(facility, adult_trauma=replace(adult, status=down))
    if pediatric:
        facility = replace(facility, pediatric_trauma=replace(pediatric, status=down))
    return facility


def _without_service(facility: Facility, code: str, down: Status) -> Facility:
    services = []
    for service in facility.services:
        if code.lower() in lineage(service.code.lower()):
            service = replace(service, status=down)
        services.append(service)
    return replace(facility, services=tuple(services))


def _with_service(facility: Facility, code: str, status: Status) -> Facility:
    if code.lower() in wards_by_code(facility):
        return facility
    return replace(facility, services=(*facility.services, Service(Text(code), code, status)))
