"""Adds up free beds by service code, and counts every facility that it has to leave out."""

from collections import Counter, defaultdict
from collections.abc import Collection, Sequence
from typing import Literal

from msgspec.structs import asdict

from broker.core.facilities import surge
from broker.core.facilities.search import Listing
from broker.model import Value
from broker.rules.availability import Availability, EdState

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
    stale: int = 0  # Those of `unknown` that gave a count, too long ago.


class Total(Value, frozen=True):
    facilities: int
    overdue: int
    ed: dict[EdState, int]
    services: tuple[ServiceTotal, ...]
    stale: int = 0  # Facilities that are not overdue, but have a stale part.
    triage: tuple[surge.CodeTotal, ...] = ()
    future: tuple[surge.CodeTotal, ...] = ()
    needs: tuple[surge.ResourceTotal, ...] = ()
    offers: tuple[surge.ResourceTotal, ...] = ()


class AreaTotal(Total, frozen=True):
    state: str = ""
    county: str = ""
    region: str = ""


def total(listings: Sequence[Listing]) -> Total:
    by_code: defaultdict[str, list[Availability]] = defaultdict(list)
    for listing in listings:
        for code, beds in listing.beds.items():
            by_code[code].append(beds)
    ed = Counter(listing.ed for listing in listings)
    return Total(
        facilities=len(listings),
        overdue=ed["overdue"],
        ed=dict(ed),
        services=tuple(_service_total(by_code[code]) for code in sorted(by_code)),
        stale=sum(listing.is_partly_stale for listing in listings),
        triage=surge.triage(listings),
        future=surge.future_beds(listings),
        needs=surge.resources(listings, "needs"),
        offers=surge.resources(listings, "offers"),
    )


def by_area(listings: Sequence[Listing], level: Level) -> tuple[AreaTotal, ...]:
    groups: defaultdict[tuple[str, str], list[Listing]] = defaultdict(list)
    for listing in listings:
        groups[listing.area if level == "county" else (listing.area[0], "")].append(listing)
    return tuple(
        AreaTotal(
            **asdict(total(group)),
            # Spellings may differ in case. The choice must not depend on who reported last.
            state=max(listing.address.state for listing in group),
            county=max(listing.address.county for listing in group) if county else "",
        )
        for (_, county), group in sorted(groups.items())
    )


def by_region(listings: Sequence[Listing], only: Collection[str]) -> tuple[AreaTotal, ...]:
    """A facility counts in each of its regions. Those in none come first, under no name."""
    groups: defaultdict[str, list[Listing]] = defaultdict(list)
    for listing in listings:
        for region in listing.status.filter_values.regions or ("",):
            # A region that was not asked for would show only its overlap with one that was.
            if region in only or not only:
                groups[region].append(listing)
    return tuple(AreaTotal(**asdict(total(groups[name])), region=name) for name in sorted(groups))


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
        stale=sum(part.stale for part in parts),
    )
