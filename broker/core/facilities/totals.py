"""Adds up free beds by service code, and counts every facility that it has to leave out.

For a surge it also adds up triage capacity, beds that could be opened, and what is needed or
offered. None of those is a free bed, and an overdue facility adds to none of them.
"""

from collections import Counter, defaultdict
from collections.abc import Collection, Iterable, Sequence
from typing import Literal

from msgspec.structs import asdict

from broker.core.facilities.search import Listing
from broker.model import Value
from broker.rules.ambulances import AmbulanceState
from broker.rules.availability import Availability, EdState, is_not_ok

Level = Literal["state", "county"]
_Stated = dict[str, list[int | None]]  # By code, what each facility adds.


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


class CodeTotal(Value, frozen=True):
    """Patients of one triage colour, or future beds of one service."""

    code: str
    counted: int  # Facilities.
    left_out: int  # Facilities that name the code, but are overdue, closed or without a count.
    count: int | None = None  # Absent when no facility was counted.


class ResourceTotal(Value, frozen=True):
    of: str  # `resources` or `staffing`.
    kind: str
    facilities: int
    size: str = ""
    quantity: float | None = None  # Absent when no facility gave one.


class Total(Value, frozen=True):
    facilities: int
    overdue: int
    ambulances: dict[AmbulanceState, int]
    ed: dict[EdState, int]
    services: tuple[ServiceTotal, ...]
    stale: int = 0  # Facilities that are not overdue, but have a stale part.
    triage: tuple[CodeTotal, ...] = ()
    future: tuple[CodeTotal, ...] = ()
    needs: tuple[ResourceTotal, ...] = ()
    offers: tuple[ResourceTotal, ...] = ()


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
        overdue=sum(listing.overdue for listing in listings),
        ambulances=dict(Counter(listing.ambulances.state for listing in listings)),
        ed=dict(ed),
        services=tuple(_service_total(by_code[code]) for code in sorted(by_code)),
        stale=sum(listing.is_partly_stale for listing in listings),
        triage=_triage(listings),
        future=_future_beds(listings),
        needs=_resources(listings, "needs"),
        offers=_resources(listings, "offers"),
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


def _triage(listings: Sequence[Listing]) -> tuple[CodeTotal, ...]:
    stated: _Stated = defaultdict(list)
    for listing in listings:
        if (department := listing.facility.emergency_department) and department.triage:
            counts = ((each.code, each.count) for each in department.triage)
            _add(stated, counts, can_count=listing.counts_for_triage)
    return _code_totals(stated)


def _future_beds(listings: Sequence[Listing]) -> tuple[CodeTotal, ...]:
    stated: _Stated = defaultdict(list)
    for listing in listings:
        facility = listing.facility
        if not facility.future_services:
            continue
        counts = []
        for ward in facility.future_services:
            if ward.beds:
                counts.append((ward.code, None if is_not_ok(ward.status) else ward.beds.available))
        _add(stated, counts, can_count=not (listing.overdue or is_not_ok(facility.status)))
    return _code_totals(stated)


def _resources(
    listings: Sequence[Listing], side: Literal["needs", "offers"]
) -> tuple[ResourceTotal, ...]:
    ids: defaultdict[tuple[str, str, str], set[str]] = defaultdict(set)
    quantities: dict[tuple[str, str, str], float] = {}
    for listing in listings:
        if listing.overdue:
            continue
        facility = listing.facility
        for of, groups in (("resources", facility.resources), ("staffing", facility.staffing)):
            for item in (item for group in groups for item in getattr(group, side)):
                if side == "offers" and item.quantity is None and _is_stale(listing, of):
                    continue
                key = (of, item.kind.value if item.kind else "", item.size)
                ids[key].add(facility.id)
                if item.quantity is not None:
                    quantities[key] = quantities.get(key, 0) + max(item.quantity, 0)
    return tuple(
        ResourceTotal(of, kind, len(ids[of, kind, size]), size, quantities.get((of, kind, size)))
        for of, kind, size in sorted(ids)
    )


def _is_stale(listing: Listing, part: str) -> bool:
    return any(group.status and group.status.was for group in getattr(listing.facility, part))


def _add(stated: _Stated, counts: Iterable[tuple[str, int | None]], *, can_count: bool) -> None:
    """Takes a code's largest count, as the beds ready in 72 hours include those ready in 24."""
    by_code: dict[str, list[int]] = {}
    for code, count in counts:
        known = by_code.setdefault(code, [])
        if can_count and count is not None:
            known.append(max(count, 0))
    for code, known in by_code.items():
        if code:
            stated[code].append(max(known, default=None))


def _code_totals(stated: _Stated) -> tuple[CodeTotal, ...]:
    found = []
    for code, each in sorted(stated.items()):
        counts = [count for count in each if count is not None]
        left_out = len(each) - len(counts)
        found.append(CodeTotal(code, len(counts), left_out, sum(counts) if counts else None))
    return tuple(found)
