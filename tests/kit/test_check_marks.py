"""What `check publisher` makes of marks."""

import pytest

from broker.formats.hl7v2 import er7
from broker.kit.checks.marks import notes_on_marks
from tests.kit.test_check_publisher import check, having
from tests.support import wrong_peers
from tests.support.samples import ago, facility, oru, qsb, report

TIME = "20260101120000+0000"


@pytest.fixture
def check_comment(monkeypatch):
    """Checks a right publisher whose facilities have these lines as their Comment."""

    async def check_comment(*lines):
        rdf, facility_row, *rest = wrong_peers.FACILITY
        comment = [
            "RDF|2|TableLabel^ST~defaultText^ST",
            "RDT|Comment|" + "\\X0A\\".join(lines),
        ]
        after_comment = next(n for n, row in enumerate(rest) if row.startswith("RDT|Organi")) - 1
        rows = [rdf, facility_row, *comment, *rest[after_comment:]]
        monkeypatch.setattr(wrong_peers, "FACILITY", rows)
        async with wrong_peers.Publisher().running() as url:
            results = await check(url)
        assert having(results, "FAIL", "differs") == set(), list(results.lines())
        assert results.outcome("tables") == "pass"
        return results.notes

    return check_comment


async def test_each_mark_is_noted_once_and_breaks_no_rule(check_comment):
    marks = [
        f"OVERDUE: no update since {TIME}",
        "LEFT SCOPE",
        f"NEWER REPORT REFUSED {TIME}",
        f"RESTORED FROM BACKUP {TIME}",
    ]
    notes = await check_comment(*marks, "Use the east door")
    assert notes == [f"facility 'A' has the mark '{mark}'" for mark in marks]


@pytest.mark.parametrize(
    ("lines", "fault"),
    [
        (["LEFT SCOPE today"], "malformed"),
        (["AS OF noon"], "malformed"),
        (["STALE: was OK"], "misplaced"),
        (["OVERDUE: since noon"], "malformed"),
        (["NEWER REPORT REFUSED"], "malformed"),
        (["NEWER REPORT REFUSED 20260101120000"], "malformed"),
        (["RESTORED FROM BACKUP 20261301120000+0000"], "malformed"),
        (["Use the east door", "LEFT SCOPE"], "misplaced"),
        ([f"NEWER REPORT REFUSED {TIME}", "LEFT SCOPE"], "misplaced"),
    ],
)
async def test_a_wrong_mark_is_noted(check_comment, lines, fault):
    notes = await check_comment(*lines)
    assert notes[-1].startswith(f"facility 'A' has the {fault} mark '{lines[-1]}'; ")


async def test_our_brokers_mark_is_well_formed_and_a_lookalike_remark_is_no_mark(broker):
    hospital = await broker.connect()
    await hospital.publish(facility("A"), facility("B", more="<remarks>LEFT SCOPE soon</remarks>"))
    await hospital.ask(oru(report(facility("A", "x"))))
    results = await check(broker.mllp_url)
    (note,) = results.notes
    assert note.startswith("facility 'A' has the mark 'NEWER REPORT REFUSED 2")
    assert results.status(strict=True) == 0


async def test_ages_and_retirement_are_known_marks(start):
    broker = await start(overdue_after="1h")
    hospital = await broker.connect()
    await hospital.publish(facility("A", updated=ago(hours=2)))
    await broker.http("PATCH", "/api/facilities/A", json={"status": {"is_ok": True}})
    as_of, stale = (await check(broker.mllp_url)).notes
    assert as_of.startswith("facility 'A' has the mark 'AS OF 2")
    assert stale == "facility 'A' has the mark 'STALE: was OK'"
    ems = await broker.connect()
    await ems.ask(qsb())
    await broker.http("DELETE", "/api/registry/A")
    push = (await ems.receive()).raw
    assert list(notes_on_marks(er7.parse(push))) == [
        ("RETIRED", "facility 'A' has the mark 'RETIRED'")
    ]


async def test_retired_on_a_facility_that_is_ok_is_noted(check_comment):
    (note,) = await check_comment("RETIRED")
    assert note.endswith("its isOK is not N, so it retires nothing")
