"""What reading an input gives: its reports, and what was found wrong in them."""

import hashlib
import re
from dataclasses import dataclass, field

from broker.errors import ApplicationError, Code
from broker.model import Address, Facility, Report, Value
from broker.rules.beds import BedMessage
from broker.rules.marks import Marks


class Finding(Value, frozen=True):
    message: str
    code: Code
    facility: str = ""
    line: int | None = None

    def __str__(self) -> str:
        place = [f"facility {self.facility}"] if self.facility else []
        place += [f"line {self.line}"] if self.line else []
        return f"{', '.join(place)}: {self.message}" if place else self.message


@dataclass
class ParsedInput:
    """The reports in one input, without the facilities that `errors` names."""

    reports: list[Report] = field(default_factory=list)
    errors: list[Finding] = field(default_factory=list)
    warnings: list[Finding] = field(default_factory=list)
    drill: str = ""  # What marks the input as a test or exercise, if anything does.
    drill_location: str = ""  # For ERR-2, if that mark is a field of an HL7 message.
    is_update: bool = False  # Its facilities state some parts, and leave the others alone.
    # By facility id: the names of the parts that an update withdraws.
    withdrawn: dict[str, frozenset[str]] = field(default_factory=dict)
    # By facility id: parts that an update withdraws only if its own sender had stated them.
    left_out: dict[str, frozenset[str]] = field(default_factory=dict)
    is_patch: bool = False  # An update that names each part on purpose, unlike a row of a table.
    unstated: frozenset[str] = frozenset()  # The parts that a table has no column for.
    if_revision: int | None = None  # An update holds only while its facility has this revision.
    relayed: bool = False  # A broker's copy of a report, which may be an echo of our own.
    # By facility id: the id that release 0.1 made for it, under which it may already be stored.
    made_ids: dict[str, str] = field(default_factory=dict)
    # By facility id: what an upstream broker says of the facility.
    marks: dict[str, Marks] = field(default_factory=dict)
    overdue: set[str] = field(default_factory=set)  # The ids that such a broker calls not current.
    relayed_by: set[str] = field(default_factory=set)  # The MSH-3 of each RTB.
    refused_facilities: list[Facility] = field(default_factory=list)  # As far as they were read.
    bed_messages: list[BedMessage] = field(default_factory=list)  # ADT and FHIR Locations.

    @property
    def facilities(self) -> list[Facility]:
        return [facility for report in self.reports for facility in report.facilities]

    def mark_as_drill(self, reason: str, location: str = "") -> None:
        """Does nothing if `reason` is empty."""
        if reason:
            self.drill, self.drill_location = reason, location


class RejectedReport(ApplicationError):
    """A fault outside any facility refuses the whole report.

    The errors of `reading` name its facilities, so that they can be put in doubt.
    """

    reading = ParsedInput()


def stable_id(name: str, facility: Facility) -> str:
    """An id for a facility that has none. It is stored, so this recipe must never change."""
    if facility.position:
        place = "{:.3f} {:.3f}".format(*facility.position)
    else:
        address = facility.address or Address()
        place = " ".join((*address.lines, address.street, address.city, address.state))
    key = " ".join(f"{name} @ {place}".casefold().split())
    slug = "-".join(re.findall(r"[A-Z0-9]+", name.upper()))[:40].strip("-")
    return f"{slug or 'FACILITY'}-{hashlib.sha256(key.encode()).hexdigest()[:8]}"


@dataclass
class Receipt:
    """The answer to a report."""

    accepted: list[str] = field(default_factory=list)
    changed: list[str] = field(default_factory=list)  # Those accepted that caused a push.
    refused: list[Finding] = field(default_factory=list)
    warnings: list[Finding] = field(default_factory=list)

    @property
    def reason(self) -> str:
        """The first few refusals, in one line."""
        more = f"; and {len(self.refused) - 5} more" if len(self.refused) > 5 else ""
        return "; ".join(map(str, self.refused[:5])) + more
