"""The elements of a MeasureReport that we use, and of the Location or Organization it names."""

from msgspec import Raw

from broker.formats.fhir.resources import (
    Concept,
    Element,
    FhirExtension,
    Identifier,
    Meta,
    Reference,
)


class TypedReference(Reference, frozen=True):
    type: str = ""


class MeasureExtension(Element, frozen=True):
    url: str = ""
    value_date_time: str = ""
    value_codeable_concept: Concept | None = None
    value_reference: Reference | None = None


class MeasurePeriod(Element, frozen=True):
    start: str = ""
    end: str = ""


class Population(Element, frozen=True):
    id: str = ""
    modifier_extension: tuple[FhirExtension, ...] = ()
    code: Concept | None = None
    count: int | float | str | None = None  # We write an int; others are less careful.
    subject_results: Reference | None = None


class MeasureGroup(Element, frozen=True):
    id: str = ""
    extension: tuple[MeasureExtension, ...] = ()
    modifier_extension: tuple[FhirExtension, ...] = ()
    code: Concept | None = None
    population: tuple[Population, ...] = ()


class MeasureReport(Element, frozen=True):
    resource_type: str = ""
    id: str = ""
    meta: Meta | None = None
    contained: tuple[Raw, ...] = ()
    extension: tuple[MeasureExtension, ...] = ()
    modifier_extension: tuple[FhirExtension, ...] = ()
    status: str = ""
    type: str = ""
    measure: str = ""
    subject: TypedReference | None = None
    date: str = ""
    reporter: TypedReference | None = None
    period: MeasurePeriod | None = None
    improvement_notation: Concept | None = None
    group: tuple[MeasureGroup, ...] = ()


class ResourceHeader(Element, frozen=True):
    """The elements that can mark a drill, for when the rest cannot be read."""

    id: str = ""
    meta: Meta | None = None


class Coordinates(Element, frozen=True):
    longitude: float | None = None
    latitude: float | None = None


class Party(Element, frozen=True):
    """A Location or an Organization."""

    resource_type: str = ""
    id: str = ""
    meta: Meta | None = None
    identifier: tuple[Identifier, ...] = ()
    active: bool | None = None  # Of an Organization.
    status: str = ""  # Of a Location.
    name: str = ""
    position: Coordinates | None = None
    managing_organization: Reference | None = None
