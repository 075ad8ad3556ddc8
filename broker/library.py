"""The Python API for reading and writing reports. `broker` exports it, and it is stable."""

import warnings
from collections.abc import Mapping
from dataclasses import dataclass, field
from datetime import UTC, datetime, tzinfo

from msgspec.structs import replace

from broker import model
from broker.errors import ApplicationError, BrokerError, Code, quoted
from broker.formats import inputs
from broker.formats.common import exports
from broker.formats.common.context import Options
from broker.formats.common.unpacking import start_of
from broker.formats.have import v2
from broker.formats.hl7v2 import er7
from broker.formats.hl7v2.acks import read_ack
from broker.formats.hl7v2.header import check_header, read_header
from broker.formats.hl7v2.sender import Sender
from broker.formats.hl7v2.z08 import rtb
from broker.formats.hl7v2.z08.picture import HeldStatuses, read_push
from broker.rules import reading
from broker.rules.ambulances import Ambulances
from broker.rules.marks import Marks
from broker.rules.query import Header
from broker.rules.reading import Finding

__all__ = [
    "BrokerError",
    "Finding",
    "Picture",
    "Reading",
    "model",
    "parse_rtb",
    "read",
    "write_have",
    "write_rtb",
]


@dataclass(frozen=True, kw_only=True)
class Reading:
    """A report, and what there is to know before trusting it."""

    report: model.Report
    warnings: tuple[Finding, ...] = ()
    refused: tuple[Finding, ...] = ()  # Why facilities are missing. Only with `partial=True`.
    overdue: frozenset[str] = frozenset()  # The ids that a broker calls not current.
    drill: bool = False  # The input is marked as a test or exercise.
    # By id: what the broker that sent it says of a facility, such as that it left the scope.
    marks: Mapping[str, Marks] = field(default_factory=dict, hash=False)
    is_update: bool = False  # The input states only some parts, as a table does.


def read(data: bytes, *, timezone: tzinfo = UTC, partial: bool = False) -> Reading:
    """Reads a report in any format that the broker takes.

    Raises BrokerError if any facility cannot be read; with `partial`, only if the whole cannot.
    `timezone` is for times that have no offset.
    """
    return _result(inputs.Reader(Options(timezone)).read(_checked(data)), partial)


def parse_rtb(data: bytes, *, timezone: tzinfo = UTC, partial: bool = False) -> Reading:
    """As `read`, for a subscriber: anything but an RTB^Z09 raises BrokerError."""
    reader = inputs.Reader(Options(timezone))
    if (first := inputs.header_of(start_of(_checked(data), inputs.HEADER_SEARCH))) is None:
        raise ApplicationError("not an HL7 message: it does not start with MSH")
    _check_is_rtb(first)
    found = reader.read(data)
    for header in reader.headers:
        _check_is_rtb(header)
    return _result(found, partial)


class Picture:
    """What one subscription has been told. It answers "unknown" whenever it cannot be trusted."""

    def __init__(self) -> None:
        self._held = HeldStatuses()
        self.drill = False  # The last push was marked as a test or exercise.

    def take(self, data: bytes) -> tuple[Finding, ...]:
        """Takes the next RTB. Returns its warnings, and why any facility could not be read.

        Raises BrokerError if the subscription is over, or the message cannot be read.
        """
        try:
            message = er7.parse(_checked(data))
            if message.first("MSA") and not (ack := read_ack(message)).accepted:
                raise ApplicationError(f"there is no subscription: {ack.reason}")
            _check_is_rtb(header := read_header(message))
            found = read_push(message)
            self._held.take(message, found, found.overdue)
        except BrokerError as error:
            self.lose(str(error))
            raise
        self.drill = bool(header.drill)
        return (*found.errors, *found.warnings)

    def lose(self, problem: str) -> None:
        """Call this when the connection ends. All is unknown until the next full status."""
        self._held.lose(problem or "the picture was given up")

    @property
    def problem(self) -> str:
        """Why everything is unknown, or "" if the picture can be trusted."""
        return self._held.problem

    @property
    def seconds_left(self) -> float | None:
        """Until the next message is due. It is None if the broker has promised nothing."""
        return self._held.seconds_left

    @property
    def facilities(self) -> dict[str, model.Facility]:
        return {id: each.facility for id, each in self._held.current.items()}

    def ambulances(self, id: str) -> Ambulances:
        if pushed := self._held.current.get(id):
            return pushed.ambulances()
        return Ambulances("unknown", "unstated")

    def free_beds(self, id: str) -> dict[str, int]:
        """By service code. A service whose beds do not count now is left out."""
        if pushed := self._held.current.get(id):
            return pushed.free_beds()
        return {}


def write_have(source: Reading | model.Report, *, drill: bool = False) -> bytes:
    """HAVE 2.0 XML in UTF-8. A Reading keeps its marks, drill and overdue included."""
    given = _as_reading(source)
    report = exports.with_marks(given.report, given.marks, given.overdue)
    if drill or given.drill:
        report = exports.marked_as_drill(report)
    return v2.write(report)


def write_rtb(source: Reading | model.Report, *, drill: bool = False) -> bytes:
    """One RTB^Z09, unframed. A Reading keeps its marks, drill and overdue included."""
    given = _as_reading(source)
    sender = Sender("HAVE-BROKER", drill=drill or given.drill)
    return rtb.write_report(sender, given.report, given.marks, given.overdue)


def _checked(data: bytes) -> bytes:
    if not isinstance(data, bytes):
        # Text has been decoded already, perhaps not as the report itself says.
        raise TypeError(f"expected the report's bytes, not {type(data).__name__}")
    return data


def _check_is_rtb(header: Header) -> None:
    check_header(header)
    if (header.type, header.trigger) != ("RTB", "Z09"):
        kind = quoted(f"{header.type}^{header.trigger}")
        raise ApplicationError(f"MSH-9 is {kind}; expected RTB^Z09", Code.UNSUPPORTED_MESSAGE_TYPE)


def _result(found: reading.ParsedInput, partial: bool) -> Reading:
    if (errors := found.errors) and not partial:
        raise ApplicationError(reading.Receipt(refused=errors).reason, errors[0].code)
    exports.fold_updates(found)
    report = inputs.combined(found.reports)
    latest, superseded = _latest(report.facilities)
    return Reading(
        report=replace(report, facilities=tuple(latest.values())),
        warnings=(*found.warnings, *superseded),
        refused=tuple(errors),
        overdue=frozenset(found.overdue & latest.keys()),
        drill=bool(found.drill),
        marks={id: marks for id, marks in found.marks.items() if id in latest},
        is_update=found.is_update,
    )


def _latest(
    facilities: tuple[model.Facility, ...],
) -> tuple[dict[str, model.Facility], list[Finding]]:
    """Keeps only the latest status of each id, so that a caller cannot use a stale one."""
    now = datetime.now(UTC)
    latest: dict[str, model.Facility] = {}
    findings = []
    for facility in facilities:
        if (kept := latest.setdefault(facility.id, facility)) is not facility:
            message = "it is reported more than once; only the latest is kept"
            findings.append(Finding(message, Code.MESSAGE_ACCEPTED, facility.id))
            if min(facility.last_update or now, now) >= min(kept.last_update or now, now):
                latest[facility.id] = facility
    return latest, findings


def _as_reading(source: Reading | model.Report) -> Reading:
    if isinstance(source, Reading):
        if source.is_update:
            warnings.warn(exports.UPDATE_AS_REPORT, stacklevel=3)
        return source
    if not isinstance(source, model.Report):
        raise TypeError(f"expected a Reading or a Report, not {type(source).__name__}")
    _check_zones(source, "report")
    return Reading(report=source)


def _check_zones(value: object, place: str) -> None:
    """An RTB's reader would take a time with no offset for UTC, and so misjudge its age."""
    if isinstance(value, datetime) and value.utcoffset() is None:
        raise ApplicationError(f"{place} has no time zone")
    if isinstance(value, model.Value):
        for name in value.__struct_fields__:
            _check_zones(getattr(value, name), f"{place}.{name}")
    elif isinstance(value, tuple | list):
        for position, item in enumerate(value):
            _check_zones(item, f"{place}[{position}]")
