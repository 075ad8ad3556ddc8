"""Finds a MeasureReport's subject. If it is a person, nothing of the report may be kept."""

import re
from contextlib import suppress
from typing import NamedTuple

from msgspec import Raw

from broker import model
from broker.errors import Refusal
from broker.formats.fhir.bundles import open_bundle
from broker.formats.fhir.groups.counts import id_of
from broker.formats.fhir.groups.details import clean
from broker.formats.fhir.measures.counts import is_of_beds
from broker.formats.fhir.measures.resources import (
    MeasureReport,
    Party,
    ResourceHeader,
    TypedReference,
)
from broker.formats.fhir.resources import Bundle, Reference, decode, type_of

_PLACES = ("Location", "Organization")
_OUT_OF_USE = ("suspended", "inactive")
_PERSONAL = re.compile(r"(?:^|/)(?:patient|person|relatedperson|practitioner\w*|group)(?:[/?]|$)")


class Subject(NamedTuple):
    id: str
    name: str
    location: model.Location | None = None
    is_closed: bool = False
    subject_key: str = ""  # If `id` is the reporter's: what distinguishes this subject.


class ResourceIndex:
    """The resources of an input, by each name that a reference may have for them."""

    def __init__(self) -> None:
        self._resources: dict[str, Raw] = {}

    def add(self, bundle: Bundle) -> None:
        for entry in bundle.entry:
            if entry.full_url:
                self._resources[entry.full_url] = entry.resource
            with suppress(Refusal):
                name = f"{type_of(entry.resource)}/{decode(entry.resource, ResourceHeader).id}"
                self._resources[name] = entry.resource

    def is_about_people(self, report: MeasureReport) -> bool:
        """The subject decides, because SAFR's reports of beds also have the type `individual`."""
        if report.type.strip().lower() == "subject-list":
            return True
        if any(each.subject_results for group in report.group for each in group.population):
            return True
        subject = report.subject or TypedReference()
        if any(_PERSONAL.search(t.strip().lower()) for t in (subject.reference, subject.type)):
            return True
        resource = self._find(subject, report)
        return resource is not None and type_of(resource) not in _PLACES

    def subject_of(self, report: MeasureReport) -> Subject:
        """A hospital may report for itself, and a state or a health system for many."""
        subject, reporter = report.subject or Reference(), report.reporter or Reference()
        place, organization = self._party(subject, report), self._party(reporter, report)
        name, reporter_name = _name(subject, place), _name(reporter, organization)
        is_closed = place.active is False or place.status.strip().lower() in _OUT_OF_USE
        own = Subject(_identifier(subject, place), name, _location(place), is_closed)
        if not own.id and self._is_other_facility(report, place, organization):
            return own._replace(id=id_of(subject) or _stable_id(subject, place))
        own = own._replace(name=name or reporter_name)
        if own.id:
            return own
        reporter_id = _identifier(reporter, organization)
        if id_of(subject) and not reporter_id:
            return own._replace(id=id_of(subject))
        subject_key = id_of(subject) or _stable_id(subject, place) or name.casefold()
        return own._replace(id=reporter_id or id_of(reporter), subject_key=subject_key)

    def _is_other_facility(self, report: MeasureReport, place: Party, organization: Party) -> bool:
        """Whether the subject may well be some other facility than the reporter."""
        subject, reporter = report.subject or Reference(), report.reporter or Reference()
        if manager := place.managing_organization:
            return not self._is_same(manager, reporter, report)
        if self._is_same(subject, reporter, report):
            return False
        if place.resource_type == "Organization" or "Organization/" in subject.reference:
            return True
        name, other = _name(subject, place).casefold(), _name(reporter, organization).casefold()
        if name and other:
            return name not in other and other not in name
        return bool(name and subject.reference)

    def _is_same(self, one: Reference, other: Reference, report: MeasureReport) -> bool:
        if one.reference and one.reference == other.reference:
            return True
        party, other_party = self._party(one, report), self._party(other, report)
        if party == other_party != Party():
            return True
        return _identifier(one, party) == _identifier(other, other_party) != ""

    def _party(self, reference: Reference, report: MeasureReport) -> Party:
        resource = self._find(reference, report)
        if resource is None or type_of(resource) not in _PLACES:
            return Party()
        return decode(resource, Party)

    def _find(self, reference: Reference, report: MeasureReport) -> Raw | None:
        target = reference.reference.strip().partition("/_history/")[0]
        if target.startswith("#"):
            named = (
                raw for raw in report.contained if decode(raw, ResourceHeader).id == target[1:]
            )
            return next(named, None)
        relative = "/".join(target.split("/")[-2:])
        return self._resources.get(target) or self._resources.get(relative) or None


def _identifier(reference: Reference, party: Party) -> str:
    given = (reference.identifier, *party.identifier)
    values = (clean(identifier.value).strip() for identifier in given if identifier)
    return next(filter(None, values), "")


def _name(reference: Reference, party: Party) -> str:
    return (clean(party.name) or clean(reference.display)).strip()


def _stable_id(reference: Reference, party: Party) -> str:
    """The resource's id, unless that holds only within one report or Bundle."""
    if reference.reference.strip().startswith("#") or reference.reference.endswith(f":{party.id}"):
        return ""
    return clean(party.id).strip()


def _location(place: Party) -> model.Location | None:
    at = place.position
    if at is None or at.latitude is None or at.longitude is None:
        return None
    return model.Location(model.WGS84, model.Point((at.latitude, at.longitude)))


def are_all_of_facilities(data: bytes, count: int) -> bool:
    """Whether `count` MeasureReports are found, and each is plainly not about a patient.

    A report on a patient may name them by a bare identifier, so what cannot be read is not kept.
    """
    index = ResourceIndex()
    try:
        bundle = open_bundle(data)
        index.add(bundle)
        resources = [entry.resource for entry in bundle.entry if entry.resource]
        reports = [decode(r, MeasureReport) for r in resources if type_of(r) == "MeasureReport"]
        return len(reports) == count and all(_is_of_facility(r, index) for r in reports)
    except Refusal:
        return False


def _is_of_facility(report: MeasureReport, index: ResourceIndex) -> bool:
    if index.is_about_people(report):
        return False
    return report.type == "summary" or is_of_beds(report)
