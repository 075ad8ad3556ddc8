"""The part of FHIR R4 that SANER uses, and its JSON. Other elements are passed over."""

import re
from typing import Any, TypeVar

import msgspec
from msgspec import Raw, Struct

from broker.errors import ApplicationError, Malformed, TooLarge
from broker.formats.common.decoding import check_repeated_fields

MEDIA_TYPE = "application/fhir+json"
MAX_QUANTITY = 2**31 - 1  # Of an unsignedInt.
T = TypeVar("T")


# FHIR's JSON has no empty strings or lists, so defaults are left out.
class Element(Struct, frozen=True, omit_defaults=True, rename="camel", gc=False):
    pass


class Coding(Element, frozen=True):
    system: str = ""
    code: str = ""
    display: str = ""


class Concept(Element, frozen=True):
    coding: tuple[Coding, ...] = ()
    text: str = ""


class Identifier(Element, frozen=True):
    system: str = ""
    value: str = ""


class Reference(Element, frozen=True):
    reference: str = ""
    identifier: Identifier | None = None
    display: str = ""


class FhirExtension(Element, frozen=True):
    url: str = ""
    extension: tuple["FhirExtension", ...] = ()
    value_string: str | None = None
    value_boolean: bool | None = None
    value_decimal: int | float | None = None


class Meta(Element, frozen=True):
    last_updated: str = ""
    profile: tuple[str, ...] = ()
    security: tuple[Coding, ...] = ()
    tag: tuple[Coding, ...] = ()


class Characteristic(Element, frozen=True):
    code: Concept | None = None
    value_codeable_concept: Concept | None = None
    value_reference: Reference | None = None
    exclude: bool | None = None
    modifier_extension: tuple[FhirExtension, ...] = ()


class Group(Element, frozen=True):
    resource_type: str = ""
    id: str = ""
    meta: Meta | None = None
    extension: tuple[FhirExtension, ...] = ()
    modifier_extension: tuple[FhirExtension, ...] = ()
    active: bool | None = None
    type: str = ""
    actual: bool | None = None
    code: Concept | None = None
    name: str = ""
    quantity: int | float | str | None = None  # We write an int; others are less careful.
    managing_entity: Reference | None = None
    characteristic: tuple[Characteristic, ...] = ()


class Issue(Element, frozen=True):
    severity: str = ""
    code: str = ""
    details: Concept | None = None
    diagnostics: str = ""

    @property
    def text(self) -> str:
        details = self.details or Concept()
        return self.diagnostics or details.text or self.code


class Outcome(Element, frozen=True):
    resource_type: str = ""
    issue: tuple[Issue, ...] = ()

    def __str__(self) -> str:
        return "; ".join(issue.text for issue in self.issue)


class EntryRequest(Element, frozen=True):
    method: str = ""
    url: str = ""


class Response(Element, frozen=True):
    status: str = ""
    outcome: Outcome | None = None


class EntrySearch(Element, frozen=True):
    mode: str = ""


class BundleEntry(Element, frozen=True):
    full_url: str = ""
    # Left as JSON, so that a bad resource fails alone and no single call holds the GIL for long.
    resource: Raw = Raw()
    search: EntrySearch | None = None
    request: EntryRequest | None = None
    response: Response | None = None


class Link(Element, frozen=True):
    relation: str = ""
    url: str = ""


class Bundle(Element, frozen=True):
    resource_type: str = ""
    meta: Meta | None = None
    type: str = ""
    timestamp: str = ""
    total: int | None = None
    link: tuple[Link, ...] = ()
    entry: tuple[BundleEntry, ...] = ()

    @property
    def next(self) -> str:
        return next((link.url for link in self.link if link.relation == "next"), "")


class Resource(Element, frozen=True):
    resource_type: str = ""
    id: object = ""  # A wrong type here should not hide what the resource is.
    type: object = None


_TYPES = {
    name.lower(): name
    for name in ("Bundle", "Group", "MeasureReport", "Location", "Organization", "OperationOutcome")
}


def type_of(data: bytes | Raw) -> str:
    """Its resourceType; in FHIR's spelling if it is one that we read."""
    given = decode(data, Resource).resource_type
    return _TYPES.get(given.strip().lower(), given)


def encode(resource: object) -> bytes:
    return msgspec.json.encode(resource)


def decode(data: bytes | Raw, kind: type[T]) -> T:
    """Raises Refusal, with the path to what is wrong."""
    try:
        try:
            return msgspec.json.decode(data, type=kind)
        except msgspec.ValidationError as error:
            if "got `null`" not in str(error):
                raise
            # FHIR forbids null, but many serialisers write it for what is absent.
            return msgspec.json.decode(encode(_without_nulls(msgspec.json.decode(data))), type=kind)
    except msgspec.ValidationError as error:
        raise ApplicationError(f"not a FHIR {kind.__name__}: {error}") from None
    except msgspec.DecodeError as error:
        problem = str(error).removeprefix("JSON is malformed: ")
        if at := re.search(r" \(byte (\d+)\)$", problem):
            line = bytes(data).count(b"\n", 0, int(at[1])) + 1
            problem = f"line {line}: {problem[: at.start()]}"
        raise Malformed(f"not well-formed JSON: {problem}") from None
    except UnicodeError:
        raise ApplicationError("the JSON is not in UTF-8; save it as UTF-8") from None
    except RecursionError:
        raise TooLarge("the JSON is nested too deep") from None


def check_is_unambiguous(data: Raw) -> None:
    """For a resource that counts or frees beds, once it has been decoded."""
    try:
        check_repeated_fields(bytes(data).decode(errors="replace"))
    except (ValueError, RecursionError):
        raise TooLarge("the JSON is nested too deep, or has a number that is too long") from None


def _without_nulls(value: Any) -> Any:
    """Changes the value in place, as a copy would double the memory that it takes."""
    if isinstance(value, dict):
        for key in list(value):
            if _without_nulls(value[key]) is None:
                del value[key]
    elif isinstance(value, list):
        value[:] = [_without_nulls(item) for item in value if item is not None]
    return value
