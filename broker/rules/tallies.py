"""The few figures that a summary needs of status requests and offload times.

Requests and reports are deleted long before episodes are, so these are stored apart from them.
"""

from datetime import UTC, datetime, tzinfo
from typing import Literal, NamedTuple

from broker.rules import parts
from broker.rules.status import CurrentStatus

TallyKind = Literal["asked", "answered", "late", "offload"]
_BY_ROAD = {"land": f"{parts.OFFLOADS}.land", "": parts.OFFLOADS}  # The part of each kind.


class Tally(NamedTuple):
    """One thing to count. Those with the same facility, kind and time share a stored row."""

    facility: str
    kind: TallyKind
    at: datetime  # When the request was opened; for an offload time, the start of its day.
    minutes: float = 0


def new_offload_minutes(before: CurrentStatus | None, after: CurrentStatus) -> int | None:
    """The offload time that a change newly states. To confirm one is not to state it again."""
    stated = _stated_offload(after)
    if stated is None or after.overdue or (before and _stated_offload(before) == stated):
        return None
    return stated[0]


def start_of_day(time: datetime, zone: tzinfo) -> datetime:
    midnight = time.astimezone(zone).replace(hour=0, minute=0, second=0, microsecond=0, fold=0)
    return midnight.astimezone(UTC)


def _stated_offload(status: CurrentStatus) -> tuple[int, datetime] | None:
    department = status.known.facility.emergency_department
    for offload in department.offloads if department else ():
        part = _BY_ROAD.get(offload.kind)
        if part and offload.minutes is not None and (stamp := status.known.stamp_of(part)):
            return offload.minutes, stamp.claimed or stamp.as_of
    return None
