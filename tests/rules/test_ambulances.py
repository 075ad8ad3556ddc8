"""The one answer, row by row, and the dispatch view that follows from it."""

from datetime import UTC, datetime, timedelta

import pytest

from broker.model import (
    Beds,
    EmergencyDepartment,
    Facility,
    Report,
    Restricted,
    Service,
    Status,
    Text,
    Traffic,
    TriageCount,
)
from broker.rules import parts
from broker.rules.ambulances import decide
from broker.rules.doubt import Doubt
from broker.rules.merging import Known, Stamp
from broker.rules.restrictions import Restriction
from broker.rules.status import CurrentStatus, ReceivedReport
from broker.rules.views import in_view

NOW = datetime(2026, 3, 11, 9, tzinfo=UTC)
SOON, LATER = NOW + timedelta(hours=1), NOW + timedelta(hours=2)
DOWN = Status(is_ok=False, comment=Text("Gas\nleak"))
IN_EVERY_DOUBT = {"overdue": True, "stale": [parts.TRAFFIC], "in_doubt": [parts.TRAFFIC]}


def hospital(traffic="normal", colour="", ed=None, **more):
    stated = Traffic(traffic, colour, reason=Text("Busy"))
    department = EmergencyDepartment(ed, stated, triage=(TriageCount("red", 2),))
    return Facility("H", emergency_department=department, **more)


def restriction(what="ed", level="closed", until=SOON):
    return Restriction("r", "H", what, level, f"No {what}", NOW, until)


@pytest.mark.parametrize(
    ("facility", "more", "answer"),
    [
        (hospital(), {}, "open reported "),
        (hospital(), {"restrictions": [restriction("trauma")]}, "open reported "),
        (hospital(), {"in_doubt": ["services.burnunit.beds"]}, "open reported "),
        (hospital(), {"restrictions": [restriction()]}, "closed restriction No ed"),
        (Facility(), {"restrictions": [restriction("facility")]}, "closed restriction No facility"),
        (hospital(status=DOWN), IN_EVERY_DOUBT, "closed not_ok Gas leak"),
        (Facility(status=DOWN), {}, "closed not_ok Gas leak"),
        (hospital(ed=DOWN), {}, "closed not_ok Gas leak"),
        (
            hospital(services=(Service(None, "emergencyDepartment", DOWN),)),
            {},
            "closed not_ok Gas leak",
        ),
        (hospital("On divert"), IN_EVERY_DOUBT, "closed reported Busy"),
        (hospital(), IN_EVERY_DOUBT, "unknown overdue "),
        (hospital("advisory"), {"stale": [parts.TRAFFIC]}, "unknown stale Busy"),
        (hospital(), {"in_doubt": ["status"]}, "unknown doubt "),
        (hospital("Unknown", ed=Status(is_ok=True)), {}, "unknown unstated "),
        (Facility(), {}, "unknown unstated "),
        (
            hospital(),
            {"restrictions": [restriction(level="advisory")]},
            "advisory restriction No ed",
        ),
        (hospital("reroute"), {}, "advisory reported reroute: Busy"),
        (hospital(colour="red"), {}, "advisory colour Busy"),
        (hospital(ed=Status(True, "yellow")), {}, "advisory colour yellow"),
    ],
)
def test_the_first_row_that_fits_decides(facility, more, answer):
    found = decide(facility, **more)
    assert f"{found.state} {found.cause} {found.reason}" == answer


def test_a_closure_is_due_to_end_only_when_all_that_closes_it_does():
    both = [restriction(), restriction("facility", until=LATER)]
    assert decide(hospital(), both).until == LATER
    assert decide(hospital(), [*both, restriction(until=None)]).until is None
    assert decide(hospital("closed"), both).until is None
    relayed = Traffic("closed", restricted=Restricted(NOW, SOON, "Full"))
    found = decide(Facility(emergency_department=EmergencyDepartment(traffic=relayed)))
    assert (found.cause, found.reason, found.until) == ("restriction", "Full", SOON)


def dispatch(facility, at=NOW, in_doubt=()):
    status = CurrentStatus(Known(facility, NOW, Stamp(NOW)), ReceivedReport(Report(), NOW, ""))
    if in_doubt:
        status = status.with_doubts((Doubt("refused", NOW, frozenset(in_doubt)),))
    shown = in_view(status.decided(None, NOW).aged(at, 3600), "dispatch")
    department = shown.emergency_department
    wards = [(ward.status.is_ok, ward.beds.available) for ward in shown.services]
    return department.traffic.status, wards, [each.count for each in department.triage]


def test_the_dispatch_view_holds_our_conclusions():
    ok = Status(is_ok=True)
    wards = [("burnUnit", ok), ("burnUnit", DOWN), ("surgery", DOWN), ("surgery.hand", ok)]
    services = tuple(Service(None, code, status, beds=Beds(4, 9)) for code, status in wards)
    down = [(False, None)] * 3
    assert dispatch(hospital(services=services)) == ("normal", [(True, 4), *down], [2])
    assert dispatch(hospital(services=services), LATER) == ("", [(None, None), *down], [None])
    assert dispatch(hospital(services=services, status=DOWN)) == ("closed", [down[0], *down], [])


@pytest.mark.parametrize(
    ("part", "expected"),
    [
        ("services.surgery.beds", ("normal", [None, 4, 4], [2])),
        ("services.surgery.status", ("normal", [None, None, 4], [2])),
        (parts.TRAFFIC, ("", [4, 4, None], [None])),
        ("status", ("", [None, None, None], [None])),
    ],
)
def test_the_dispatch_view_has_no_count_that_a_missed_statement_may_have_ended(part, expected):
    codes = ("surgery", "surgery.hand", "emergencyDepartment")
    services = tuple(Service(None, code, Status(is_ok=True), beds=Beds(4)) for code in codes)
    traffic, wards, triage = dispatch(hospital(services=services), in_doubt=[part])
    assert (traffic, [count for _, count in wards], triage) == expected
