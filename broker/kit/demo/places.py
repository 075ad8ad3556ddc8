"""The facilities as a demo starts. Every name and address is invented; positions are on land."""

from collections.abc import Iterator
from itertools import count, product
from random import Random
from typing import Any, NamedTuple

from broker import model
from broker.kit.demo.parts import OK, closed, department, needs, offers, power, quantity, service
from broker.model import Facility, Text


class County(NamedTuple):
    name: str
    state: str


MIDLAND = County("Midland County", "Westmark")
NORTHSHORE = County("Northshore County", "Westmark")
HIGHFIELD = County("Highfield County", "Eastmark")
LONGVALE = County("Longvale County", "Eastmark")

SILENT = "LONGVALE-DIST"  # It has stopped reporting, so it is overdue.
TRAUMA_NETWORK = "Trauma network"  # A region in the registry.
_HELIPAD = model.Offload("air", 8, "normal", "green")


def phone_number(id: str) -> str:
    # 555-0100 to 555-0199 are set aside for fiction.
    return f"+1 831 555 01{sum(id.encode()) % 100:02}"


def facility(
    id: str, name: str, street: str, town: str, county: County, at: tuple[float, float], **rest: Any
) -> Facility:
    address = model.Address((street,), "", "", town, county.name, county.state, country="US")
    number = model.PhonePart(phone_number(id))
    phone = model.Phone((number,), "Telephone", "Emergency", "24 hours")
    return Facility(
        id=id,
        name=Text(name),
        organization=model.Organization((model.OrganizationName(name, id),), (address,), (phone,)),
        location=model.Location(model.WGS84, model.Point(at, f"{id}-point")),
        **{"kind": "Hospital", "status": OK, **rest},
    )


def _trauma(level: int) -> model.TraumaCenter:
    return model.TraumaCenter(f"level{level}", OK)


# fmt: off
HOME = (
    facility(
        "COMM-HOSP", "Community Hospital", "1 Hospital Way", "Anytown", MIDLAND, (36.579, -121.913),
        services=(
            service("burnUnit", 2, 5),
            service("intensiveCare.adult", 3, 12),
            service("emergencyDepartment", 7, 24),
            service("surgery", 6, 30),
            service("dialysis"),
        ),
        emergency_department=department(14, _HELIPAD),
        adult_trauma=_trauma(2),
        operations=power(OK),
    ),
    facility(
        "MIDLAND-GEN", "Midland General", "400 Orchard Road", "Midland", MIDLAND, (36.68, -121.64),
        services=(
            service("burnUnit", 4, 8),
            service("intensiveCare.adult", 5, 28),
            service("emergencyDepartment", 9, 42),
            service("surgery", 14, 64),
            service("neurology", 3, 16),
            service("cardiology.mi.STEMI"),
        ),
        emergency_department=department(22, _HELIPAD),
        adult_trauma=_trauma(1),
        pediatric_trauma=_trauma(2),
        operations=power(OK),
        resources=offers(quantity("Ventilators", 4, "Each")),
    ),
    facility(
        "DUNES-MED", "Dunes Medical Center", "75 Dune Drive", "Sandgate", MIDLAND, (36.68, -121.78),
        services=(
            service("intensiveCare.adult", 0, 10),
            service("emergencyDepartment", 1, 18),
            service("cardiology.telemetry", 2, 22),
            closed("obgyn.withLaborDelivery", "Closed for repairs after a water leak", 12),
        ),
        emergency_department=department(41),
        staffing=needs(quantity("Critical care nurses", 3, "12-hour shift")),
    ),
    facility(
        "BAYVIEW-UC", "Bayview Urgent Care", "12 Market Street", "Anytown", MIDLAND,
        (36.61, -121.83),
        kind="urgentCareClinic",
        services=(service("orthopedic"), service("pediatrics")),
    ),
    facility(
        "OAKS-CARE", "Twin Oaks Care Center", "8 Acorn Lane", "Oak Hollow", MIDLAND,
        (36.49, -121.73),
        kind="longTermCare",
        services=(service("intermediateCare", 9, 48), service("dialysis")),
    ),
    facility(
        "VALLEY-KIDS", "Orchard Valley Children's", "2 Kite Hill", "Applegate", NORTHSHORE,
        (36.92, -121.77),
        services=(
            service("burnUnit", 2, 4),
            service("intensiveCare.pediatric", 3, 14),
            service("intensiveCare.neonatal", 5, 20),
            service("pediatrics", 11, 46),
        ),
        emergency_department=department(9, _HELIPAD),
        pediatric_trauma=_trauma(1),
    ),
    facility(
        "NORTHSHORE-REG", "Northshore Regional", "900 Ridge Road", "Pinecrest", NORTHSHORE,
        (36.8, -121.66),
        services=(
            service("intensiveCare.adult", 4, 16),
            service("emergencyDepartment", 8, 26),
            service("obgyn.withLaborDelivery", 5, 14),
            service("airborneInfectionIsolation", 2),
        ),
        emergency_department=department(12),
        adult_trauma=_trauma(3),
        resources=needs(quantity("O-negative blood", 6, "Unit")),
    ),
    facility(
        "MARSH-BH", "Marshlands Behavioral Health", "31 Heron Way", "Reedwater", NORTHSHORE,
        (36.766, -121.75),
        services=(service("psychiatric", 2, 36),),
    ),
    facility(
        "HIGHFIELD-UNIV", "Highfield University Hospital", "1 College Avenue", "Highfield",
        HIGHFIELD, (36.84, -121.39),
        services=(
            service("burnUnit", 5, 12),
            service("intensiveCare.adult", 8, 36),
            service("emergencyDepartment", 12, 48),
            service("surgery", 17, 80),
            service("neurology", 4, 18),
        ),
        emergency_department=department(18, _HELIPAD),
        adult_trauma=_trauma(1),
        operations=power(OK),
        resources=offers(quantity("Burn dressings", 40, "Box of 10")),
    ),
    facility(
        "OLDMILL-MEM", "Old Mill Memorial", "56 Mill Street", "Old Mill", HIGHFIELD,
        (36.845, -121.54),
        services=(
            service("intensiveCare.adult"),
            service("emergencyDepartment", 4, 12),
            service("orthopedic", 5, 18),
        ),
        emergency_department=department(16),
    ),
    facility(
        "RIVERBEND", "Riverbend Hospital", "210 Ferry Road", "Riverbend", LONGVALE,
        (36.51, -121.44),
        services=(
            service("intensiveCare.adult", 2, 6),
            service("emergencyDepartment", 5, 14),
            service("surgery", 4, 20),
        ),
        emergency_department=department(11),
        adult_trauma=_trauma(3),
    ),
    facility(
        SILENT, "Longvale District Hospital", "5 Vineyard Road", "Longvale", LONGVALE,
        (36.43, -121.32),
        services=(service("emergencyDepartment", 3, 8), service("intermediateCare", 6, 16)),
        emergency_department=department(10),
    ),
)

NEVER_REPORTED = facility(
    "STONEGATE-MEM", "Stonegate Memorial", "18 Quarry Road", "Stonegate", LONGVALE, (36.62, -121.5)
)

_STEMS = (
    "Alder", "Birch", "Cedar", "Elm", "Fern", "Granite", "Hazel", "Iron", "Juniper", "Lark",
    "Maple", "Otter", "Pine", "Quarry", "Silver", "Willow",
)
# fmt: on
_STATES = [stem + end for end, stem in product(("land", "mark", "shire"), _STEMS)]
_WARDS = {"intensiveCare.adult": 30, "surgery": 60, "pediatrics": 30, "cardiology.telemetry": 40}


def nation(rng: Random) -> Iterator[Facility]:
    """Yields any number of hospitals in 48 more states, on a grid over the inland US."""
    for number in count(1):
        row, column = divmod(state := rng.randrange(len(_STATES)), 8)
        north, east = rng.random(), rng.random()
        at = round(33 + 2 * (row + north), 4), round(-117 + 3.5 * (column + east), 4)
        stem = _STEMS[4 * int(4 * north) + int(4 * east)]
        town = rng.choice(_STEMS) + rng.choice(("ton", "ford", "field", " Falls", " Creek"))
        codes = rng.sample(list(_WARDS), 2) + ["burnUnit"] * (rng.random() < 0.02)
        beds = {code: rng.randint(4, _WARDS.get(code, 12)) for code in codes}
        yield facility(
            f"HOSP-{number:05}",
            f"{town} {rng.choice(('General', 'Memorial', 'Regional', 'Medical Center'))}",
            f"{rng.randint(1, 999)} {rng.choice(_STEMS)} Street",
            town,
            County(f"{stem} County", _STATES[state]),
            at,
            services=tuple(service(c, rng.randint(0, n // 2), n) for c, n in beds.items()),
            emergency_department=department(round(rng.triangular(5, 40, 10))),
        )
