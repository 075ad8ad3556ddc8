"""A coordinator's status request to some facilities, and how far each has answered it."""

from datetime import datetime

from msgspec import field

from broker.model import Value
from broker.rules.ambulances import AmbulanceState
from broker.rules.availability import EdState

TRIAGE = "triage"  # This, `ed` and service codes are what can be asked for.


class StatusRequest(Value, frozen=True):
    """Stored as JSON."""

    id: str
    title: str
    ask: tuple[str, ...]
    facilities: tuple[str, ...]
    opened: datetime
    due: datetime
    client: str = ""
    closed: datetime | None = None
    is_past_due: bool = False  # The events for those that are late have been written.


class StatedCapacity(Value, frozen=True):
    """What a facility can take. It has only counts that were stated since the request."""

    ed: EdState = "unknown"
    triage: dict[str, int] = field(default_factory=dict)
    beds: dict[str, int] = field(default_factory=dict)  # Free beds, by service code.
    down: tuple[str, ...] = ()  # The services asked for that are not OK.
    ambulances: AmbulanceState = "unknown"


class RequestProgress(Value, frozen=True):
    """One facility's part in one request. Stored as JSON."""

    acknowledged: datetime | None = None
    stated: tuple[str, ...] = ()  # What it has answered of `ask`.
    counted: tuple[str, ...] = ()  # Those of them for which it has given counts.
    answered: datetime | None = None  # When it had answered all.
    answered_by: str = ""
    sent: dict[str, int] = field(default_factory=dict)  # Patients, by colour or service code.
    at_close: StatedCapacity | None = None
