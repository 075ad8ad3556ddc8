"""Writes facilities as US SAFR MeasureReports, with only the counts that are known and current."""

from collections.abc import Iterable, Iterator
from datetime import UTC, datetime

from msgspec import Raw
from msgspec.structs import replace

from broker.formats.fhir.groups.codes import FACILITY_IDS, NPI, TEST_DATA
from broker.formats.fhir.groups.details import clean
from broker.formats.fhir.groups.summaries import group_id, occupied_beds
from broker.formats.fhir.groups.writer import bundle, tags
from broker.formats.fhir.measures import codes
from broker.formats.fhir.measures.counts import MeasureCount
from broker.formats.fhir.measures.resources import (
    Coordinates,
    MeasureExtension,
    MeasureGroup,
    MeasurePeriod,
    MeasureReport,
    Party,
    Population,
    TypedReference,
)
from broker.formats.fhir.resources import (
    BundleEntry,
    Coding,
    Concept,
    Identifier,
    Meta,
    Reference,
    encode,
)
from broker.model import Beds, Facility, Organization, Service
from broker.rules.availability import Availability, availability, wards_by_code
from broker.rules.status import CurrentStatus

_HL7 = "http://terminology.hl7.org/CodeSystem"
_DEQM = "http://hl7.org/fhir/us/davinci-deqm/StructureDefinition"
_SCORING = MeasureExtension(
    f"{_DEQM}/extension-measureScoring",
    value_codeable_concept=Concept((Coding(f"{_HL7}/measure-scoring", "continuous-variable"),)),
)
_INCREASE = Concept((Coding(f"{_HL7}/measure-improvement-notation", "increase"),))
_ID_SYSTEMS = {"NPI": NPI, "NHSN": codes.NHSN_ORG_IDS}


def latest_report(status: CurrentStatus, *, drill: bool) -> MeasureReport:
    """SAFR cannot say that a count is old, so the report of an overdue facility is empty."""
    facility = status.facility
    counts = [] if status.overdue else list(_counts(facility))
    report = _report(facility, counts, tags(status.marks, overdue=status.overdue), drill)
    last_update = MeasureExtension(codes.LAST_UPDATE, status.as_of.isoformat())
    return replace(report, extension=(*report.extension, last_update))


def _report(
    facility: Facility, counts: list[MeasureCount], marks: tuple[Coding, ...], drill: bool
) -> MeasureReport:
    # A report has one time, and no count may pass for newer than it is.
    now = datetime.now(UTC).replace(microsecond=0)
    oldest = min((count.at or now for count in counts), default=facility.last_update or now)
    date = oldest.isoformat()
    subject = TypedReference(
        identifier=Identifier(FACILITY_IDS, clean(facility.id)), display=_name(facility)
    )
    return MeasureReport(
        resource_type="MeasureReport",
        id=group_id(facility.id, "MeasureReport"),
        meta=Meta(
            (facility.last_update or now).isoformat(),
            security=(TEST_DATA,) if drill else (),
            tag=marks,
        ),
        extension=(_SCORING,),
        status="complete",
        type="individual",
        measure=codes.MEASURE,
        subject=replace(subject, type="Location"),
        date=date,
        reporter=replace(subject, type="Organization"),
        period=MeasurePeriod(date, date),
        improvement_notation=_INCREASE,
        group=tuple(_group(count, oldest) for count in counts),
    )


def collection(facilities: Iterable[Facility], *, drill: bool) -> bytes:
    """SAFR's Bundle, for converting a file. A facility with no count in SAFR is left out."""
    entries = []
    for facility in facilities:
        if counts := list(_counts(facility)):
            entries += _entries(facility, _report(facility, counts, (), drill))
    return bundle("collection", entries, drill)


def pushed_collection(statuses: Iterable[CurrentStatus], *, drill: bool) -> bytes:
    """SAFR's Bundle: each report, with the Organization and the Location that it names.

    A receiver keeps what it was last sent, so a facility with no counts gets an empty report.
    """
    entries = []
    for status in statuses:
        entries += _entries(status.facility, latest_report(status, drill=drill))
    return bundle("collection", entries, drill)


def has_counts(status: CurrentStatus) -> bool:
    """Whether its report would have any."""
    return not status.overdue and any(_counts(status.facility))


def _counts(facility: Facility) -> Iterator[MeasureCount]:
    sections = {
        "services": facility,
        "future_services": Facility(status=facility.status, services=facility.future_services),
    }
    for section, holder in sections.items():
        by_code = wards_by_code(holder)
        usable = {each.code.lower(): each for each in availability(holder)}
        for meaning in codes.MEANINGS:
            code = meaning.counted.code.lower()
            if not (meaning.loinc and meaning.counted.section == section and code in by_code):
                continue
            wards = by_code[code]
            number = occupied_beds(ward.beds or Beds() for ward in wards)
            if meaning.role == "unoccupied":
                number = _unoccupied(wards, usable[code])
            if number is not None:
                times = (ward.beds.as_of for ward in wards if ward.beds and ward.beds.as_of)
                yield MeasureCount(meaning, number, min(times, default=facility.last_update))


def _unoccupied(wards: list[Service], usable: Availability) -> int | None:
    """The free beds: those of a service that is closed are not among them."""
    is_counted = any(ward.beds and ward.beds.available is not None for ward in wards)
    if is_counted and usable.state == "not_ok":
        return 0
    return usable.free


def _group(count: MeasureCount, oldest: datetime) -> MeasureGroup:
    name = count.meaning.name
    population = Population(
        id=f"{name}-initial-population",
        code=Concept((codes.INITIAL_POPULATION,)),
        count=count.number,
    )
    group = MeasureGroup(
        id=f"{name}-bed-capacity-group",
        code=Concept((Coding(codes.LOINC, count.meaning.loinc),)),
        population=(population,),
    )
    if count.at is None or count.at == oldest:
        return group
    return replace(group, extension=(MeasureExtension(codes.AS_OF, count.at.isoformat()),))


def _entries(facility: Facility, report: MeasureReport) -> list[BundleEntry]:
    assert report.subject and report.reporter
    ours = Identifier(FACILITY_IDS, clean(facility.id))
    others = (
        Identifier(_ID_SYSTEMS[name.id_type.upper()], clean(name.id))
        for name in (facility.organization or Organization()).names
        if name.id_type.upper() in _ID_SYSTEMS and clean(name.id)
    )
    organization = Party(
        "Organization",
        group_id(facility.id, "Organization"),
        identifier=(ours, *others),
        active=True,
        name=_name(facility),
    )
    place = Party(
        "Location",
        group_id(facility.id, "Location"),
        identifier=(ours,),
        name=_name(facility),
        managing_organization=Reference(_url(organization)),
    )
    if at := facility.position:
        place = replace(place, position=Coordinates(longitude=at[1], latitude=at[0]))
    source = MeasureExtension(
        f"{_DEQM}/extension-dataLocation", value_reference=Reference(_url(place))
    )
    report = replace(
        report,
        extension=(*report.extension, source),
        subject=replace(report.subject, reference=_url(place)),
        reporter=replace(report.reporter, reference=_url(organization)),
    )
    return [BundleEntry(_url(each), Raw(encode(each))) for each in (organization, place, report)]


def _url(resource: Party | MeasureReport) -> str:
    return f"urn:uuid:{resource.id}"


def _name(facility: Facility) -> str:
    return clean(facility.name.text) if facility.name else ""
