"""What every reader is given, and the rules on facilities that all formats share.

A warning leaves the facility standing. An error refuses that facility and no other.
"""

from collections import Counter
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from datetime import UTC, datetime, tzinfo

from lxml import etree
from msgspec.structs import replace

from broker.errors import ApplicationError, Code, Refusal, quoted
from broker.formats.common import plausible
from broker.formats.common.budget import Counted, ParseBudget
from broker.model import Facility, Report, Service, Text
from broker.rules.beds import BedList
from broker.rules.reading import Finding, ParsedInput, RejectedReport, stable_id

MAX_WARNINGS = 1000
MAX_ERRORS_PER_FACILITY = 10
MAX_ID_LENGTH = 256


@dataclass(frozen=True)
class Options:
    timezone: tzinfo = UTC  # For times that have no offset.
    max_depth: int = 64
    schema: etree.XMLSchema | None = None  # The operator's, which every HAVE payload must pass.
    max_size: int = 128 * 2**20  # Of an input once it is unpacked.
    charset: str = ""  # What the transport declared, such as the charset of a Content-Type.
    arrived: datetime | None = None  # When the input reached us. None stands for now.
    mapping: bytes = b""  # The TOML for a table that does not have our own columns.
    beds: BedList | None = None  # The sender's. Without one, ADT and Locations are refused.
    max_services: int = 5000  # Of one facility.
    max_facilities: int = 25_000  # Of one input.

    def budget(self) -> ParseBudget:
        return ParseBudget(self.max_size, self.max_facilities)


class Context:
    """Collects the reports and findings while a reader walks its input."""

    def __init__(self, options: Options | None = None, budget: ParseBudget | None = None) -> None:
        """The contexts of one input's messages and documents share a `budget`."""
        self.options = options or Options()
        self.budget = budget or self.options.budget()
        self.reading = ParsedInput()
        self.warned = 0  # The number of warnings, including those over MAX_WARNINGS.
        # XML that was not read: an element, or just the given text in it. See have/unread.py.
        self.unread_xml: list[tuple[etree._Element, str]] = []
        self._lines: dict[str, int | None] = {}
        # An input may hold thousands of reports, so each error is looked at only once.
        self._refused: set[str] = set()
        self._errors_seen = 0

    def warn(
        self, message: str, line: int | None = None, code: Code = Code.MESSAGE_ACCEPTED
    ) -> None:
        self.warned += 1
        warnings = self.reading.warnings
        if len(warnings) < MAX_WARNINGS:
            warnings.append(Finding(message, code, line=line))
        elif len(warnings) == MAX_WARNINGS:
            warnings.append(Finding("further warnings are left out", Code.MESSAGE_ACCEPTED))

    def error(
        self, message: str, line: int | None = None, code: Code = Code.DATA_TYPE_ERROR
    ) -> None:
        self.budget.count(Counted.ERRORS)
        self.reading.errors.append(Finding(message, code, line=line))

    def allows_services(self, count: int, line: int | None) -> bool:
        """Refuses the facility that is being read, if it has too many."""
        most = self.options.max_services
        if count > most:
            message = f"the facility has over {most} services (limits.services_per_facility)"
            self.error(message, line, Code.VALUE_TOO_LONG)
        return count <= most

    def facility(self, read: Callable[[], Facility], line: int | None) -> Facility | None:
        """Runs `read` and puts the facility's id on its findings. None when it is refused."""
        errors, warnings = self.reading.errors, self.reading.warnings
        first_error, first_warning = len(errors), len(warnings)
        facility = self._identified(read(), line)
        self.budget.count_facility(facility)
        self.allows_services(len(facility.services) + len(facility.future_services), line)
        facility = plausible.checked(facility, lambda message: self.warn(message, line))
        self._check_position(facility, line)
        self._check_services(facility.services, line)
        self._lines[facility.id] = line
        if len(errors) == first_error and len(warnings) == first_warning:
            return facility
        del errors[first_error + MAX_ERRORS_PER_FACILITY :]
        for findings, first in ((errors, first_error), (warnings, first_warning)):
            name = facility.id[:MAX_ID_LENGTH] or "(unnamed)"
            findings[first:] = [replace(finding, facility=name) for finding in findings[first:]]
        if len(errors) == first_error:
            return facility
        self.reading.refused_facilities.append(facility)
        return None

    def add_report(self, header: Report, facilities: Iterable[Facility | None]) -> None:
        """Adds a report. Call it with what `facility` returned, refusals included."""
        offered = list(facilities)
        # An error outside any facility, such as in the report's period, rejects the whole report.
        for error in self.reading.errors[self._errors_seen :]:
            if not error.facility:
                raise self._rejected(error, header, offered)
        self._note_refusals()
        if not offered:
            raise ApplicationError("the report names no facility", Code.REQUIRED_FIELD_MISSING)
        self.reading.reports.append(replace(header, facilities=self._distinct(offered)))

    def _rejected(self, error: Finding, header: Report, offered: list[Facility | None]) -> Refusal:
        refusal = RejectedReport(str(error), error.code)
        refusal.reading = reading = ParsedInput([header], drill=self.reading.drill)
        reading.is_update, reading.unstated = self.reading.is_update, self.reading.unstated
        reading.refused_facilities = list(self.reading.refused_facilities)
        reading.relayed, reading.errors = self.reading.relayed, list(self.reading.errors)
        for facility in filter(None, offered):
            reading.errors.append(replace(error, facility=facility.id))
            reading.refused_facilities.append(facility)
        return refusal

    def _note_refusals(self) -> None:
        self._refused.update(error.facility for error in self.reading.errors[self._errors_seen :])
        self._errors_seen = len(self.reading.errors)

    def _identified(self, facility: Facility, line: int | None) -> Facility:
        if len(facility.id) > MAX_ID_LENGTH:
            self.error(f"the id is over {MAX_ID_LENGTH} characters", line, Code.VALUE_TOO_LONG)
        if facility.id:
            return facility
        if not (facility.name and facility.name.text):
            self.error("a facility has neither id nor name", line, Code.REQUIRED_FIELD_MISSING)
            return facility
        made = stable_id(facility.name.text, facility)
        message = f"no id; using {made}, made from the name and place"
        self.warn(message, line, Code.REQUIRED_FIELD_MISSING)
        return replace(facility, id=made)

    def _check_position(self, facility: Facility, line: int | None) -> None:
        if facility.location and not facility.location.is_wgs84:
            self.warn("the position is not in WGS 84, so no distance filter finds it", line)
        elif (at := facility.position) and not (abs(at[0]) <= 90 and abs(at[1]) <= 180):
            self.error(f"position {at[0]} {at[1]} is off the globe; latitude comes first", line)

    def _check_services(self, services: tuple[Service, ...], line: int | None) -> None:
        codes = set()
        for service in services:
            codes.add(service.code)
            beds = service.beds
            if (
                beds
                and beds.available
                and beds.baseline is not None
                and beds.available > beds.baseline
            ):
                message = f"service {quoted(service.code)} has {beds.available} beds available"
                self.warn(f"{message}, above its baseline of {beds.baseline}", line)
        if len(codes) < len(services):
            for service, times in Counter(services).items():
                if times > 1:
                    message = f"service {quoted(service.code)} is given {times} times, identically"
                    self.warn(f"{message}; each is kept", line)

    def _distinct(self, facilities: list[Facility | None]) -> tuple[Facility, ...]:
        """Refuses an id that has two names, or two statuses that no times tell apart."""
        kept: dict[tuple[str, datetime | None], Facility] = {}
        traits: dict[str, tuple[bool, Text | None]] = {}
        clashing: dict[str, None] = {}
        for facility in filter(None, facilities):
            own = (facility.last_update is not None, facility.name)
            first = kept.setdefault((facility.id, facility.last_update), facility)
            if first != facility or traits.setdefault(facility.id, own) != own:
                clashing[facility.id] = None
        for id in clashing:
            message = f"the report gives two different facilities the id {quoted(id)}"
            finding = Finding(message, Code.DUPLICATE_KEY_IDENTIFIER, id, self._lines.get(id))
            self.reading.errors.append(finding)
        self._note_refusals()
        self.reading.refused_facilities += (f for f in facilities if f and f.id in self._refused)
        return tuple(facility for facility in kept.values() if facility.id not in self._refused)
