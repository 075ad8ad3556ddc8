"""Adds up free beds by service code, and counts every facility that it has to leave out."""

from collections import Counter, defaultdict
from collections.abc import Sequence
from typing import Literal

from broker.core.facilities.search import Listing
from broker.model import Value
from broker.model.availability import Availability, EdState

Level = Literal["state", "county"]


class ServiceTotal(Value, frozen=True):
    """Each facility with the service is one of `counted`, `unknown`, `not_ok` and `overdue`."""

    code: str
    counted: int
    unknown: int
    not_ok: int
    overdue: int
    free: int | None = None  # Absent when no facility was counted.
    over_capacity: int = 0
    baseline: int | None = None  # Absent unless every counted facility gave one.


class Total(Value, frozen=True):
    facilities: int
    overdue: int
    ed: dict[EdState, int]
    services: tuple[ServiceTotal, ...]


class AreaTotal(Total, frozen=True):
    state: str = ""
    county: str = ""


def total(listings: Sequence[Listing]) -> Total:
    return Total(*_sums(listings))


def by_area(listings: Sequence[Listing], level: Level) -> tuple[AreaTotal, ...]:
    groups: defaultdict[tuple[str, str], list[Listing]] = defaultdict(list)
    for listing in listings:
        groups[listing.area if level == "county" else (listing.area[0], "")].append(listing)
    return tuple(
        AreaTotal(
            *_sums(group),
            # Spellings may differ in case. The choice must not depend on who reported last.
            state=max(listing.address.state for listing in group),
            county=max(listing.address.county for listing in group) if county else "",
        )
        for (_, county), group in sorted(groups.items())
    )


def _sums(
    listings: Sequence[Listing],
) -> tuple[int, int, dict[EdState, int], tuple[ServiceTotal, ...]]:
    by_code: defaultdict[str, list[Availability]] = defaultdict(list)
    for listing in listings:
        for code, beds in listing.beds.items():
            by_code[code].append(beds)
    ed = Counter(listing.ed for listing in listings)
    services = tuple(_service_total(by_code[code]) for code in sorted(by_code))
    return len(listings), ed["overdue"], dict(ed), services


def _service_total(parts: list[Availability]) -> ServiceTotal:
    states = [part.state for part in parts]
    counts = [part.free for part in parts if part.free is not None]
    baselines = [part.baseline for part in parts if part.baseline is not None]
    return ServiceTotal(
        code=max({part.code for part in parts}),
        counted=len(counts),
        unknown=states.count("unknown"),
        not_ok=states.count("not_ok"),
        overdue=states.count("overdue"),
        free=sum(counts) if counts else None,
        over_capacity=sum(part.over_capacity for part in parts),
        baseline=sum(baselines) if counts and len(baselines) == len(counts) else None,
    )
