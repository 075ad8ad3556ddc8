"""What the readers of Groups and of MeasureReports share: the Bundle, and each entry's result."""

from dataclasses import dataclass, field

from msgspec import Raw
from msgspec.structs import replace

from broker.errors import ApplicationError, Code, quoted
from broker.formats.common.decoding import without_mark
from broker.formats.fhir.resources import (
    Bundle,
    BundleEntry,
    EntryRequest,
    Meta,
    Outcome,
    decode,
    type_of,
)
from broker.rules.reading import ParsedInput

UNNAMED = "(unnamed)"
_BUNDLE_TYPES = ("batch", "transaction", "searchset", "collection")
_DRILL_LABELS = ("HTEST", "TRAIN")


@dataclass
class EntryResult:
    """What became of one entry of a Bundle."""

    method: str
    target: str = ""  # The id in its request's URL.
    facility: str = ""
    problem: str = ""  # Why it belongs to no facility.

    @classmethod
    def of(cls, entry: BundleEntry) -> "EntryResult":
        request = entry.request or EntryRequest()
        path = request.url.strip().partition("?")[0]
        return cls(request.method.strip().upper(), path.partition("Group/")[2].strip("/"))


@dataclass
class ParsedBundle:
    reading: ParsedInput
    entry_results: list[EntryResult] = field(default_factory=list)


def open_bundle(data: bytes) -> Bundle:
    """A lone resource comes back as a collection of one."""
    data = without_mark(data).rstrip(b"\x00\x1a")
    if not data.strip():
        raise ApplicationError("the body is empty; expected a FHIR Bundle as JSON")
    if not data.isascii():
        try:
            data.decode()
        except UnicodeDecodeError as error:
            line = data.count(b"\n", 0, error.start) + 1
            raise ApplicationError(
                f"line {line}: the JSON is not in UTF-8; save it as UTF-8"
            ) from None
    kind = type_of(data)
    if kind in ("Group", "MeasureReport"):
        return Bundle("Bundle", type="collection", entry=(BundleEntry(resource=Raw(data)),))
    if kind == "OperationOutcome":
        raise ApplicationError(f"an OperationOutcome, not a report: {said(data)}")
    if kind != "Bundle":
        found = f"is a {quoted(kind)}" if kind else "has no resourceType"
        problem = f"the JSON {found}; expected a FHIR Bundle, Group or MeasureReport"
        raise ApplicationError(problem, Code.UNSUPPORTED_MESSAGE_TYPE)
    bundle = decode(data, Bundle)
    if (kind := bundle.type.strip().lower()) not in _BUNDLE_TYPES:
        problem = f"Bundle.type is {quoted(bundle.type)}; expected {', '.join(_BUNDLE_TYPES)}"
        raise ApplicationError(problem, Code.UNSUPPORTED_MESSAGE_TYPE)
    return replace(bundle, type=kind)


def note_drill(meta: Meta | None, reading: ParsedInput) -> None:
    if meta is None:
        return
    for label in (*meta.security, *meta.tag):
        if (code := label.code.strip().upper()) in _DRILL_LABELS:
            reading.drill = f"the FHIR label {code} marks it as test data"


def said(outcome: bytes | Raw) -> str:
    return quoted(str(decode(outcome, Outcome)), 300)
