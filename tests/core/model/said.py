"""What a hospital can say. Every time is a number of minutes since `START`."""

from dataclasses import dataclass, field
from datetime import UTC, datetime

START = datetime(2026, 3, 11, 8, tzinfo=UTC)
TICK = 10  # The clock moves in whole ticks, so that there are many ties.
OVERDUE_AFTER, TURNAROUND = 245, 35  # These end between two ticks.

ID, ALIAS, NAME, REGION = "VALLEY", "V-17", "Valley General", "Coast"
ICU, BURN, MEDICAL = SERVICES = ("intensiveCare.adult", "burnUnit", "medicalSurgical")
BEDS = {"ICU^1^A": ICU, "ICU^1^B": ICU, "BURN^7^A": BURN}  # ADT does not cover the third service.

STATUS, TRAFFIC = "status", "emergency_department.traffic"
COLOURS = {f"emergency_department.triage.{colour}": colour for colour in ("red", "yellow")}
COUNTS = {f"services.{code}.beds": code for code in SERVICES}
SERVICE_STATUSES = {f"services.{code}.status": code for code in SERVICES}
PARTS = (TRAFFIC, *COUNTS, STATUS, *COLOURS, *SERVICE_STATUSES)
BLANK = "blank"  # An empty cell. None is a part that a PATCH withdraws.

# Each sender, with its route. FEED sends HAVE as updates, and DUTY is the region's coordinator.
ROUTES = {"HIS": "whole", "FEED": "have", "SHEET": "table", "NURSE": "patch", "DUTY": "patch"}


@dataclass(frozen=True)
class Statement:
    sender: str
    time: int | None  # Without one, it counts from its arrival.
    values: dict  # By part. With none, it gives only the name, or a table only a baseline.
    id: str = ID
    everyday_names: bool = False  # It writes `Adult ICU` for the service's code.


@dataclass
class BedMessage:
    """`facts` is what really happened to each bed, which the broker has to work out."""

    event: str
    facts: dict  # By bed: taken, left, clean, held, reserved or unreserved.
    happened: int
    occurred: int  # What the clerk gave as its time.
    fields: dict = field(default_factory=dict)  # Of PV1, or of NPU in an A20.
    recorded: int | None = None  # None until it is keyed in.


@dataclass(frozen=True)
class Restriction:
    what: str
    level: str
    minutes: int | None


@dataclass(frozen=True)
class Hold:
    is_named: bool  # It names the facility, and not its region.
    minutes: int


@dataclass(frozen=True)
class Confirmation:
    parts: tuple | None  # None stands for all that are not stale.


@dataclass(frozen=True)
class Registration:
    phone: str
