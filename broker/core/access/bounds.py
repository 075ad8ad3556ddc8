"""Which facilities a principal may act for, and whose status it may read."""

import glob
import re
from collections.abc import Collection, Iterable

from broker.config.settings import Sees
from broker.model import Value
from broker.rules.registry import Registration
from broker.rules.scope import globs

EVERYTHING = "*"
Patterns = tuple[str, ...] | None  # Of facilities' ids. None stands for all.
_NARROWEST_FIRST: tuple[Sees, ...] = ("own", "region", "all")


class Bounds(Value, frozen=True):
    """As they were granted. `Regions` turns them into ids."""

    facilities: Patterns = ()
    regions: tuple[str, ...] = ()
    sees: Sees = "own"


def granted(facilities: tuple[str, ...], regions: tuple[str, ...], sees: Sees) -> Bounds:
    """The bounds of a stored person or system, for whom "everything" must be said."""
    if EVERYTHING in facilities or EVERYTHING in regions:
        return Bounds(None, (), sees)
    return Bounds(facilities, regions, sees)


class Regions:
    """The registry's regions and merges at one moment.

    A retired facility stays in its regions, so that their subscribers hear of the retirement.
    """

    def __init__(self, registrations: Collection[Registration] = ()) -> None:
        merged = {each.id for each in registrations if each.merged}
        self.successors = {
            alias: each.id for each in registrations for alias in each.aliases if alias in merged
        }
        self.by_facility = {each.id: each.regions for each in registrations if each.regions}
        self._members: dict[str, list[str]] = {}
        for id, regions in self.by_facility.items():
            for region in regions:
                self._members.setdefault(region, []).append(id)
        # A hospital's staff have the same bounds, so they share one answer.
        self._resolved: dict[Bounds, tuple[Patterns, Patterns]] = {}

    def members(self, region: str) -> list[str]:
        return self._members.get(region, [])

    def with_successors(self, patterns: tuple[str, ...]) -> tuple[str, ...]:
        """Whoever was given a facility that has since been merged is given its successor."""
        if not self.successors:
            return patterns
        is_given = globs(patterns).match
        ids = {new for old, new in self.successors.items() if is_given(old) and not is_given(new)}
        return (*patterns, *sorted(map(glob.escape, ids)))

    def resolve(self, bounds: Bounds) -> tuple[Patterns, Patterns]:
        """What these bounds cover, and what they may read."""
        if bounds.facilities is None:
            return None, None
        if bounds not in self._resolved:
            covered = self._with_members(self.with_successors(bounds.facilities), bounds.regions)
            visible: Patterns = covered
            if bounds.sees == "all":
                visible = None
            elif bounds.sees == "region":
                visible = self._with_members(covered, self._regions_of(covered))
            self._resolved[bounds] = covered, visible
        return self._resolved[bounds]

    def _with_members(self, patterns: tuple[str, ...], regions: Iterable[str]) -> tuple[str, ...]:
        ids = {glob.escape(id) for region in regions for id in self.members(region)}
        return (*patterns, *sorted(ids.difference(patterns)))

    def _regions_of(self, patterns: tuple[str, ...]) -> set[str]:
        ids: Iterable[str] = patterns
        if any(map(is_pattern, patterns)):
            ids = filter(globs(patterns).match, self.by_facility)
        return {region for id in ids for region in self.by_facility.get(id, ())}


def is_pattern(text: str) -> bool:
    return bool(re.search(r"[*?\[]", text))


def excess(wanted: Bounds, held: Bounds, covered: Patterns) -> str:
    """Names something in `wanted` that goes beyond `held`, which covers `covered`, or else "".

    A region or a pattern may come to hold more facilities, so today's members do not settle it.
    """
    if covered is None:
        return ""
    if wanted.facilities is None:
        return "every facility"
    for region in wanted.regions:
        if region not in held.regions:
            return f"the region {region}"
    for pattern in wanted.facilities:
        if not _is_within(pattern, covered):
            return f"the facility {pattern}"
    if _NARROWEST_FIRST.index(wanted.sees) > _NARROWEST_FIRST.index(held.sees):
        return f"sees {wanted.sees}"
    return ""


def _is_within(pattern: str, covered: tuple[str, ...]) -> bool:
    if not is_pattern(pattern):
        return bool(globs(covered).match(pattern))
    prefixes = tuple(each[:-1] for each in covered if re.fullmatch(r"[^*?\[]*\*", each))
    return pattern in covered or pattern.startswith(prefixes)
