"""What is shown as the worst that is known of a facility."""

from datetime import UTC, datetime

import msgspec
import pytest

from broker.model import Facility
from broker.rules.alarms import MAX_WORDS, alarms
from broker.rules.marks import Marks

THEN = datetime(2026, 1, 1, tzinfo=UTC)
DOWN, FINE = {"is_ok": False}, {"is_ok": True, "colour": "green"}


def found(fields, *more, **options):
    return alarms(msgspec.convert(fields, Facility), *more, **options)


def ed(**fields):
    return {"emergency_department": fields}


def burns(**fields):
    return {"services": [{"code": "burnUnit", **fields}]}


@pytest.mark.parametrize(
    ("fields", "expected"),
    [
        ({"status": DOWN}, "critical facility Facility not OK"),
        (ed(status=DOWN), "critical ed ED not OK"),
        (ed(traffic={"status": "divert"}), "critical ed ED divert"),
        (ed(traffic={"status": "normal", "colour": "red"}), "warning ed ED red"),
        (ed(traffic={"status": "level 2"}), "warning ed ED level 2"),
        (
            ed(traffic={"status": "advisory", "reason": {"text": "CT\ndown"}}),
            "warning ed ED advisory: CT down",
        ),
        (ed(offloads=[{"kind": "land", "minutes": 30}]), "warning offload Offload land 30 min"),
        (ed(offloads=[{"minutes": 60}]), "critical offload Offload 60 min"),
        (ed(offloads=[{"state": "delayed"}]), "warning offload Offload delayed"),
        ({"adult_trauma": {"status": DOWN}}, "critical trauma Adult trauma not OK"),
        (burns(status=DOWN), "critical service burnUnit not OK"),
        (burns(status={"is_ok": True, "colour": "red"}), "critical service burnUnit red"),
        (burns(status={"colour": "yellow"}), "warning service burnUnit yellow"),
        (burns(beds={"available": -2}), "warning over_capacity burnUnit 2 over capacity"),
        (burns(beds={"was": "2 available"}), "warning stale Stale: burnUnit beds"),
        ({"operations": [{"kind": "plant", "status": DOWN}]}, "critical operation plant not OK"),
        (
            burns(status=DOWN | {"restricted": {"since": THEN, "reason": "Flood"}}),
            "critical restriction RESTRICTED burnUnit: Flood",
        ),
        (
            ed(traffic={"status": "advisory", "restricted": {"since": THEN, "reason": "Busy"}}),
            "warning restriction RESTRICTED ED advisory: Busy",
        ),
        ({"staffing": [{"status": DOWN}]}, "critical staffing Staffing not OK"),
        ({"remarks": {"text": "RETIRED"}}, "note remark Remark: retired"),
    ],
)
def test_each_kind_of_bad_news(fields, expected):
    assert [f"{a.level} {a.kind} {a.words}" for a in found(fields)] == [expected]


def test_good_news_and_no_news_raise_nothing():
    fields = ed(status=FINE, traffic={"status": "normal"}, offloads=[{"minutes": 29}])
    fields |= burns(status=FINE, beds={"available": 0})
    fields |= {"pediatric_trauma": {"level": "no trauma", "status": DOWN}}
    assert found(fields) == found({}) == found(ed(traffic={"status": "unknown"})) == ()


def test_the_worst_comes_first_and_age_hides_none():
    fields = burns(status=DOWN | {"as_of": THEN}) | {"remarks": {"text": "word " * 9000}}
    listed = found(fields, Marks(refused=THEN), overdue=True)
    assert [(alarm.kind, alarm.as_of) for alarm in listed] == [
        ("overdue", None),
        ("service", THEN),
        ("refused", None),
        ("remark", None),
    ]
    assert (len(listed[-1].words), listed[-1].words[-3:]) == (MAX_WORDS, "...")
    assert [alarm.words for alarm in found(fields, Marks(retired=True))] == ["RETIRED"]
