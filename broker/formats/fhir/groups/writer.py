"""Writes facilities as Groups, and the Bundles and OperationOutcomes around them."""

from collections.abc import Iterable
from typing import Protocol

from msgspec import Raw

from broker.formats.fhir.groups import codes
from broker.formats.fhir.groups.details import (
    AmbulancesDetail,
    Detail,
    FacilityDetail,
    Snapshot,
    clean,
)
from broker.formats.fhir.groups.summaries import GroupSummary, closures, stale_wards, summaries
from broker.formats.fhir.resources import (
    Bundle,
    BundleEntry,
    Characteristic,
    Coding,
    Concept,
    EntryRequest,
    EntrySearch,
    Group,
    Identifier,
    Issue,
    Link,
    Meta,
    Outcome,
    Reference,
    Response,
    encode,
)
from broker.model import Facility, Organization
from broker.rules.ambulances import Ambulances
from broker.rules.marks import NO_MARKS, Marks
from broker.rules.status import CurrentStatus


class Identified(Protocol):
    """A resource of any type."""

    @property
    def id(self) -> str: ...


def current_groups(status: CurrentStatus, *, drill: bool) -> list[Group]:
    reporter = status.source.header.organization
    return groups(
        status.facility,
        reporter,
        drill=drill,
        overdue=status.overdue,
        marks=status.marks,
        ambulances=status.ambulances,
    )


def groups(
    facility: Facility,
    reporter: Organization | None,
    *,
    drill: bool,
    overdue: bool = False,
    marks: Marks = NO_MARKS,
    ambulances: Ambulances | None = None,
) -> list[Group]:
    """One for each of `summaries(facility)`, in that order."""
    counted = summaries(facility)
    name = clean(facility.name.text) if facility.name else ""
    last_update = facility.last_update.isoformat() if facility.last_update else ""
    shared: list[Detail] = [
        FacilityDetail.of(facility, reporter, marks),
        *closures(facility),
        *stale_wards(facility),
    ]
    if answer := ambulances:
        shared.append(AmbulancesDetail(answer.state, answer.cause, answer.reason, answer.until))
    packed = (detail.packed() for detail in shared)
    site = [extension for extension in packed if extension.extension]
    manager = Reference(identifier=manager_id(facility), display=name)
    place = Reference(identifier=Identifier(codes.FACILITY_IDS, clean(facility.id)), display=name)
    where = Characteristic(Concept((codes.PLACE,)), value_reference=place, exclude=False)
    labels = (codes.TEST_DATA,) if drill else ()
    marked = tags(marks, overdue=overdue)

    def group(summary: GroupSummary) -> Group:
        as_of, later = last_update, ""
        if summary.as_of:
            as_of, later = summary.as_of.isoformat(), last_update
        meta = Meta(as_of, _profiles(summary), labels, marked)
        snapshot = Snapshot(as_of, len(counted), summary.quantity, later).packed()
        # Occupied counts omit the facility's details, to keep a national export small.
        about = site if summary.details or summary.quantity is None else []
        characteristics = (
            Characteristic(Concept((code,)), Concept(value), exclude=False)
            for code, value in summary.characteristics
        )
        return Group(
            resource_type="Group",
            id=summary.id,
            meta=None if meta == Meta() else meta,
            extension=(snapshot, *about, *(detail.packed() for detail in summary.details)),
            active=not overdue,
            type="device",
            actual=True,
            code=Concept(summary.code) if summary.code else None,
            name=clean(f"{name or facility.id}, {summary.name}"),
            quantity=summary.quantity,
            managing_entity=manager,
            characteristic=(*characteristics, where),
        )

    return list(map(group, counted))


def tags(marks: Marks, *, overdue: bool = False) -> tuple[Coding, ...]:
    """What the broker has to say of a facility, for `meta.tag`."""
    holds = {
        codes.OVERDUE.code: overdue,
        "newer-report-refused": marks.refused,
        "restored": marks.restored,
        "left-scope": marks.left_scope,
        "retired": marks.retired,
    }
    return tuple(Coding(codes.OVERDUE.system, code) for code in holds if holds[code])


def manager_id(facility: Facility) -> Identifier:
    """The profile allows one system, the NPI. So an id that is no NPI goes without a system."""
    names = facility.organization.names if facility.organization else ()
    npi = next((clean(n.id) for n in names if n.id_type.upper() == "NPI"), "")
    return Identifier(codes.NPI, npi) if npi else Identifier(value=clean(facility.id))


def batch(current: Iterable[Group], withdrawn: Iterable[str] = (), *, drill: bool) -> bytes:
    entries = [
        BundleEntry(
            f"urn:uuid:{g.id}", Raw(encode(g)), request=EntryRequest("PUT", f"Group/{g.id}")
        )
        for g in current
    ]
    entries += [BundleEntry(request=EntryRequest("DELETE", f"Group/{id}")) for id in withdrawn]
    return bundle("batch", entries, drill)


def searchset(
    page: Iterable[Identified],
    total: int,
    url: str,
    links: dict[str, str],
    *,
    drill: bool,
) -> bytes:
    """`url` is that of the resources' type."""
    entries = [
        BundleEntry(f"{url}/{each.id}", Raw(encode(each)), EntrySearch("match")) for each in page
    ]
    return bundle("searchset", entries, drill, total, tuple(Link(*pair) for pair in links.items()))


def batch_response(responses: Iterable[Response], *, drill: bool) -> bytes:
    return bundle("batch-response", [BundleEntry(response=each) for each in responses], drill)


def outcome(severity: str, code: str, *messages: str) -> Outcome:
    issues = (Issue(severity, code, diagnostics=clean(message)) for message in messages)
    return Outcome("OperationOutcome", tuple(issues))


def bundle(
    kind: str,
    entries: list[BundleEntry],
    drill: bool,
    total: int | None = None,
    links: tuple[Link, ...] = (),
) -> bytes:
    meta = Meta(security=(codes.TEST_DATA,)) if drill else None
    # No timestamp: it would date the Groups of a report that has no time.
    return encode(Bundle("Bundle", meta, kind, total=total, link=links, entry=tuple(entries)))


def _profiles(summary: GroupSummary) -> tuple[str, ...]:
    if summary.quantity is None:
        return ()
    return (codes.BED_PROFILE if summary.code == (codes.BED,) else codes.DEVICE_PROFILE,)
