"""What a subscriber asks for, and who it says that it is."""

from datetime import datetime

from broker.model import Value


class Header(Value, frozen=True):
    """MSH-3 to MSH-6 and MSH-10 stay escaped, to be repeated in replies. Stored as JSON."""

    application: str = ""
    facility: str = ""
    receiving_application: str = ""
    receiving_facility: str = ""
    type: str = ""
    trigger: str = ""
    control_id: str = ""
    processing_id: str = ""
    version: str = ""
    accept_ack: str = ""
    application_ack: str = ""
    charset: str = ""

    @property
    def drill(self) -> str:
        """What marks the message as training or debugging, if anything does."""
        return f"MSH-11 is {self.processing_id}" if self.processing_id in ("T", "D") else ""


class Circle(Value, frozen=True):
    latitude: float
    longitude: float
    km: float


class Limit(Value, frozen=True):
    """RCP-2: the most that one message may hold."""

    quantity: int
    unit: str  # RD (facilities), CH or LI


class Query(Value, frozen=True):
    """What a QSB^Z08 asks for. Stored as JSON."""

    header: Header
    tag: str
    qpd: str = ""  # As received, to be repeated in every push.
    facilities: tuple[str, ...] = ()
    services: tuple[str, ...] = ()
    near: Circle | None = None
    every: int | None = None
    expires: datetime | None = None
    starts: datetime | None = None  # Set for a deferred query.
    limit: Limit | None = None
    relay: bool = False  # QPD-8: the subscriber is a broker, and is told whose each remark is.
    dispatch: bool = False  # QPD-8: it asks for the dispatch view.
