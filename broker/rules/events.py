"""One entry of the audit trail."""

from datetime import datetime
from typing import Literal

from broker.model import Value

EventKind = Literal[
    "ed",
    "facility",
    "service",
    "beds",
    "report",
    "overdue",
    "stale",
    "refused",
    "retired",
    "registry",
    "restriction",
    "request",
    "hold",
    "access",
    "episodes",
]


class Event(Value, frozen=True):
    """Stored as JSON, and served."""

    at: datetime
    kind: EventKind
    action: str  # One word, such as `closed`, `down` or `expired`.
    facility: str  # It is empty for a change of access.
    who: str  # A principal. It is empty for the broker itself, and on an open broker.
    text: str  # For a person. It is one line, and may hold words that somebody typed.
    about: str = ""  # A service's code, or the id of a restriction or request.
    person: str = ""  # The name of `who` at the time, if that is a person's email address.
