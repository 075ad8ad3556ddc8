"""What befalls the region, and when. The stories follow section 2.2 of the standard."""

from collections.abc import Callable
from typing import Any, NamedTuple

from msgspec.structs import replace

from broker.kit.demo import bus_crash, parts
from broker.kit.demo.deeds import Cue
from broker.kit.demo.drift import Demand
from broker.kit.demo.parts import OK, closed, needs, not_ok, power, quantity, service, strained
from broker.kit.demo.places import MIDLAND, NORTHSHORE, facility
from broker.model import Capacity, Facility, Service, Text

Change = Callable[[dict[str, Facility]], Facility]


class Incident(NamedTuple):
    second: int
    story: str
    change: Change
    demand: Demand | None = None  # On the whole region, from now on.


class Scenario(NamedTuple):
    title: str
    events: tuple[Incident, ...]
    held: tuple[str, ...] = ()  # Services that only the events change, so that the story adds up.
    cues: tuple[Cue, ...] = ()


def _reports(id: str, *services: Service, **fields: Any) -> Change:
    """A facility has these fields, and these services in place of any with the same code."""

    def change(region: dict[str, Facility]) -> Facility:
        by_code = {each.code: each for each in (*region[id].services, *services)}
        return replace(region[id], services=tuple(by_code.values()), **fields)

    return change


def _opens(*place: Any, **fields: Any) -> Change:
    return lambda _: facility(*place, kind="temporaryFacility", **fields)


_DAY = (
    Incident(
        30,
        "Dialysis at Twin Oaks breaks down",
        _reports("OAKS-CARE", closed("dialysis", "Equipment failure")),
    ),
    Incident(300, "Dialysis at Twin Oaks is repaired", _reports("OAKS-CARE", service("dialysis"))),
)

_FIRE = (
    Incident(
        6,
        "An apartment fire in Anytown leaves five people burned: two critically, three seriously",
        _reports("COMM-HOSP", status=strained("Receiving from a residential fire")),
    ),
    Incident(
        16,
        "Community Hospital admits the first critical patient",
        _reports("COMM-HOSP", service("burnUnit", 1, 5)),
    ),
    Incident(
        24,
        "Community Hospital admits the second, and its burn unit is full",
        _reports(
            "COMM-HOSP",
            service("burnUnit", 0, 5),
            resources=needs(quantity("Burn dressings", 20, "Box of 10")),
            remarks=Text("Burn unit full. Take further burn patients to Midland General."),
        ),
    ),
    Incident(
        36,
        "Midland General admits a serious patient",
        _reports("MIDLAND-GEN", service("burnUnit", 3, 8)),
    ),
    Incident(
        44, "Midland General admits another", _reports("MIDLAND-GEN", service("burnUnit", 2, 8))
    ),
    Incident(
        54,
        "Orchard Valley Children's admits the last, a child",
        _reports("VALLEY-KIDS", service("burnUnit", 1, 4)),
    ),
    Incident(
        90,
        "Dressings arrive, and Community Hospital stands down",
        _reports("COMM-HOSP", status=OK, resources=()),
    ),
)

_DAMAGE = "Evacuated: structural damage"
_VACCINATION = replace(service("choleraVaccination"), capacity=Capacity("400", "doses a day"))
_EARTHQUAKE = (
    Incident(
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
    Incident(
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
    Incident(
        18,
        "Midland General runs short of blood and surgeons",
        _reports(
            "MIDLAND-GEN",
            status=strained("Mass casualty plan in force"),
            resources=needs(quantity("O-negative blood", 60, "Unit")),
            staffing=needs(quantity("Trauma surgeons", 4, "12-hour shift")),
        ),
    ),
    Incident(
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
    Incident(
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
    Incident(
        70,
        "Cholera breaks out; the agencies agree on service codes for treatment and vaccination",
        _reports(
            "FIELD-SCHOOL",
            service("choleraTreatment", 20, 20),
            _VACCINATION,
            resources=needs(quantity("Oral rehydration salts", 50, "Box of 100")),
        ),
    ),
    Incident(
        80,
        "The field hospital adds a cholera ward",
        _reports("FIELD-FAIR", service("choleraTreatment", 16, 16)),
    ),
    Incident(
        600,
        "Mains power returns, and demand eases",
        _reports("COMM-HOSP", status=OK, operations=power(OK), resources=()),
        Demand(0.1, 28),
    ),
)

SCENARIOS = {
    "day": Scenario("an ordinary day", _DAY),
    "fire": Scenario("a residential fire", _FIRE, held=("burnUnit",)),
    "earthquake": Scenario("an earthquake", _EARTHQUAKE),
    "bus-crash": Scenario("a bus crash", (), cues=bus_crash.CUES),
}
