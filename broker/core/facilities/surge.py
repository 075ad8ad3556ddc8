"""Totals for a surge: triage capacity, beds that could be opened, and what is needed or offered.

None of these is a free bed. An overdue facility adds to none of them.
"""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from typing import Literal

from broker.core.facilities.search import Listing
from broker.model import Value
from broker.rules.availability import is_not_ok

_Stated = dict[str, list[int | None]]  # By code, what each facility adds.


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


def triage(listings: Sequence[Listing]) -> tuple[CodeTotal, ...]:
    stated: _Stated = defaultdict(list)
    for listing in listings:
        if (department := listing.facility.emergency_department) and department.triage:
            counts = ((each.code, each.count) for each in department.triage)
            _add(stated, counts, can_count=listing.ed not in ("overdue", "closed", "not_ok"))
    return _code_totals(stated)


def future_beds(listings: Sequence[Listing]) -> tuple[CodeTotal, ...]:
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


def resources(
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
    """Of several counts for a code the largest stands: beds in 72 hours include those in 24."""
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
