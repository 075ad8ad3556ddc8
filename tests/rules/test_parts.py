"""A facility comes apart into parts, and together again, with nothing lost or added."""

from datetime import UTC, datetime, timedelta

from hypothesis import given, settings
from msgspec.structs import replace

from broker.formats import inputs
from broker.model import Beds, Facility, Service, Status, Text
from broker.rules import parts
from broker.rules.availability import availability
from broker.rules.merging import Stamp, Statement, merge
from tests.support import strategies
from tests.support.samples import FULL_REPORT

NOW = datetime(2026, 3, 11, 12, tzinfo=UTC)
OK, DOWN = Status(is_ok=True), Status(is_ok=False)


def ward(name, code="burnUnit", status=None, free=None):
    return Service(name and Text(name), code, status, beds=None if free is None else Beds(free))


def again(facility):
    whole = parts.assemble(facility.id, parts.split(facility))
    return replace(whole, last_update=facility.last_update)


def updated(wards, *updates):
    known = merge(None, Statement(Facility("A", services=wards), Stamp(NOW)), NOW).known
    for minutes, services in enumerate(updates, 1):
        time = NOW + timedelta(minutes=minutes)
        update = Statement(Facility("A", services=services), Stamp(time, is_update=True))
        known = merge(known, update, time).known
    return known.facility


def test_a_full_report_comes_together_again():
    for facility in inputs.read(FULL_REPORT).facilities:
        assert again(facility) == facility


@settings(max_examples=25)
@given(strategies.reports)
def test_any_facility_keeps_its_parts_and_its_beds(report):
    for facility in report.facilities:
        split = parts.split(facility)
        assert parts.names(facility) == {name for name in split if not parts.is_profile(name)}
        assert availability(again(facility)) == availability(facility)
        assert again(again(facility)) == again(facility)


def test_wards_of_one_code_are_one_part_in_any_case():
    wards = (ward("East", status=DOWN, free=4), ward("West", "BURNUNIT", OK), ward("Roof", free=1))
    facility = Facility("A", services=wards)
    aspects = ("profile", "status", "beds")
    assert list(parts.split(facility)) == [f"services.burnunit.{aspect}" for aspect in aspects]
    assert again(facility) == facility


def test_one_count_for_a_code_replaces_those_of_all_its_wards():
    wards = (ward("East", status=OK, free=4), ward("West", status=OK, free=3))
    facility = updated(wards, (ward(None, "BurnUnit", free=2),))
    assert [(each.code, each.free) for each in availability(facility)] == [("burnUnit", 2)]
    assert [each.name.text for each in facility.services] == ["East", "West"]


def test_a_service_that_is_down_is_down_in_every_ward_that_is_counted_later():
    counts = tuple(ward(None, free=free) for free in (1, 2, 3))
    for wards in ((ward("East"),), (ward("East", free=1), ward("West", free=1))):
        facility = updated(wards, (ward(None, status=DOWN),), counts)
        assert [each.state for each in availability(facility)] == ["not_ok"]
    both_down = (ward("East", status=DOWN), ward("West", status=DOWN))
    assert [each.state for each in availability(updated(both_down, counts))] == ["not_ok"]


def test_counts_in_another_order_do_not_open_a_ward_that_is_down():
    wards = (ward("East", status=DOWN, free=9), ward("West", status=OK, free=1))
    facility = updated(wards, (ward("West", free=2), ward("East", free=8)))
    assert availability(facility)[0].free == 2
    assert {each.name.text: each.status.is_ok for each in facility.services} == {
        "East": False,
        "West": True,
    }


def test_a_count_of_fewer_wards_is_not_credited_to_the_wrong_one():
    wards = (ward("West", status=OK, free=1), ward("East", status=DOWN, free=9))
    assert availability(updated(wards, (ward("East", free=8),)))[0].free is None
