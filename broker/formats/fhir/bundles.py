"""What the readers of Groups and of MeasureReports share: the Bundle and its entries."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field

from msgspec import Raw
from msgspec.structs import replace

from broker.errors import ApplicationError, Code, Refusal, quoted
from broker.formats.common.context import Context, Options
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
from broker.model import Facility
from broker.rules.reading import Finding, ParsedInput

UNNAMED = "(unnamed)"
_BUNDLE_TYPES = ("batch", "transaction", "searchset", "collection")
_DRILL_LABELS = ("HTEST", "TRAIN")


@dataclass
class EntryResult:
    """What became of one entry of a Bundle."""

    place: str  # How a finding names it, such as "entry 3".
    method: str
    target: str = ""  # The id in its request's URL.
    facility: str = ""
    problem: str = ""  # Why it belongs to no facility.

    @classmethod
    def of(cls, entry: BundleEntry, number: int) -> "EntryResult":
        request = entry.request or EntryRequest()
        path = request.url.strip().partition("?")[0]
        target = path.partition("Group/")[2].strip("/")
        return cls(f"entry {number}", request.method.strip().upper(), target)


@dataclass
class ParsedBundle:
    reading: ParsedInput
    entry_results: list[EntryResult] = field(default_factory=list)


@dataclass(kw_only=True)
class FacilityEntries:
    """The entries about one facility. Their findings are held until the facility has its id."""

    entry_results: list[EntryResult] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    errors: list[tuple[str, Code]] = field(default_factory=list)

    def refuse(self, result: EntryResult, refusal: Refusal) -> None:
        self.errors.append((f"{result.place}: {refusal}", refusal.code))


class BundleReader:
    """The steps that are the same for Groups and for MeasureReports."""

    def __init__(self, options: Options | None) -> None:
        self.context = Context(options)
        self.parsed = ParsedBundle(self.context.reading)

    def entries(self, bundle: Bundle) -> Iterator[tuple[Raw, str, EntryResult]]:
        """Each resource, with the time to use if it has none, and the record of its result."""
        note_drill(bundle.meta, self.context.reading)
        # A search is stamped when it is run, which says nothing about the age of its counts.
        sent = "" if bundle.type == "searchset" else bundle.timestamp
        results = self.parsed.entry_results
        for entry in bundle.entry:
            results.append(EntryResult.of(entry, len(results) + 1))
            yield entry.resource, sent, results[-1]

    def skip(self, result: EntryResult, problem: str) -> None:
        result.problem = problem
        self.context.warn(f"{result.place}: {problem}")

    def refuse_unnamed(self, result: EntryResult, refusal: Refusal) -> None:
        result.problem = str(refusal)
        finding = Finding(f"{result.place}: {refusal}", refusal.code, UNNAMED)
        self.context.reading.errors.append(finding)

    def facility(self, entries: FacilityEntries, build: Callable[[], Facility]) -> Facility | None:
        """Builds and checks one facility, and notes its id on its entries. None if refused."""

        def read() -> Facility:
            for warning in entries.warnings:
                self.context.warn(warning)
            for message, code in entries.errors:
                self.context.error(message, code=code)
            return build()

        facility = self.context.facility(read, None)
        for result in entries.entry_results:
            result.facility = facility.id if facility else self.context.reading.errors[-1].facility
        return facility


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
        raise ApplicationError(f"an OperationOutcome, not a report: {outcome_text(data)}")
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


def outcome_text(outcome: bytes | Raw) -> str:
    return quoted(str(decode(outcome, Outcome)), 300)
