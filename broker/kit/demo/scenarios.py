"""What happens in the region, and when. The stories follow section 2.2 of the standard."""

from collections.abc import Callable
from typing import Any, NamedTuple

from msgspec.structs import replace

from broker.config.settings import Policy
from broker.kit.demo import parts
from broker.kit.demo.actions import (
    Acknowledge,
    CloseRequest,
    Divert,
    GiveCounts,
    OpenRequest,
    SendPatients,
    TimedAction,
)
from broker.kit.demo.parts import OK, closed, needs, not_ok, power, quantity, service, strained
from broker.kit.demo.places import MIDLAND, NORTHSHORE, TRAUMA_NETWORK, facility
from broker.model import Capacity, Facility, Service, Text

Change = Callable[[dict[str, Facility]], Facility]


class Demand(NamedTuple):
    """What the numbers drift towards."""

    free: float  # The share of beds. Below 0, patients lie in corridors.
    minutes: int  # To offload an ambulance.


class Event(NamedTuple):
    second: int
    story: str
    change: Change
    demand: Demand | None = None  # On the whole region, from now on.


class Scenario(NamedTuple):
    title: str
    events: tuple[Event, ...]
    held: tuple[str, ...] = ()  # Services that only the events change, so that the story adds up.
    actions: tuple[TimedAction, ...] = ()
    policy: Policy | None = None  # Its `suspend_for` is at speed 1.


def _reports(id: str, *services: Service, **fields: Any) -> Change:
    """A facility has these fields, and these services in place of any with the same code."""

    def change(region: dict[str, Facility]) -> Facility:
        by_code = {each.code: each for each in (*region[id].services, *services)}
        return replace(region[id], services=tuple(by_code.values()), **fields)

    return change


def _opens(*place: Any, **fields: Any) -> Change:
    return lambda _: facility(*place, kind="temporaryFacility", **fields)


def _patients(red: int, yellow: int, green: int) -> dict[str, int]:
    return {"red": red, "yellow": yellow, "green": green}


_DAY = (
    Event(
        30,
        "Dialysis at Twin Oaks breaks down",
        _reports("OAKS-CARE", closed("dialysis", "Equipment failure")),
    ),
    Event(300, "Dialysis at Twin Oaks is repaired", _reports("OAKS-CARE", service("dialysis"))),
)

_FIRE = (
    Event(
        6,
        "An apartment fire in Anytown leaves five people burned: two critically, three seriously",
        _reports("COMM-HOSP", status=strained("Receiving from a residential fire")),
    ),
    Event(
        16,
        "Community Hospital admits the first critical patient",
        _reports("COMM-HOSP", service("burnUnit", 1, 5)),
    ),
    Event(
        24,
        "Community Hospital admits the second, and its burn unit is full",
        _reports(
            "COMM-HOSP",
            service("burnUnit", 0, 5),
            resources=needs(quantity("Burn dressings", 20, "Box of 10")),
            remarks=Text("Burn unit full. Take further burn patients to Midland General."),
        ),
    ),
    Event(
        36,
        "Midland General admits a serious patient",
        _reports("MIDLAND-GEN", service("burnUnit", 3, 8)),
    ),
    Event(44, "Midland General admits another", _reports("MIDLAND-GEN", service("burnUnit", 2, 8))),
    Event(
        54,
        "Orchard Valley Children's admits the last, a child",
        _reports("VALLEY-KIDS", service("burnUnit", 1, 4)),
    ),
    Event(
        90,
        "Dressings arrive, and Community Hospital stands down",
        _reports("COMM-HOSP", status=OK, resources=()),
    ),
)

_DAMAGE = "Evacuated: structural damage"
_VACCINATION = replace(service("choleraVaccination"), capacity=Capacity("400", "doses a day"))
_EARTHQUAKE = (
    Event(
        6,
        "An earthquake cuts the power, and casualties start to arrive everywhere",
        _reports(
            "COMM-HOSP",
            status=strained("Mass casualty plan in force"),
            operations=power(strained("On generators")),
            resources=needs(quantity("Diesel", 2000, "Liter")),
        ),
        Demand(-0.15, 55),
    ),
    Event(
        10,
        "Dunes Medical Center is evacuated",
        _reports(
            "DUNES-MED",
            closed("intensiveCare.adult", _DAMAGE, 10),
            closed("emergencyDepartment", _DAMAGE, 18),
            closed("cardiology.telemetry", _DAMAGE, 22),
            status=not_ok(_DAMAGE, "black"),
            emergency_department=parts.closed_department(_DAMAGE),
            staffing=parts.offers(quantity("Nurses", 24, "12-hour shift")),
        ),
    ),
    Event(
        18,
        "Midland General runs short of blood and surgeons",
        _reports(
            "MIDLAND-GEN",
            status=strained("Mass casualty plan in force"),
            resources=needs(quantity("O-negative blood", 60, "Unit")),
            staffing=needs(quantity("Trauma surgeons", 4, "12-hour shift")),
        ),
    ),
    Event(
        30,
        "Midland General opens a field hospital at the fairground",
        _opens(
            *("FIELD-FAIR", "Fairground Field Hospital", "Fairground Road", "Midland", MIDLAND),
            (36.65, -121.7),
            parent_id="MIDLAND-GEN",
            services=(service("emergencyDepartment", 40, 40), service("surgery", 12, 12)),
            emergency_department=parts.department(6),
            operations=power(strained("On generators")),
        ),
    ),
    Event(
        46,
        "A relief agency opens a clinic in a school",
        _opens(
            *("FIELD-SCHOOL", "Reedwater Relief Clinic", "School Lane", "Reedwater", NORTHSHORE),
            (36.75, -121.71),
            services=(service("intermediateCare", 30, 30), service("pediatrics")),
            resources=needs(quantity("Drinking water", 3000, "Liter")),
            remarks=Text("Admits from 06:00 to 22:00."),
        ),
    ),
    Event(
        70,
        "Cholera breaks out; the agencies agree on service codes for treatment and vaccination",
        _reports(
            "FIELD-SCHOOL",
            service("choleraTreatment", 20, 20),
            _VACCINATION,
            resources=needs(quantity("Oral rehydration salts", 50, "Box of 100")),
        ),
    ),
    Event(
        80,
        "The field hospital adds a cholera ward",
        _reports("FIELD-FAIR", service("choleraTreatment", 16, 16)),
    ),
    Event(
        600,
        "Mains power returns, and demand eases",
        _reports("COMM-HOSP", status=OK, operations=power(OK), resources=()),
        Demand(0.1, 28),
    ),
)

# A mass-casualty status request from start to end. Northshore Regional never answers it.
_BUS_CRASH = (
    TimedAction(
        4,
        "A bus overturns with 31 hurt, and the coordinator asks the trauma network",
        OpenRequest("Bus crash on Ridge Road, about 30 patients", TRAUMA_NETWORK, due=60),
    ),
    TimedAction(8, "Community Hospital acknowledges", Acknowledge("COMM-HOSP")),
    TimedAction(10, "Midland General acknowledges", Acknowledge("MIDLAND-GEN")),
    TimedAction(14, "Community Hospital answers", GiveCounts("COMM-HOSP", _patients(2, 4, 8))),
    TimedAction(16, "Highfield University acknowledges", Acknowledge("HIGHFIELD-UNIV")),
    TimedAction(20, "Midland General answers", GiveCounts("MIDLAND-GEN", _patients(4, 6, 12))),
    TimedAction(
        24, "Orchard Valley Children's answers", GiveCounts("VALLEY-KIDS", _patients(2, 3, 6))
    ),
    TimedAction(
        28,
        "Community Hospital is nearest, and is sent all that it can take",
        SendPatients("COMM-HOSP", _patients(2, 4, 8)),
    ),
    TimedAction(
        32,
        "Riverbend phones in, and the coordinator answers for it",
        GiveCounts("RIVERBEND", _patients(0, 2, 5), by_phone=True),
    ),
    TimedAction(
        36, "Midland General is sent twelve", SendPatients("MIDLAND-GEN", _patients(3, 4, 5))
    ),
    TimedAction(
        40,
        "Community Hospital goes on diversion, which will end by itself",
        Divert("COMM-HOSP", "Trauma bays full after the bus crash", lasts=120),
    ),
    TimedAction(
        44, "Highfield University answers", GiveCounts("HIGHFIELD-UNIV", _patients(5, 8, 15))
    ),
    TimedAction(
        48,
        "Five children go to Orchard Valley Children's",
        SendPatients("VALLEY-KIDS", _patients(1, 2, 2)),
    ),
    TimedAction(300, "The scene is clear, and the coordinator closes the request", CloseRequest()),
)

# The third diversion meets the region's threshold. The last outlasts the hold, and so resumes.
_COAST_POLICY = Policy(region="Coast", suspend_at=3, suspend_for=120)
_SURGE = (
    TimedAction(
        6,
        "Influenza fills the Coast's EDs, and Dunes Medical Center goes on diversion",
        Divert("DUNES-MED", "ED saturated", lasts=110),
    ),
    TimedAction(
        18,
        "Its ambulances go to Midland General, which diverts too",
        Divert("MIDLAND-GEN", "No ICU bed", lasts=110),
    ),
    TimedAction(
        34,
        "Community Hospital is the third, so diversion is suspended for two minutes",
        Divert("COMM-HOSP", "ED saturated", lasts=240),
    ),
)

SCENARIOS = {
    "day": Scenario("an ordinary day", _DAY),
    "fire": Scenario("a residential fire", _FIRE, held=("burnUnit",)),
    "earthquake": Scenario("an earthquake", _EARTHQUAKE),
    "bus-crash": Scenario("a bus crash", (), actions=_BUS_CRASH),
    "surge": Scenario("a winter surge", (), actions=_SURGE, policy=_COAST_POLICY),
}
