"""When an input contradicts itself, the less open reading wins, with a warning."""

import json

import pytest
from msgspec.structs import replace

from broker import model, write_rtb
from broker.errors import Refusal
from broker.formats import inputs
from broker.formats.common.context import Options
from broker.formats.have import v2
from broker.formats.json.update import read_update
from broker.rules.availability import availability, ed_state
from tests.formats.documents import ICU, beds, capacity, draft, have_1, tag
from tests.support.measure_samples import encoded, safr, saner
from tests.support.saner_samples import NOON, bundle, exported, hospital, ward, written

WRITERS = {
    "have": lambda facility: v2.write(model.Report(facilities=(facility,))),
    "rtb": lambda facility: write_rtb(model.Report(facilities=(facility,))),
    "groups": written,
}


def taken(reading, warning):
    assert reading.errors == []
    assert any(warning in each.message for each in reading.warnings)
    (found,) = reading.facilities
    return found


def free(facility):
    return {each.code: each.free for each in availability(facility)}


def update(**given):
    return read_update(json.dumps(given).encode(), Options(), "A")


@pytest.mark.parametrize("form", WRITERS)
@pytest.mark.parametrize("order", [1, -1])
def test_a_service_that_is_both_ok_and_not_is_not_ok(form, order):
    wards = [ward("burnUnit", 5, ok=True), ward("burnUnit", 0, ok=False)][::order]
    wards = [replace(each, name=model.Text("Burns")) for each in wards]
    found = taken(inputs.read(WRITERS[form](hospital(*wards))), "once as not OK")
    assert [each.state for each in availability(found)] == ["not_ok"]


@pytest.mark.parametrize("form", WRITERS)
@pytest.mark.parametrize("counts", [(0, 5), (5, 0), (5, 5)])
def test_a_named_ward_that_is_listed_twice_counts_once(form, counts):
    named = zip((*counts, 1), ("East", "East", "West"), strict=True)
    wards = [replace(ward("burnUnit", n), name=model.Text(name)) for n, name in named]
    found = taken(inputs.read(WRITERS[form](hospital(*wards))), "the lesser count")
    assert free(found) == {"burnUnit": min(counts) + 1}


@pytest.mark.parametrize(
    ("data", "field"),
    [
        (encoded(safr(BurnUnoccupied=7)), b'"count":'),
        (written(hospital(ward("burnUnit", 7))), b'"quantity":'),
    ],
    ids=["measure", "group"],
)
def test_fhir_that_gives_a_field_twice_refuses_its_facility(data, field):
    reading = inputs.read(data.replace(field, field + b"0," + field))
    (error,) = reading.errors
    assert (error.facility, list(reading.facilities)) == ("A", [])
    assert "twice, with different values" in error.message


def test_an_update_closes_a_service_whose_beds_it_gives_apart():
    count, closure = {"beds": {"available": 5}}, {"status": {"is_ok": False}}
    reading = update(services=[{"code": "burnUnit", **each} for each in (count, closure)])
    assert free(taken(reading, "once as not OK")) == {"burnUnit": None}
    east, west = {"name": "East", **count}, {"name": "West", **closure}
    reading = update(services=[{"code": "burnUnit", **each} for each in (east, west)])
    assert (free(reading.facilities[0]), reading.warnings) == ({"burnUnit": 5}, [])


@pytest.mark.parametrize("form", ["have", "rtb", "json"])
@pytest.mark.parametrize("counts", [(9, 2), (2, 9), (2, 2)])
def test_of_two_triage_counts_the_lesser_is_read(form, counts):
    triage = tuple(model.TriageCount("red", count) for count in counts)
    if form == "json":
        given = [{"code": "red", "count": count} for count in counts]
        reading = update(emergency_department={"triage": given})
    else:
        facility = hospital(emergency_department=model.EmergencyDepartment(triage=triage))
        reading = inputs.read(WRITERS[form](facility))
    found = taken(reading, "given twice")
    assert found.emergency_department.triage == (model.TriageCount("red", 2),)


@pytest.mark.parametrize(
    "body",
    [
        '{"status": {"is_ok": false}, "status": {"is_ok": true}}',
        '{"status": {"is_ok": false, "is_ok": true}}',
        '{"services": [{"code": "a", "beds": {"available": 0}}, {"code": "A", "beds": {"available": 4}}]}',  # noqa: E501
        '{"services": [{"code": "a", "beds": null}, {"code": "a", "beds": {"available": 4}}]}',
    ],
)
def test_an_update_that_gives_a_value_twice_is_refused_as_xml_is(body):
    with pytest.raises(Refusal, match="twice, with different values"):
        read_update(body.encode(), Options(), "A")


def test_a_sub_category_has_no_more_beds_than_its_type():
    subs = (tag("SubCategoryBedType", name) + capacity(n) for name, n in (("A", 6), ("B", 1)))
    reading = inputs.read(have_1(beds(ICU + capacity(2) + "".join(subs))))
    assert list(free(taken(reading, "than its whole type")).values()) == [2, 2, 1]


def test_a_drafts_service_is_not_available_without_its_beds():
    data = draft(counts=tag("availableCount", 5) + tag("capacityStatus", "NotAvailable"))
    available = tag("serviceStatus", tag("isAvailable", "true")).encode()
    reading = inputs.read(
        data.replace(b"<serviceBedCapacity>", available + b"<serviceBedCapacity>")
    )
    assert free(taken(reading, "but its beds are not")) == {"burnUnit": None}


SUSPENDED = {
    "subject": {"reference": "#a"},
    "contained": [{"resourceType": "Location", "id": "a", "name": "A", "status": "suspended"}],
}


@pytest.mark.parametrize(
    ("report", "warning", "expected"),
    [
        (saner(numICUBeds=10, numICUBedsOcc=8, numICUBedsAvail=5), "leave 2", [2]),
        (saner(numICUBeds=3, numICUBedsAvail=5), "leave 3", [3]),
        (safr(AllBedsUnoccupied=0, AdultICUUnoccupied=5), "than a total", [0, 0]),
        (safr(NICUTotalUnoccupied=1, NICU4Unoccupied=5), "than a total", [1, 1]),
        (safr(BurnUnoccupied=5) | SUSPENDED, "not active", [0]),
    ],
    ids=range(5),
)
def test_a_measure_report_offers_no_more_than_its_other_counts_allow(report, warning, expected):
    assert list(free(taken(inputs.read(encoded(report)), warning)).values()) == expected


def test_a_total_of_another_time_limits_nothing():
    reports = safr(at=NOON, AllBedsUnoccupied=0), safr(AdultICUUnoccupied=5)
    (found,) = inputs.read(bundle(*reports, type="collection")).facilities
    assert list(free(found).values()) == [0, 5]


@pytest.mark.parametrize("order", [1, -1])
def test_a_closure_in_any_group_holds(order):
    def groups(code, traffic, ok):
        department = model.EmergencyDepartment(traffic=model.Traffic(traffic))
        return exported(
            hospital(ward(code, 3), emergency_department=department, status=model.Status(ok))
        )

    both = [*groups("burnUnit", "normal", True), *groups("nursery", "closed", False)][::order]
    found = taken(inputs.read(bundle(*both)), "disagree about the facility")
    assert (ed_state(found), found.status.is_ok) == ("closed", False)
