"""Which Groups a facility has, and what each one counts.

- A service code has one Group for each state. A sub-category is within its type's count, so it
  has a Group only when the type has none.
- Unoccupied means that a patient can be sent there: the free beds of `availability`, or else 0.
- What is unknown has no Group, and a stale count is unknown.
- A Group has the time of its oldest count.
"""

import json
import math
import uuid
from collections.abc import Iterable, Iterator
from datetime import datetime
from typing import NamedTuple

from msgspec.structs import replace

from broker.formats.fhir.groups import codes
from broker.formats.fhir.groups.details import Closure, OfferDetail, StaleWard, WardDetail, clean
from broker.formats.fhir.resources import MAX_QUANTITY, Coding
from broker.model import Beds, Facility, Service
from broker.rules import ages
from broker.rules.availability import EMERGENCY, are_all_down, availability, lineage, wards_by_code

_NAMESPACE = uuid.UUID("5d0c1a3e-7b46-4f0a-9c57-2e8b6f41d9a3")
_STATE_NAMES = {codes.UNOCCUPIED: "unoccupied", codes.OCCUPIED: "occupied"}


class GroupSummary(NamedTuple):
    """A Group, without what all Groups of its facility share."""

    id: str
    name: str
    quantity: int | None = None
    code: tuple[Coding, ...] = ()
    characteristics: tuple[tuple[Coding, tuple[Coding, ...]], ...] = ()  # Each with its values.
    details: tuple[WardDetail | OfferDetail, ...] = ()
    as_of: datetime | None = None  # Only if it is older than the facility.


def summaries(facility: Facility) -> list[GroupSummary]:
    found = [*_beds(facility), *_devices(facility)]
    found = [summary for summary in found if (summary.quantity or 0) <= MAX_QUANTITY]
    # We always write one Group, or a collector would keep showing its old counts.
    return found or [GroupSummary(group_id(facility.id, "none"), "No counts reported")]


def group_id(facility_id: str, *characteristics: str) -> str:
    """Collectors store these ids, so this recipe must never change."""
    return str(uuid.uuid5(_NAMESPACE, json.dumps([facility_id, *characteristics])))


def closures(facility: Facility) -> list[Closure]:
    """The services that are not OK and are in no Group, yet close other beds or the ED."""
    by_code = wards_by_code(facility)
    counted = _counted(facility)
    deciding = {EMERGENCY}.union(*map(lineage, counted))
    return [
        Closure(wards[0].code, _oldest_status(wards))
        for code, wards in by_code.items()
        if code in deciding and counted.isdisjoint(lineage(code)) and are_all_down(wards)
    ]


def stale_wards(facility: Facility) -> list[StaleWard]:
    """The services that are in no Group because their count has gone stale."""
    counted = _counted(facility)
    return [
        StaleWard.of(ward)
        for code, wards in wards_by_code(facility).items()
        if counted.isdisjoint(lineage(code)) and any(w.beds and w.beds.was for w in wards)
        for ward in wards
    ]


def _oldest_status(wards: list[Service]) -> datetime | None:
    return min((w.status.as_of for w in wards if w.status and w.status.as_of), default=None)


def _counted(facility: Facility) -> set[str]:
    return {s.code.lower() for s in facility.services if s.beds and s.beds.available is not None}


def _beds(facility: Facility) -> Iterator[GroupSummary]:
    coded = replace(
        facility, services=tuple(replace(s, code=_token(s.code)) for s in facility.services)
    )
    wards: dict[str, list[WardDetail]] = {}
    for service in facility.services:
        wards.setdefault(_token(service.code).lower(), []).append(WardDetail.of(service))
    counted = _counted(coded)
    usable = {each.code.lower(): each for each in availability(coded)}
    families: dict[str, list[WardDetail]] = {}
    for key, own in wards.items():
        if head := next((above for above in lineage(key) if above in counted), ""):
            families.setdefault(head, []).extend(own)

    for key, family in families.items():
        own = wards[key]
        kind = codes.bed_type(_token(own[0].code))
        as_of = min((ward.as_of for ward in own if ward.as_of), default=None)
        free = _bed_summary(facility, kind, codes.UNOCCUPIED, usable[key].free or 0, tuple(family))
        if usable[key].state == "not_ok":
            # This 0 comes from the closure, which a client that polls by time must not miss.
            yield free
        else:
            yield free._replace(as_of=as_of)
        if (occupied := occupied_beds(own)) is not None:
            yield _bed_summary(facility, kind, codes.OCCUPIED, occupied, ())._replace(as_of=as_of)


def occupied_beds(wards: Iterable[WardDetail | Beds]) -> int | None:
    """None unless every ward has both counts, and they agree."""
    total = 0
    for ward in wards:
        if ward.available is None or ward.baseline is None or ward.available > ward.baseline:
            return None
        total += ward.baseline - ward.available
    return total


def _bed_summary(
    facility: Facility,
    kind: codes.BedType,
    state: str,
    quantity: int,
    wards: tuple[WardDetail, ...],
) -> GroupSummary:
    characteristics = (
        (codes.STATUS, (codes.ACTIVE,)),
        (codes.STATE, (Coding(codes.BED_STATES, state),)),
        (codes.TYPE, (*kind.codings, Coding(codes.SERVICE_CODES, kind.service))),
        (codes.FEATURE, (Coding(codes.SANER_TYPES, kind.feature),)),
    )
    id = group_id(facility.id, "bed", kind.service.lower(), state)
    return GroupSummary(
        id, f"{kind.name}: {_STATE_NAMES[state]}", quantity, (codes.BED,), characteristics, wards
    )


def _devices(facility: Facility) -> Iterator[GroupSummary]:
    kinds: dict[tuple[str, str, str], list[OfferDetail]] = {}
    for resources in facility.resources:
        for item in resources.offers:
            if item.kind and clean(item.kind.value) and (item.quantity or 0) >= 0:
                offer = OfferDetail(item.kind.value, item.kind.list_uri, item.size, item.quantity)
                kinds.setdefault((offer.list_uri, offer.kind, offer.size), []).append(offer)
    as_of = ages.time_of(Facility(resources=facility.resources))
    for (list_uri, kind, size), offers in kinds.items():
        if known := [offer.quantity for offer in offers if offer.quantity is not None]:
            code = (Coding("%20".join(clean(list_uri).split()), _token(kind)),)
            yield GroupSummary(
                group_id(facility.id, "device", list_uri, kind, size),
                f"{kind} ({size}): on offer" if size else f"{kind}: on offer",
                math.floor(math.fsum(known)),
                code,
                ((codes.DEVICE_STATUS, (codes.DEVICE_ACTIVE,)), (codes.DEVICE_TYPE, code)),
                tuple(offers),
                as_of,
            )


def _token(text: str) -> str:
    """As a FHIR code, which has single spaces at most."""
    return " ".join(clean(text).split()) or codes.UNSPECIFIED
