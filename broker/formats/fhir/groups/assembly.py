"""Makes one facility of its Groups. It has the time of the newest, and each count keeps its own."""

from collections.abc import Iterator, Sequence
from datetime import datetime

from msgspec.structs import replace

from broker import model
from broker.errors import Code, quoted
from broker.formats.common.context import Context
from broker.formats.fhir.groups import codes
from broker.formats.fhir.groups.counts import BedSet, Count, Owner
from broker.formats.fhir.groups.details import FacilityDetail
from broker.rules import ages
from broker.rules.words import means_closed

OUT_OF_SERVICE = frozenset({"closed", "suspended", "inactive"})  # The words of `_status`.
_Cells = dict[tuple[str, str], Count]  # By status and state.
_FREE, _TAKEN = ((codes.ACTIVE.code, state) for state in (codes.UNOCCUPIED, codes.OCCUPIED))


def assemble(
    owner: Owner, counts: Sequence[Count], context: Context
) -> tuple[model.Facility, FacilityDetail]:
    """The facility, and what a broker said of it."""
    is_update = context.reading.is_update
    counts = _without_superseded(counts, context)
    last_update = _date(counts, is_update=is_update)
    services = _without_groups(counts)
    for place, cells in _by_place(counts, context).items():
        services += _services(owner, place, cells, is_update=is_update)
    site = _site(counts, context)
    names = (model.OrganizationName(owner.name, owner.npi, "NPI"),) if owner.npi else ()
    facility = replace(
        site.facility(names),
        id=owner.id,
        name=model.Text(owner.name) if owner.name else None,
        last_update=last_update,
        services=tuple(services),
        resources=_resources(counts, last_update, is_update=is_update),
    )
    if is_update:
        return facility, site
    return without_own_time(facility), site


def without_own_time(facility: model.Facility) -> model.Facility:
    """Leaves `as_of` only on the values whose time is not the facility's."""

    def undated(value: model.Value) -> model.Value:
        if isinstance(value, model.Dated) and value.as_of == facility.last_update:
            return replace(value, as_of=None)
        return value

    if not ages.has_any(facility):
        return facility
    return ages.each_value(facility, undated)


def _without_superseded(counts: Sequence[Count], context: Context) -> list[Count]:
    """A broker writes all of a facility's Groups at once, so any older ones are out of date."""
    newest = max((count.last_update for count in counts if count.last_update), default=None)
    kept = [count for count in counts if count.last_update in (None, newest)]
    if behind := len(counts) - len(kept):
        context.warn(f"{behind} of its Groups are older than the rest, and count as unknown")
    return kept


def _site(counts: Sequence[Count], context: Context) -> FacilityDetail:
    """Several Groups repeat what a broker says of the facility. A closure in any of them holds."""
    site, *others = [count.site for count in counts if count.site] or [FacilityDetail()]
    if any(other != site for other in others):
        context.warn("its Groups disagree about the facility; the less open is read")
    for other in others:
        for name in ("ok", "ed_ok", "adult_trauma_ok", "pediatric_trauma_ok"):
            if getattr(other, name) is False:
                site = replace(site, **{name: False})
        if _openness(other.ed_traffic) < _openness(site.ed_traffic):
            site = replace(site, ed_traffic=other.ed_traffic)
    return site


def _openness(traffic: str) -> int:
    if means_closed(traffic):
        return 0
    return {"": 2, "normal": 3}.get(traffic, 1)


def _date(counts: Sequence[Count], *, is_update: bool) -> datetime | None:
    """The facility's time. In a whole report, an undated count takes the oldest time given."""
    times = [time for count in counts if (time := count.last_update or count.at)]
    if not times or (is_update and len(times) < len(counts)):
        return None  # It is dated by its arrival.
    for count in counts:
        count.at = count.at or min(times)
    return max(times)


def _without_groups(counts: Sequence[Count]) -> list[model.Service]:
    """The services that a broker names in an extension. Several of its Groups repeat them."""
    stale = next((count.stale_wards for count in counts if count.stale_wards), ())
    named = {"", *(ward.code for ward in stale)}
    closures = dict.fromkeys(each for count in counts for each in count.closures)
    services = [closure.service() for closure in closures if closure.code not in named]
    return services + [replace(ward, available=None).service() for ward in stale if ward.code]


def _resources(
    counts: Sequence[Count], last_update: datetime | None, *, is_update: bool
) -> tuple[model.Resources, ...]:
    devices = [count for count in counts if count.offers]
    if is_update:  # A Device Group with no count states that the offer is unknown.
        devices += [c for c in counts if c.quantity is None and not (c.place or c.snapshot)]
    if not devices:
        return ()
    offers = tuple(offer.resource() for count in devices for offer in count.offers)
    resources = model.Resources(offers=offers)
    as_of = min((count.at for count in devices if count.at), default=None)
    if as_of != last_update:
        resources = replace(resources, status=model.Status(as_of=as_of))
    ids = tuple(model.ParameterValue(count.group_id) for count in devices if count.group_id)
    if is_update and ids:
        source = model.Extension(codes.OURS, codes.GROUP_IDS, (model.Parameter("id", "", ids),))
        resources = replace(resources, extensions=(source,))
    return (resources,)


def _by_place(counts: Sequence[Count], context: Context) -> dict[BedSet, _Cells]:
    places: dict[BedSet, _Cells] = {}
    for count in counts:
        if count.place:
            cells, key = places.setdefault(count.place, {}), (count.status, count.state)
            first = cells.setdefault(key, count)
            if first.at and count.at and first.at != count.at:
                cells[key] = count if count.at > first.at else first
            elif first.quantity != count.quantity:
                what = f"two Groups count the same {quoted(count.place.kind.name)} beds"
                problem = f"{what}, as {first.quantity} and {count.quantity}"
                context.error(problem, None, Code.DUPLICATE_KEY_IDENTIFIER)
    return places


def _services(
    owner: Owner, place: BedSet, cells: _Cells, *, is_update: bool
) -> list[model.Service]:
    free = cells.get(_FREE)
    if free and free.wards:
        return [ward.service() for ward in free.wards]
    service = model.Service(status=_status(cells), beds=_beds(cells))
    if is_update:
        # The ids are kept with the service, so that a DELETE can find it.
        ids = (count.group_id for count in cells.values() if count.group_id)
        external = tuple(model.ListValue(id, codes.GROUP_IDS) for id in ids)
        service = replace(service, external_codes=external)
    elif service.status:
        service = replace(service, beds=None)
    return list(_named(service, owner, place))


def _status(cells: _Cells) -> model.Status | None:
    """Not OK when all its beds are out of service. Nothing in a Group says that it is OK."""
    if _in_service(cells) or not any(count.quantity for count in cells.values()):
        return None
    words = sorted({"closed" if state == codes.CLOSED else status for status, state in cells})
    return model.Status(False, comment=model.Text(", ".join(words)), as_of=_newest(cells))


def _beds(cells: _Cells) -> model.Beds:
    free = cells.get(_FREE)
    if free is None or free.quantity is None:
        return model.Beds(as_of=_newest(cells))
    parts = _in_service(cells)
    baseline = None
    if _TAKEN in cells and all(c.quantity is not None and _can_be_added(c, free) for c in parts):
        baseline = sum(count.quantity or 0 for count in parts)
    return model.Beds(free.quantity, baseline, as_of=free.at)


def _can_be_added(one: Count, other: Count) -> bool:
    """Counts of different times may hold the same bed twice."""
    if one.at is None or other.at is None:
        return True
    return abs(one.at - other.at) <= ages.OWN_TIME_AFTER


def _newest(cells: _Cells) -> datetime | None:
    return max((count.at for count in cells.values() if count.at), default=None)


def _in_service(cells: _Cells) -> list[Count]:
    return [c for c in cells.values() if c.status == codes.ACTIVE.code and c.state != codes.CLOSED]


def _named(service: model.Service, owner: Owner, place: BedSet) -> Iterator[model.Service]:
    """Isolation beds are listed under their type and again as isolation, as HAVE allows."""
    kind, isolation = place.kind, codes.ISOLATION.get(place.feature)
    kinds = [kind, isolation] if isolation and isolation != kind else [kind]
    within = place.location_name or place.location
    words = [each.name for each in kinds] + [within] * (within not in ("", owner.name, owner.id))
    external = [model.ListValue(coding.code, coding.system) for coding in kind.codings]
    external.append(model.ListValue(place.feature, codes.SANER_TYPES))
    external += service.external_codes
    for each in kinds:
        name = model.Text(", ".join(words))
        yield replace(service, name=name, code=each.service, external_codes=tuple(external))
