"""The API, FHIR, a second broker fed by FHIR and the terminal agree on what is free."""

import pytest
from rich.console import Console

from broker.formats import inputs
from broker.kit.cells import FacilityRow
from broker.kit.facility_table import facility_table
from broker.rules.availability import ed_state
from tests.support.hospitals import hospital, publish, status, ward
from tests.support.samples import ago
from tests.support.saner_samples import resources, values

ED, ICU, BURN, TRAUMA = "emergencyDepartment", "intensiveCare.adult", "burnUnit", "traumaCenter"


def centres(**ok):
    level = "<serviceLevel>level1</serviceLevel>"
    parts = "".join(f"<{age}>{level}{status(flag)}</{age}>" for age, flag in ok.items())
    return f"<traumaCenter>{parts}</traumaCenter>"


def down(code, free=None):
    return ward(code, free, ok=False, name="Annex")


# The wards, the rest of the report, the free beds or the state of each code, and `ed`.
CASES = {
    "facility": ([ward(BURN, 4)], {"ok": False}, {BURN: "not_ok"}, "not_ok"),
    "diverting": ([ward(ED, 6)], {"ed": "closed"}, {ED: "not_ok"}, "closed"),
    "ed": ([down(ED, 6), ward(BURN, 1)], {}, {ED: "not_ok", BURN: 1}, "not_ok"),
    "ed uncounted": ([down(ED)], {}, {ED: "not_ok"}, "not_ok"),
    "ed service only": ([down(ED)], {"ed": ""}, {ED: "not_ok"}, "not_ok"),
    "one ed of two": ([down(ED, 6), ward(ED, 2)], {}, {ED: 2}, "normal"),
    "trauma": ([ward(TRAUMA, 3)], {"more": centres(adult=False)}, {TRAUMA: "not_ok"}, "normal"),
    "one centre of two": (
        [ward(TRAUMA, 3)],
        {"more": centres(adult=False, pediatric=None)},
        {TRAUMA: 3},
        "normal",
    ),
    "parent": (
        [down("surgery"), ward("surgery.hand", 3)],
        {},
        {"surgery": "not_ok", "surgery.hand": "not_ok"},
        "normal",
    ),
    "counted parent": (
        [down(ICU, 0), ward(f"{ICU}.cardiac", 3)],
        {},
        {ICU: "not_ok", f"{ICU}.cardiac": "not_ok"},
        "normal",
    ),
    "over capacity": ([ward(BURN, 3), ward(BURN, -2, name="Annex")], {}, {BURN: 3}, "normal"),
    "one ward of two": ([ward(BURN, 3), down(BURN)], {}, {BURN: 3}, "normal"),
    "one ward twice": ([ward(BURN, 3), ward(BURN, ok=False)], {}, {BURN: "not_ok"}, "normal"),
    "overdue": ([ward(BURN, 2)], {"updated": ago(days=3)}, {BURN: "overdue"}, "overdue"),
}


@pytest.mark.parametrize("case", CASES)
async def test_every_view_agrees(start, case):
    wards, more, expected, ed = CASES[case]
    first, second = await start(), await start()
    await publish(first, hospital("X", *wards, name="A long name " * 6, **more))
    fhir = await first.http("GET", "/fhir/Group")
    assert (await second.http("POST", "/api/reports", content=fhir.content)).status_code == 200

    for broker in (first, second):
        found = await broker.get("/api/facilities/X")
        assert {b["code"]: b.get("free", b["state"]) for b in found["availability"]} == expected
        assert found["ed"] == ed
        offered = {
            values(group, "Location.type")[-1]: group["quantity"]
            for group in resources(await broker.get("/fhir/Group?value=U"))
            if group["active"] and group["quantity"]
        }
        assert offered == {code: n for code, n in expected.items() if isinstance(n, int)}

    console = Console(width=100, color_system=None)
    with console.capture() as capture:
        held = first.core.facilities.by_id["X"].facility
        console.print(facility_table([FacilityRow(held, ed == "overdue", None)], console.width))
    lines = [" ".join(line.split()) for line in capture.get().splitlines()]
    for code, free in expected.items():
        figure = {"not_ok": "NOT OK", "overdue": "old"}.get(free, free)
        assert any(f"{figure} {code}" in line for line in lines), lines
    assert any("normal" in line for line in lines) == (ed in ("normal", "overdue"))


def test_have_1_coverage_closes_an_ed_whose_traffic_is_normal():
    document = b"""<HospitalStatus><Hospital><OrganizationInformation>
      <OrganisationName>H</OrganisationName></OrganizationInformation><EmergencyDepartmentStatus>
      <EMSTraffic><EMSTrafficStatus>Normal</EMSTrafficStatus></EMSTraffic>
      </EmergencyDepartmentStatus><ServiceCoverageStatus>
      <EmergencyDepartment>false</EmergencyDepartment></ServiceCoverageStatus>
      </Hospital></HospitalStatus>"""
    assert ed_state(inputs.read(document).facilities[0]) == "not_ok"
