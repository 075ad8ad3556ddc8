"""Reads a Group, a Bundle or the pages of a search. A bad Group refuses its facility alone."""

from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass, field
from functools import partial

from msgspec import Raw
from msgspec.structs import replace

from broker.errors import ApplicationError, Code, Refusal, quoted
from broker.formats.context import Context, Options
from broker.formats.fhir.groups import codes
from broker.formats.fhir.groups.assembly import assemble
from broker.formats.fhir.groups.counts import Count, Label, Owner, owner_of, read_count
from broker.formats.fhir.resources import Bundle, BundleEntry, Group, Meta, Outcome, decode, type_of
from broker.formats.have.document import without_mark
from broker.model import Facility, Organization, Report, Text
from broker.model.reading import Finding, ParsedInput

COPY_REMARK = Text("Relayed over FHIR: counts and headline status only.")
UNNAMED = "(unnamed)"
_BUNDLE_TYPES = ("batch", "transaction", "searchset", "collection")


@dataclass
class Fate:
    """What became of one entry of a Bundle."""

    method: str
    facility: str = ""
    problem: str = ""  # Why it belongs to no facility.


@dataclass
class Parsed:
    reading: ParsedInput
    fates: list[Fate] = field(default_factory=list)
    whole: set[str] = field(default_factory=set)  # Facilities known to have all their Groups here.


@dataclass
class _Pile:
    """The Groups of one facility."""

    owner: Owner
    counts: list[Count] = field(default_factory=list)
    fates: list[Fate] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    errors: list[Refusal] = field(default_factory=list)
    reporter: Organization | None = None

    @property
    def expected(self) -> int:
        """How many Groups a broker said that it has; 0 when they are not all a broker's."""
        said = [count.snapshot.groups if count.snapshot else 0 for count in self.counts]
        return max(said) if said and all(said) else 0


def is_json(data: bytes) -> bool:
    return without_mark(data).lstrip().startswith((b"{", b"["))


def read_fhir(data: bytes, options: Options | None = None) -> ParsedInput:
    bundle = open_bundle(data)
    reading = parse([bundle], options).reading
    if bundle.next:
        message = "this is one page of a search; Groups on the other pages count as unknown"
        reading.warnings.append(Finding(message, Code.MESSAGE_ACCEPTED))
    return reading


def open_bundle(data: bytes) -> Bundle:
    """A lone Group comes back as a collection of one."""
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
    if kind == "Group":
        return Bundle("Bundle", type="collection", entry=(BundleEntry(resource=Raw(data)),))
    if kind == "OperationOutcome":
        raise ApplicationError(f"an OperationOutcome, not a report: {_said(data)}")
    if kind != "Bundle":
        found = f"is a {quoted(kind)}" if kind else "has no resourceType"
        problem = f"the JSON {found}; expected a FHIR Bundle or Group"
        raise ApplicationError(problem, Code.UNSUPPORTED_MESSAGE_TYPE)
    bundle = decode(data, Bundle)
    if (kind := bundle.type.strip().lower()) not in _BUNDLE_TYPES:
        problem = f"Bundle.type is {quoted(bundle.type)}; expected {', '.join(_BUNDLE_TYPES)}"
        raise ApplicationError(problem, Code.UNSUPPORTED_MESSAGE_TYPE)
    return replace(bundle, type=kind)


def parse(pages: Iterable[Bundle], options: Options | None = None) -> Parsed:
    reader = _GroupReader(options)
    for page in pages:
        reader.add(page)
    return reader.finish()


class _GroupReader:
    def __init__(self, options: Options | None) -> None:
        self._context = Context(options)
        self._parsed = Parsed(self._context.reading)
        self._piles: dict[str | Owner, _Pile] = {}

    def add(self, bundle: Bundle) -> None:
        self._note_drill(bundle.meta)
        # A search is stamped when it is run, which says nothing of its counts.
        sent = "" if bundle.type == "searchset" else bundle.timestamp
        for entry in bundle.entry:
            fate = Fate(entry.request.method.strip().upper() if entry.request else "")
            self._parsed.fates.append(fate)
            where = f"entry {len(self._parsed.fates)}"
            if fate.method in ("", "PUT", "POST"):
                self._add_resource(entry.resource, sent, fate, where)
            elif fate.method != "DELETE":
                self._pass_over(fate, where, f"its method is {quoted(fate.method)}, not PUT")

    def finish(self) -> Parsed:
        context, parsed, reading = self._context, self._parsed, self._context.reading
        if not (self._piles or reading.errors) and any(fate.problem for fate in parsed.fates):
            problem = f"the input holds no Group of beds or devices; {reading.warnings[0]}"
            raise ApplicationError(problem, Code.REQUIRED_FIELD_MISSING)
        reports: dict[Report, list[Facility]] = {}
        for pile in self._piles.values():
            facility = context.facility(partial(self._facility, pile), None)
            for fate in pile.fates:
                fate.facility = facility.id if facility else reading.errors[-1].facility
            if facility:
                header = Report("", pile.reporter, remarks=COPY_REMARK if pile.expected else None)
                reports.setdefault(header, []).append(facility)
                if 0 < pile.expected <= len(pile.counts):
                    parsed.whole.add(facility.id)
        reading.reports = [replace(h, facilities=tuple(found)) for h, found in reports.items()]
        reading.relayed = bool(reports) and all(h.remarks == COPY_REMARK for h in reports)
        return parsed

    def _add_resource(self, raw: Raw, sent: str, fate: Fate, where: str) -> None:
        pile = None
        try:
            kind = type_of(raw) if raw else ""
            if kind == "OperationOutcome":
                self._context.warn(f"{where}: the sender says {_said(raw)}", None)
            elif kind != "Group":
                self._pass_over(fate, where, f"it is {quoted(kind or 'empty')}, not a Group")
            elif (group := decode(raw, Group)).type.strip().lower() not in ("device", ""):
                self._pass_over(fate, where, f"its type is {quoted(group.type)}, not 'device'")
            else:
                self._note_drill(group.meta)
                pile = self._pile(owner_of(group), fate)
                warnings: list[str] = []
                options = self._context.options
                pile.counts.append(read_count(group, sent, options, warnings.append))
                pile.warnings += [f"{where}: {warning}" for warning in warnings]
        except Refusal as refusal:
            with suppress(Refusal):
                pile = pile or self._pile(owner_of(decode(raw, Label)), fate)
            if pile:
                pile.errors.append(ApplicationError(f"{where}: {refusal}", refusal.code))
            else:
                fate.problem = str(refusal)
                finding = Finding(f"{where}: {refusal}", refusal.code, UNNAMED)
                self._context.reading.errors.append(finding)

    def _pile(self, owner: Owner, fate: Fate) -> _Pile:
        if not (owner.id or owner.name):
            problem = "it names no facility; give managingEntity an identifier"
            raise ApplicationError(problem, Code.REQUIRED_FIELD_MISSING)
        pile = self._piles.setdefault(
            owner.id or Owner("", owner.name.casefold(), ""), _Pile(owner)
        )
        if not pile.owner.name:
            pile.owner = owner
        pile.fates.append(fate)
        return pile

    def _facility(self, pile: _Pile) -> Facility:
        context = self._context
        for warning in pile.warnings:
            context.warn(warning, None)
        for refusal in pile.errors:
            context.error(str(refusal), None, refusal.code)
        if not pile.errors and len(pile.counts) < pile.expected:
            context.warn(f"only {len(pile.counts)} of its {pile.expected} Groups are here", None)
        facility, pile.reporter = assemble(pile.owner, pile.counts, context)
        return facility

    def _pass_over(self, fate: Fate, where: str, problem: str) -> None:
        fate.problem = problem
        self._context.warn(f"{where}: {problem}", None)

    def _note_drill(self, meta: Meta | None) -> None:
        for label in (*meta.security, *meta.tag) if meta else ():
            if (code := label.code.strip().upper()) in codes.DRILL_LABELS:
                self._context.reading.drill = f"the FHIR label {code} marks it as test data"


def _said(outcome: bytes | Raw) -> str:
    return quoted(str(decode(outcome, Outcome)), 300)
