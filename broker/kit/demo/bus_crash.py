"""A mass-casualty status request from start to end. Northshore Regional never answers it."""

from broker.kit.demo.deeds import Acknowledge, Ask, Cue, Divert, GiveCounts, SendPatients, StandDown
from broker.kit.demo.register import TRAUMA_NETWORK


def _patients(red: int, yellow: int, green: int) -> dict[str, int]:
    return {"red": red, "yellow": yellow, "green": green}


CUES = (
    Cue(
        4,
        "A bus overturns with 31 hurt, and the coordinator asks the trauma network",
        Ask("Bus crash on Ridge Road, about 30 patients", TRAUMA_NETWORK, due=60),
    ),
    Cue(8, "Community Hospital acknowledges", Acknowledge("COMM-HOSP")),
    Cue(10, "Midland General acknowledges", Acknowledge("MIDLAND-GEN")),
    Cue(14, "Community Hospital answers", GiveCounts("COMM-HOSP", _patients(2, 4, 8))),
    Cue(16, "Highfield University acknowledges", Acknowledge("HIGHFIELD-UNIV")),
    Cue(20, "Midland General answers", GiveCounts("MIDLAND-GEN", _patients(4, 6, 12))),
    Cue(24, "Orchard Valley Children's answers", GiveCounts("VALLEY-KIDS", _patients(2, 3, 6))),
    Cue(
        28,
        "Community Hospital is nearest, and is sent all that it can take",
        SendPatients("COMM-HOSP", _patients(2, 4, 8)),
    ),
    Cue(
        32,
        "Riverbend phones in, and the coordinator answers for it",
        GiveCounts("RIVERBEND", _patients(0, 2, 5), by_phone=True),
    ),
    Cue(36, "Midland General is sent twelve", SendPatients("MIDLAND-GEN", _patients(3, 4, 5))),
    Cue(
        40,
        "Community Hospital goes on diversion, which will end by itself",
        Divert("COMM-HOSP", "Trauma bays full after the bus crash", lasts=120),
    ),
    Cue(44, "Highfield University answers", GiveCounts("HIGHFIELD-UNIV", _patients(5, 8, 15))),
    Cue(
        48,
        "Five children go to Orchard Valley Children's",
        SendPatients("VALLEY-KIDS", _patients(1, 2, 2)),
    ),
    Cue(300, "The scene is clear, and the coordinator closes the request", StandDown()),
)
