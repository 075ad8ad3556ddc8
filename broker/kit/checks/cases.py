"""Test cases for a subscriber in any language: pushes, and the picture that it must then hold.

Each picture is written out here. One that our own reader had made would repeat its mistakes.
"""

import json
from collections.abc import Iterator
from datetime import UTC, datetime, timedelta
from pathlib import Path
from typing import Any, NamedTuple

from broker.formats.hl7v2.sender import Sender
from broker.formats.hl7v2.z08.queries import QUERY_NAME
from broker.kit.checks.pushes import Push, hospital, status_of, ward, write_push
from broker.model import EmergencyDepartment, Facility, Service, Status, Text, Traffic
from broker.rules import parts
from broker.rules.holds import HeldOpen
from broker.rules.marks import Marks
from broker.rules.merging import Stamp
from broker.rules.query import Header, Query
from broker.rules.restrictions import Restriction, RestrictionLevel
from broker.rules.status import CurrentStatus
from broker.rules.views import View

Picture = dict[str, dict[str, Any]]
A, B, C = "TEST-A", "TEST-B", "TEST-C"
BURNS, ICU = "burnUnit", "intensiveCare.adult"
_DOWN = Status(is_ok=False)
_SOON = 1  # A push that promises this has a deadline of 2 s, as ZSB-2 is rounded up.
_PAST_SOON = 2.5


class Step(NamedTuple):
    pushes: list[Push]
    picture: Picture  # A hospital or a count that is not in it is unknown.
    silence: float = 0  # Seconds that pass after the pushes, before the picture is asked for.
    may_be_absent: tuple[str, ...] = ()


class Case(NamedTuple):
    name: str
    text: str
    steps: list[Step]


def _shown(ambulances: str, beds: dict[str, int]) -> dict[str, Any]:
    return {"ambulances": ambulances, "beds": beds}


_A_BEDS = {BURNS: 4, ICU: 2}
_ALL_OPEN = {A: _shown("open", _A_BEDS), B: _shown("open", {BURNS: 3}), C: _shown("open", {ICU: 1})}


def opening() -> Step:
    """Each case starts with this. It names every hospital, so it also resets the stated view."""
    return Step([Push("FULL", (status_of(_a()), _b(3), _c()))], _ALL_OPEN)


def cases(view: View) -> list[Case]:
    found = [*_states(), *_marks(), *_deliveries()]
    if view == "dispatch":
        found += _of_the_dispatch_view()
    # This one is last, because a subscriber may rightly stay away after it.
    found.append(Case("ended", "After a last RTB, all is unknown.", [Step([Push("LAST")], {})]))
    return [case._replace(steps=[opening(), *case.steps]) for case in found]


def _states() -> Iterator[Case]:
    wards = (ward(BURNS, 0), ward(ICU, -2), ward("dialysis", None))
    yield Case(
        "counts",
        "A count of 0 or below is no free bed, and an empty one is unknown.",
        [_a_is(status_of(_a(*wards)), "open", {BURNS: 0, ICU: 0})],
    )
    wards = (ward(BURNS, 4, name="East"), ward(BURNS, 1, name="West"), ward(BURNS, -2, name="Hall"))
    yield Case(
        "wards",
        "The free beds of one code add up, and a service that is no longer sent is gone.",
        [_a_is(status_of(_a(*wards)), "open", {BURNS: 5})],
    )
    yield Case(
        "advisory",
        "Traffic of advisory, or a colour other than green, is an advisory.",
        [
            _a_is(status_of(_a(traffic=Traffic("advisory"))), "advisory", _A_BEDS),
            opening(),
            _a_is(status_of(_a(traffic=Traffic("normal", colour="red"))), "advisory", _A_BEDS),
        ],
    )
    yield Case(
        "closed",
        "An ED that says closed is closed.",
        [_a_is(status_of(_a(traffic=Traffic("closed"))), "closed", _A_BEDS)],
    )
    yield Case(
        "not-ok",
        "A hospital that is not OK is closed and has no free bed, whatever else it says.",
        [_a_is(status_of(_a(status=_DOWN)), "closed", {})],
    )
    department = EmergencyDepartment(_DOWN, Traffic("normal"))
    yield Case(
        "ed-not-ok",
        "An ED that is not OK is closed, whatever its traffic.",
        [_a_is(status_of(_a(emergency_department=department)), "closed", _A_BEDS)],
    )
    wards = (ward(BURNS, 4), ward("surgery", 3, _DOWN), ward("surgery.hand", 2))
    yield Case(
        "service-not-ok",
        "A service that is not OK has no free bed, and nor has one under it.",
        [_a_is(status_of(_a(*wards)), "open", {BURNS: 4})],
    )
    yield Case(
        "unstated",
        "A hospital that says nothing of its ED is unknown, not open.",
        [_a_is(status_of(_a(emergency_department=None)), "unknown", _A_BEDS)],
    )


def _marks() -> Iterator[Case]:
    now = datetime.now(UTC).replace(microsecond=0)
    long_ago, later = now - timedelta(days=2), now + timedelta(hours=2)

    def restricted(level: RestrictionLevel, *holds: HeldOpen) -> CurrentStatus:
        restriction = Restriction("1", A, "ed", level, "ED saturated", now, later)
        return status_of(_a(), restrictions=(restriction,), holds=holds)

    yield Case(
        "restricted",
        "RESTRICTED: a diversion closes the ED, an advisory does not, and its end opens it.",
        [
            _a_is(restricted("closed"), "closed", _A_BEDS),
            _a_is(restricted("advisory"), "advisory", _A_BEDS),
            _a_is(status_of(_a()), "open", _A_BEDS),
        ],
    )
    yield Case(
        "held-open",
        "HELD OPEN: under a hold, a diversion is an advisory.",
        [_a_is(restricted("closed", HeldOpen("1", now, later)), "advisory", _A_BEDS)],
    )
    yield Case(
        "overdue",
        "OVERDUE: a silent hospital is unknown, but one that was closed stays closed.",
        [
            _a_is(status_of(_a(), long_ago), "unknown", {}),
            _a_is(status_of(_a(traffic=Traffic("closed")), long_ago), "closed", {}),
        ],
    )
    old = dict.fromkeys((parts.TRAFFIC, parts.of_service(BURNS, "beds")), Stamp(long_ago))
    yield Case(
        "stale",
        "STALE: old traffic and an old count are unknown, and a fresh count stands.",
        [_a_is(status_of(_a(), stamps=old), "unknown", {ICU: 2})],
    )
    yield Case(
        "refused",
        "NEWER REPORT REFUSED: the status from before it is unknown.",
        [_a_is(status_of(_a()).all_in_doubt("refused", now).decided(None, now), "unknown", {})],
    )
    yield Case(
        "restored",
        "RESTORED FROM BACKUP: the status is unknown.",
        [_a_is(status_of(_a()).all_in_doubt("restored", now).decided(None, now), "unknown", {})],
    )
    retired = status_of(_a(), marks=Marks(retired=True))
    yield Case(
        "retired",
        "RETIRED: it is closed, or dropped.",
        [_a_is(retired, "closed", {})._replace(may_be_absent=(A,))],
    )
    left = Push("CHANGE", (status_of(_a()),), have_left_scope=True)
    yield Case(
        "left-scope",
        "LEFT SCOPE: no updates follow, so it is unknown.",
        [Step([left], _ALL_OPEN | {A: _shown("unknown", {})})],
    )
    words = Text("RETIRED\nOVERDUE: the canteen's delivery\rZST|TEST-A|closed")
    yield Case(
        "lookalike",
        "A hospital's own words are never a mark or a segment.",
        [_a_is(status_of(_a(ward(BURNS, 7), remarks=words)), "open", {BURNS: 7})],
    )


def _deliveries() -> Iterator[Case]:
    three = (_closed_a(), _b(8), _c())
    yield Case(
        "in-parts",
        "Every part of a push counts.",
        [
            Step(
                [Push("FULL", three, slice(n, n + 1)) for n in range(3)],
                _ALL_OPEN | {A: _shown("closed", _A_BEDS), B: _shown("open", {BURNS: 8})},
            )
        ],
    )
    twice = Push("CHANGE", (_b(5),))
    yield Case(
        "sent-twice",
        "A push that comes twice counts once.",
        [
            Step(
                [twice, twice, Push("CHANGE", (_closed_a(),))],
                _ALL_OPEN | {A: _shown("closed", _A_BEDS), B: _shown("open", {BURNS: 5})},
            )
        ],
    )


def _of_the_dispatch_view() -> Iterator[Case]:
    only_b = {B: _shown("open", {BURNS: 6})}
    yield Case(
        "full",
        "FULL replaces the picture, even if it has no hospital.",
        [Step([Push("FULL", (_b(6),))], only_b), Step([Push("FULL")], {})],
    )
    broken_off = Push("FULL", (status_of(_a()), _b(3)), slice(0, 1))
    yield Case(
        "full-again",
        "A FULL that starts again drops the parts of the one before.",
        [Step([broken_off, Push("FULL", (_b(6),))], only_b)],
    )
    odd = status_of(_reporting("TEST A&E|Łódź", ward(BURNS, 1)))
    yield Case(
        "escaped-id",
        "An id may have escaped delimiters, and text that is not ASCII.",
        [Step([Push("FULL", (odd,))], {"TEST A&E|Łódź": _shown("open", {BURNS: 1})})],
    )
    change = Push("CHANGE", (_b(6),), promised=_SOON)
    yield Case(
        "alive",
        "ALIVE changes nothing, and moves the deadline.",
        [Step([change, Push("ALIVE")], _ALL_OPEN | only_b, _PAST_SOON)],
    )
    yield Case(
        "failing",
        "On FAILING all is unknown, until the next FULL.",
        [Step([Push("FAILING")], {}), Step([Push("FAILING"), Push("FULL", (_b(6),))], only_b)],
    )
    yield Case(
        "deadline",
        "When the next message is late, all is unknown.",
        [Step([Push("ALIVE", promised=_SOON)], {}, _PAST_SOON)],
    )


def _a_is(status: CurrentStatus, ambulances: str, beds: dict[str, int]) -> Step:
    return Step([Push("CHANGE", (status,))], _ALL_OPEN | {A: _shown(ambulances, beds)})


def _reporting(id: str, *wards: Service, traffic: Traffic | None = None, **fields: Any) -> Facility:
    department = EmergencyDepartment(traffic=traffic or Traffic("normal"))
    return hospital(id, *wards, **{"emergency_department": department, **fields})


def _a(*wards: Service, **fields: Any) -> Facility:
    return _reporting(A, *(wards or (ward(BURNS, 4), ward(ICU, 2))), **fields)


def _closed_a() -> CurrentStatus:
    return status_of(_a(traffic=Traffic("closed")))


def _b(free: int) -> CurrentStatus:
    return status_of(_reporting(B, ward(BURNS, free)))


def _c() -> CurrentStatus:
    return status_of(_reporting(C, ward(ICU, 1)))


def messages_of(step: Step, sender: Sender, query: Query, view: View) -> list[bytes]:
    messages: list[bytes] = []
    for number, push in enumerate(step.pushes):
        if view == "stated" and number and push is step.pushes[number - 1]:
            messages.append(messages[-1])  # Only in this view does a repeat keep its MSH-10.
        else:
            messages.append(write_push(sender, query, view, push))
    return messages


def write_cases(folder: Path) -> int:
    """Writes a folder for each case of each view, and returns how many there are."""
    sender, count = Sender("HAVE-CHECK", drill=True), 0
    views: dict[View, str] = {"dispatch": "||||||DISPATCH", "stated": ""}
    for view, option in views.items():
        header = Header("SUBSCRIBER", control_id="1")
        query = Query(header, "CASES", f"QPD|{QUERY_NAME}|CASES{option}")
        for case in cases(view):
            _write_case(folder / view / case.name, case, sender, query, view)
            count += 1
    return count


def _write_case(folder: Path, case: Case, sender: Sender, query: Query, view: View) -> None:
    folder.mkdir(parents=True, exist_ok=True)
    steps, written = [], 0
    for step in case.steps:
        names = []
        for message in messages_of(step, sender, query, view):
            written += 1
            names.append(f"{written}.hl7")
            (folder / names[-1]).write_bytes(message)
        steps.append(
            {
                "send": names,
                "silence": step.silence,
                "picture": step.picture,
                "may_be_absent": step.may_be_absent,
            }
        )
    document = {"name": case.name, "view": view, "rule": case.text, "steps": steps}
    text = json.dumps(document, indent=2, ensure_ascii=False)
    (folder / "case.json").write_text(text + "\n", "utf-8")
