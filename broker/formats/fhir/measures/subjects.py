"""Whom a MeasureReport is about: a facility, or a person, of whom we may keep nothing."""

import re
from contextlib import suppress
from typing import NamedTuple

from msgspec import Raw

from broker import model
from broker.errors import Refusal
from broker.formats.fhir.groups.counts import id_of
from broker.formats.fhir.groups.details import clean
from broker.formats.fhir.measures.resources import MeasureReport, Party, ReportLabel, TypedReference
from broker.formats.fhir.resources import Bundle, Reference, decode, type_of

_PLACES = ("Location", "Organization")
_PERSONAL = re.compile(r"(?:^|/)(?:patient|person|relatedperson|practitioner\w*|group)(?:[/?]|$)")


class Subject(NamedTuple):
    id: str
    name: str
    location: model.Location | None = None


class ResourceIndex:
    """The resources of an input, by each name that a reference may have for them."""

    def __init__(self) -> None:
        self._resources: dict[str, Raw] = {}

    def add(self, bundle: Bundle) -> None:
        for entry in bundle.entry:
            if entry.full_url:
                self._resources[entry.full_url] = entry.resource
            with suppress(Refusal):
                name = f"{type_of(entry.resource)}/{decode(entry.resource, ReportLabel).id}"
                self._resources[name] = entry.resource

    def is_about_people(self, report: MeasureReport) -> bool:
        """SAFR's own reports have the type `individual`, so it is the subject that tells."""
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
        subject, reporter = report.subject or Reference(), report.reporter or Reference()
        place, organization = self._party(subject, report), self._party(reporter, report)
        ids = (
            _identifier(subject, place),
            _identifier(reporter, organization),
            id_of(subject),
            id_of(reporter),
        )
        names = (place.name, subject.display, organization.name, reporter.display)
        name = next(filter(None, map(clean, names)), "").strip()
        return Subject(next(filter(None, ids), ""), name, _location(place))

    def _party(self, reference: Reference, report: MeasureReport) -> Party:
        resource = self._find(reference, report)
        if resource is None or type_of(resource) not in _PLACES:
            return Party()
        return decode(resource, Party)

    def _find(self, reference: Reference, report: MeasureReport) -> Raw | None:
        target = reference.reference.strip().partition("/_history/")[0]
        if target.startswith("#"):
            named = (raw for raw in report.contained if decode(raw, ReportLabel).id == target[1:])
            return next(named, None)
        relative = "/".join(target.split("/")[-2:])
        return self._resources.get(target) or self._resources.get(relative) or None


def _identifier(reference: Reference, party: Party) -> str:
    given = (reference.identifier, *party.identifier)
    values = (clean(identifier.value).strip() for identifier in given if identifier)
    return next(filter(None, values), "")


def _location(place: Party) -> model.Location | None:
    at = place.position
    if at is None or at.latitude is None or at.longitude is None:
        return None
    return model.Location(model.WGS84, model.Point((at.latitude, at.longitude)))
