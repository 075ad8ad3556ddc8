"""Which facilities a subscription covers.

Scopes and facilities both have index keys, and can match only if they share one. So a change
finds its subscribers, and a subscriber its facilities, without looking at the rest.
"""

import math
import re
from collections.abc import Hashable, Iterable, Iterator
from fnmatch import translate
from functools import lru_cache

from broker.model import Facility, Value
from broker.rules.availability import lineage
from broker.rules.query import Circle

EVERYWHERE = "*"
_EARTH_KM = 6371.0088
_MAX_CELLS = 64  # A circle that spans more one-degree cells is checked against every change.


class FilterValues(Value, frozen=True):
    """All that a scope asks of a facility, besides its id. Stored as JSON."""

    organizations: frozenset[str] = frozenset()
    services: frozenset[str] = frozenset()  # Lower case, with `surgery` for `surgery.hand`.
    position: tuple[float, float] | None = None
    regions: frozenset[str] = frozenset()
    retired: bool = False  # Then it is in no scope.

    @classmethod
    def of(
        cls, facility: Facility, organizations: frozenset[str], regions: Iterable[str] = ()
    ) -> "FilterValues":
        codes = [service.code for service in facility.services]
        if facility.emergency_department:
            codes.append("emergencydepartment")
        centres = (facility.adult_trauma, facility.pediatric_trauma)
        if any(centre and centre.level != "no trauma" for centre in centres):
            codes.append("traumacenter")
        services = _with_lineage(tuple(codes))
        return cls(organizations, services, facility.position, frozenset(regions))

    def index_keys(self, facility_id: str) -> Iterator[Hashable]:
        yield EVERYWHERE
        yield "id", facility_id
        yield from (("organization", id) for id in self.organizations | self.regions)
        yield from (("service", code) for code in self.services)
        if self.position:
            yield "cell", math.floor(self.position[0]), math.floor(self.position[1]) % 360


@lru_cache(maxsize=256)  # A facility's codes seldom change, and many have the same.
def _with_lineage(codes: tuple[str, ...]) -> frozenset[str]:
    return frozenset(each for code in map(str.lower, codes) for each in (code, *lineage(code)))


class Scope(Value, frozen=True, cache_hash=True):
    """Every part that is set must hold."""

    ids: frozenset[str] = frozenset()
    addressee: str = ""  # A facility, the organisation that reports it, or one of its regions.
    services: frozenset[str] = frozenset()  # Lower case.
    near: Circle | None = None
    bounds: tuple[str, ...] | None = None  # The facilities that the client may see.
    regions: frozenset[str] = frozenset()

    def allows(self, facility_id: str) -> bool:
        if self.ids and facility_id not in self.ids:
            return False
        return self.bounds is None or bool(globs(self.bounds).match(facility_id))

    def matches(self, facility_id: str, values: FilterValues) -> bool:
        addressee, near, at = self.addressee, self.near, values.position
        if values.retired:
            return False
        is_addressed = addressee in values.organizations or addressee in values.regions
        if addressee and addressee != facility_id and not is_addressed:
            return False
        if self.services and self.services.isdisjoint(values.services):
            return False
        if self.regions and self.regions.isdisjoint(values.regions):
            return False
        if near and not (at and distance_km((near.latitude, near.longitude), at) <= near.km):
            return False
        return self.allows(facility_id)

    def index_keys(self) -> list[Hashable]:
        if self.ids:
            return [("id", id) for id in self.ids]
        if self.addressee:
            return [("id", self.addressee), ("organization", self.addressee)]
        if self.bounds is not None and not set("".join(self.bounds)) & set("*?["):
            return [("id", id) for id in set(self.bounds)]
        if self.near and (cells := _cells(self.near)):
            return cells
        return [("service", code) for code in self.services] or [EVERYWHERE]


@lru_cache(maxsize=4096)
def globs(patterns: tuple[str, ...]) -> re.Pattern[str]:
    return re.compile("|".join(map(translate, patterns)) or "(?!)")


def distance_km(a: tuple[float, float], b: tuple[float, float]) -> float:
    """Along a great circle, not along roads."""
    lat_a, lon_a, lat_b, lon_b = map(math.radians, (*a, *b))
    across = math.cos(lat_a) * math.cos(lat_b) * math.sin((lon_b - lon_a) / 2) ** 2
    return 2 * _EARTH_KM * math.asin(min(1, math.sqrt(math.sin((lat_b - lat_a) / 2) ** 2 + across)))


def _cells(circle: Circle) -> list[Hashable]:
    height = math.degrees(circle.km / _EARTH_KM) + 1e-6
    farthest = abs(circle.latitude) + height
    if farthest >= 89:
        return []
    width = height / math.cos(math.radians(farthest))
    rows = range(math.floor(circle.latitude - height), math.floor(circle.latitude + height) + 1)
    columns = range(math.floor(circle.longitude - width), math.floor(circle.longitude + width) + 1)
    if len(rows) * len(columns) > _MAX_CELLS:
        return []
    return [("cell", row, column % 360) for row in rows for column in columns]
