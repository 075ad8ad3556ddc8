"""The orders in which facilities can be listed. What is unknown comes last, either way."""

import re

from broker.core.facilities.search import Listing
from broker.model import Value
from broker.rules.alarms import alarms
from broker.rules.availability import EdState

_SORT = re.compile(r"(-?)(?:(name|warnings|ed|offload|updated)|(beds|triage)\.(.+))", re.DOTALL)
_UNKNOWN = 1e300  # A cursor is JSON, which has no infinity.
_ED: dict[EdState, int] = {"normal": 0, "advisory": 1, "other": 2, "not_ok": 3, "closed": 3}
_WEIGHTS = {"critical": 1_000_000, "warning": 1000, "note": 1}
_NOT_OK = -1e12  # A closed service has less to offer than any that is over capacity.


class SortOrder(Value, frozen=True):
    column: str
    code: str = ""  # Of a service or a triage colour, in lower case.
    is_descending: bool = False

    @classmethod
    def read(cls, text: str) -> "SortOrder":
        if not (match := _SORT.fullmatch(text)):
            raise ValueError(
                "name, warnings, ed, offload, updated, beds.CODE or triage.CODE, "
                "with a - in front for the highest first"
            )
        return cls(match[2] or match[3], (match[4] or "").lower(), bool(match[1]))

    @property
    def is_names_reversed(self) -> bool:
        return self.column == "name" and self.is_descending

    def place(self, listing: Listing) -> float:
        """Lower comes first."""
        value = self._value(listing)
        if value is None:
            return _UNKNOWN
        if self.is_descending:
            return -float(value)
        return float(value)

    def _value(self, listing: Listing) -> float | None:
        match self.column:
            case "warnings":
                found = alarms(listing.facility, listing.status.marks, overdue=listing.overdue)
                return sum(_WEIGHTS[alarm.level] for alarm in found)
            case "ed":
                return _ED.get(listing.ed)
            case "offload":
                return _longest_offload(listing)
            case "updated":
                return listing.status.as_of.timestamp()
            case "beds":
                return _free_beds(listing, self.code)
            case "triage":
                return _triage_count(listing, self.code)
        return 0


def _longest_offload(listing: Listing) -> int | None:
    department = listing.facility.emergency_department
    if department is None or listing.overdue:
        return None
    return max((x.minutes for x in department.offloads if x.minutes is not None), default=None)


def _free_beds(listing: Listing, code: str) -> float | None:
    beds = listing.beds.get(code)
    if beds is None:
        return None
    if beds.state == "not_ok":
        return _NOT_OK
    if beds.free == 0:
        return -beds.over_capacity
    return beds.free


def _triage_count(listing: Listing, code: str) -> int | None:
    """As in totals, the count of an ED that is closed or overdue is no offer."""
    department = listing.facility.emergency_department
    if department is None or listing.overdue or listing.ed in ("closed", "not_ok"):
        return None
    counts = (each.count for each in department.triage if each.code.lower() == code)
    return max((count for count in counts if count is not None), default=None)
