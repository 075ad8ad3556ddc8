"""A hold is an authority's order that suspends diversion.

It is the only thing that can make a hospital look more open than it asked, so it is narrow. It
lifts ED diversions, and a reported closure only if a coordinator named the hospital. What is left
must be open or on advisory, or the hold changes nothing.
"""

from collections.abc import Sequence
from datetime import datetime

from msgspec.structs import replace

from broker.model import Facility, Restricted, Traffic, Value
from broker.rules import parts
from broker.rules.merging import Known
from broker.rules.restrictions import Restriction, diverted
from broker.rules.words import means_closed

HOLD_DOCUMENTS = "holds"  # This kind is kept as long as episodes are, for the summary.


class Hold(Value, frozen=True):
    """Stored as JSON, and served."""

    id: str
    facilities: tuple[str, ...]  # A region's are those that it had when the hold began.
    reason: str
    since: datetime
    until: datetime
    region: str = ""  # It is empty if the coordinator named the facilities.
    who: str = ""
    automatic: bool = False  # The region's threshold started it.
    ended: datetime | None = None

    def is_in_force(self, now: datetime) -> bool:
        return self.ended is None and now < self.until


class ReportedClosure(Value, frozen=True):
    """A closure is the same one while the same sender says it in the same words."""

    traffic: Traffic
    sender: str


class HeldOpen(Value, frozen=True):
    """A hold as it lies on one facility. Stored as JSON."""

    id: str
    since: datetime
    until: datetime
    closure: ReportedClosure | None = None  # The one that it overrides, until that changes.
    automatic: bool = False


def reported_closure(known: Known) -> ReportedClosure | None:
    """One that a broker upstream has marked as a restriction is that broker's to lift."""
    department = known.facility.emergency_department
    traffic = department.traffic if department else None
    if traffic is None or traffic.restricted or not means_closed(traffic.status):
        return None
    stamp = known.stamp_of(parts.TRAFFIC)
    return ReportedClosure(traffic, stamp.sender if stamp else "")


def in_force(holds: Sequence[HeldOpen], known: Known, now: datetime) -> tuple[HeldOpen, ...]:
    """Those that have not run out. A hold stops overriding a closure once that has changed."""
    standing = []
    for each in holds:
        if each.closure and each.closure != reported_closure(known):
            each = replace(each, closure=None)
        if now < each.until:
            standing.append(each)
    return tuple(standing)


def lifted(
    facility: Facility, restrictions: Sequence[Restriction], holds: Sequence[HeldOpen]
) -> tuple[Facility, list[Restriction]]:
    """The facility and its restrictions, without what the holds may override."""
    department = facility.emergency_department
    if department and department.traffic and any(each.closure for each in holds):
        traffic = replace(department.traffic, status="advisory", colour="")
        facility = replace(facility, emergency_department=replace(department, traffic=traffic))
    return facility, [each for each in restrictions if not each.is_diversion]


def has_met_threshold(before: Sequence[HeldOpen], after: Sequence[HeldOpen]) -> bool:
    """Whether a threshold has just put a hold on this ED.

    That change is the policy's doing, so it is not credited to the sender whose closure set it off.
    """
    earlier = {each.id for each in before}
    return any(each.automatic and each.id not in earlier for each in after)


def last_to_end(holds: Sequence[HeldOpen]) -> HeldOpen:
    """While there is a reported closure, only a hold that overrides it keeps the ED open."""
    return max(holds, key=lambda each: (each.closure is not None, each.until))


def end_of_advisory(mark: Restricted) -> datetime:
    """A closure that is held open is an advisory until it ends, or until the hold does."""
    return min(filter(None, (mark.until, mark.held_open_until)))


def relayed(facility: Facility) -> Restricted | None:
    """The mark of a closure that a broker upstream holds open."""
    department = facility.emergency_department
    mark = department.traffic.restricted if department and department.traffic else None
    return mark if mark and mark.held_open_until else None


def closes_again_at(facility: Facility) -> datetime | None:
    """When a hold upstream ends, if its closure outlasts it. The link may be down by then."""
    mark = relayed(facility)
    if mark and end_of_advisory(mark) != mark.until:
        return mark.held_open_until
    return None


def closed_again(facility: Facility) -> Facility:
    """The facility as it would be without any hold upstream."""
    if mark := relayed(facility):
        return diverted(facility, "closed", replace(mark, held_open_until=None))
    return facility
