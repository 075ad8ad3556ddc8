"""Makes one facility of its Groups.

A facility has one time, and no count may pass for newer than it is. So it takes the time of its
oldest count, and a count that lags the newest by more than `SAME_ROUND` becomes unknown.
"""

from collections.abc import Callable, Iterator, Sequence
from datetime import datetime, timedelta

from msgspec.structs import replace

from broker import model
from broker.errors import Code, quoted
from broker.formats.context import Context
from broker.formats.fhir.groups import codes
from broker.formats.fhir.groups.counts import BedSet, Count, Owner
from broker.formats.fhir.groups.details import Site

SAME_ROUND = timedelta(minutes=5)
_Cells = dict[tuple[str, str], Count]  # By status and state.
_FREE, _TAKEN = ((codes.ACTIVE.code, state) for state in (codes.UNOCCUPIED, codes.OCCUPIED))


def assemble(
    owner: Owner, counts: Sequence[Count], context: Context
) -> tuple[model.Facility, model.Organization | None]:
    """The facility, and the organisation that reported it."""
    newest = max((count.at for count in counts if count.at), default=None)

    def is_fresh(count: Count) -> bool:
        # A broker's Groups of one report share its time, so an older one has been superseded.
        slack = timedelta() if count.snapshot else SAME_ROUND
        return not (count.at and newest) or newest - count.at <= slack

    fresh = list(filter(is_fresh, counts))
    if behind := len(counts) - len(fresh):
        context.warn(f"{behind} of its Groups are older than the rest, and count as unknown", None)
    closures = dict.fromkeys(each for count in fresh for each in count.closures if each.code)
    services = [closure.service() for closure in closures]
    services += [
        service
        for place, cells in _by_place(counts, context).items()
        for service in _services(owner, place, cells, is_fresh)
    ]
    offers = tuple(offer.resource() for count in fresh for offer in count.offers)
    site = next((count.site for count in fresh if count.site), Site())
    names = (model.OrganizationName(owner.name, owner.npi, "NPI"),) if owner.npi else ()
    facility = replace(
        site.facility(names),
        id=owner.id,
        name=model.Text(owner.name) if owner.name else None,
        last_update=min((count.at for count in fresh if count.at), default=None),
        services=tuple(services),
        resources=(model.Resources(offers=offers),) if offers else (),
    )
    return facility, site.reporter


def withheld(service: model.Service, at: datetime | None) -> model.Service:
    """The service with its status and counts unknown, and a remark on what was last said."""
    beds = service.beds or model.Beds()
    remarks = beds.remarks
    if beds.available is not None and at:
        remarks = model.Text(f"No current count; it was {beds.available} at {at.isoformat()}")
    unknown = model.Beds(remarks=remarks) if remarks else None
    return model.Service(service.name, service.code, None, service.external_codes, unknown)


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
    owner: Owner, place: BedSet, cells: _Cells, is_fresh: Callable[[Count], bool]
) -> Iterator[model.Service]:
    free = cells.get(_FREE)
    if free and free.wards:
        services = [ward.service() for ward in free.wards]
    else:
        service = model.Service(status=_status(cells), beds=_beds(cells, is_fresh))
        services = list(_named(service, owner, place))
    holds = is_fresh(free) if free else any(map(is_fresh, cells.values()))
    for service in services:
        yield service if holds else withheld(service, free.at if free else None)


def _status(cells: _Cells) -> model.Status | None:
    """Not OK when all its beds are out of service. Nothing in a Group says that it is OK."""
    if _in_service(cells) or not any(count.quantity for count in cells.values()):
        return None
    words = sorted({"closed" if state == codes.CLOSED else status for status, state in cells})
    return model.Status(False, comment=model.Text(", ".join(words)))


def _beds(cells: _Cells, is_fresh: Callable[[Count], bool]) -> model.Beds | None:
    if _FREE not in cells or (available := cells[_FREE].quantity) is None:
        return None
    parts = _in_service(cells)
    is_whole = _TAKEN in cells and all(is_fresh(c) and c.quantity is not None for c in parts)
    return model.Beds(available, sum(c.quantity or 0 for c in parts) if is_whole else None)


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
    for each in kinds:
        name = model.Text(", ".join(words))
        yield replace(service, name=name, code=each.service, external_codes=tuple(external))
