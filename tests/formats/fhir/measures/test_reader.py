"""SAFR and SANER 1.0 reports as the model."""

import json
import random
import re
from collections import Counter

import pytest

from broker.errors import Refusal
from broker.formats import inputs
from broker.formats.fhir.measures import codes, writer
from broker.formats.fhir.resources import Coding, Concept
from broker.formats.have import v2
from broker.formats.hl7v2.sender import Sender
from broker.formats.hl7v2.z08.rtb import write_report
from tests.support.measure_samples import beds, count, encoded, safr, saner
from tests.support.samples import FULL_REPORT, public
from tests.support.saner_samples import ICU, NOON, bundle, only

SECRET = "Quixote"
LATER = "2026-01-01T13:00:00+00:00"


@pytest.mark.parametrize(
    ("report", "expected"),
    [
        (safr(count("112574-9", 3), count("112575-6", 17)), {ICU: (3, 20)}),
        (safr(adulticuunoccupied="3", TotalEDCensus=40), {ICU: (3, None)}),
        (safr(AdultICUOccupied=17), {ICU: (None, None)}),
        (safr(AdultICUUnoccupied=None, AdultICUOccupied=1), {ICU: (None, None)}),
        (safr(AdultICUUnoccupied=3, AdultICUOccupied=9999), {ICU: (3, None)}),
        (
            safr(AllBedsUnoccupied=9, BurnUnoccupied=0),
            {"inpatient": (9, None), "burnUnit": (0, None)},
        ),
        (safr(NICUUnoccupied=2), {"intensiveCare.neonatal": (2, None)}),
        (saner(numICUBeds=10, numICUBedsOcc=12), {"intensiveCare": (-2, 10)}),
        (saner(numICUBeds=10, numICUBedsOcc=2, numICUBedsAvail=5), {"intensiveCare": (5, 10)}),
        (saner(numICUBeds=10, numICUBedsOcc=8, numICUBedsAvail=5), {"intensiveCare": (2, 10)}),
        (saner(numbeds=200, numBedsOcc=50), {"inpatient": (None, 200)}),
    ],
)
def test_counts_become_services(report, expected):
    assert inputs.read(encoded(report)).is_update
    assert beds(only(encoded(report))) == expected


def test_inactive_surge_beds_are_future_services_and_spare_ventilators_are_on_offer():
    reports = safr(SurgeInactiveICUUnoccupied=8), saner(numVent=5, numVentUse=2)
    found = only(bundle(*reports, type="collection"))
    assert (found.services, found.future_services[0].beds.available) == ((), 8)
    assert found.resources[0].offers[0].quantity == 3


def test_of_several_reports_each_service_has_its_latest_count_and_its_own_time():
    old = safr(at=NOON, AdultICUUnoccupied=4, AdultICUOccupied=1, BurnUnoccupied=2)
    found = only(bundle(safr(at=LATER, AdultICUUnoccupied=0), old))
    assert beds(found) == {ICU: (0, None), "burnUnit": (2, None)}
    assert (found.last_update.isoformat(), found.services[1].beds.as_of.isoformat()) == (
        LATER,
        NOON,
    )


@pytest.mark.parametrize(
    ("date", "end", "expected"),
    [
        (LATER, NOON, NOON),
        (NOON, LATER, NOON),
        ("2026-01-01T22:00:00-05:00", "2026-01-01", "2026-01-01T22:00:00-05:00"),
        (NOON, "2025-12-30", "2025-12-30T00:00:00+00:00"),
        ("2026-01-01", "2026-01-01", "2026-01-01T00:00:00+00:00"),
    ],
)
def test_the_time_is_the_earlier_of_date_and_the_periods_end(date, end, expected):
    report = safr(BurnUnoccupied=1) | {"date": date, "period": {"end": end}}
    assert only(encoded(report)).last_update.isoformat() == expected


@pytest.mark.parametrize(
    ("subject", "reporter", "expected"),
    [
        ("Location/known", "Organization/known", "PLACE"),
        ("https://example.org/fhir/Location/known/_history/2", "", "PLACE"),
        ("#inner", "", "INNER"),
        ("Location/other", "Organization/known", "ORG"),
        ("Location/other", "Organization/else", "other"),
        ("", "Organization/else", "else"),
    ],
)
def test_the_facility_is_the_subject_else_the_reporter(subject, reporter, expected):
    def party(kind, id, value):
        return {"resourceType": kind, "id": id, "identifier": [{"value": value}]}

    report = safr(BurnUnoccupied=1) | {"contained": [party("Location", "inner", "INNER")]}
    report |= {"subject": {"reference": subject}, "reporter": {"reference": reporter}}
    others = party("Location", "known", "PLACE"), party("Organization", "known", "ORG")
    assert only(bundle(report, *others, type="collection")).id == expected


@pytest.mark.parametrize(
    ("bad", "reason"),
    [
        (safr(BurnUnoccupied=1) | {"status": "pending"}, "its status is 'pending'"),
        (safr(BurnUnoccupied=-1), "cannot be negative"),
        (safr(BurnUnoccupied=1.5), "a whole number"),
        (safr(at="noon", BurnUnoccupied=1), "its time is 'noon'"),
        (safr(count("112515-2", 2), BurnUnoccupied=1), "given twice"),
        (safr(BurnUnoccupied=1) | {"modifierExtension": [{"url": "urn:x"}]}, "modifierExtension"),
        (safr(TotalEDCensus=40), "no free beds"),
        (safr(*[count("112515-2", 2)] * 2001), "over 2000 populations"),
    ],
    ids=range(8),
)
def test_a_bad_report_refuses_its_facility_and_no_other(bad, reason):
    reading = inputs.read(bundle(bad, safr(id="B", BurnUnoccupied=1)))
    (error,) = reading.errors
    assert (error.facility, reason in error.message) == ("A", True)
    assert [each.id for each in reading.facilities] == ["B"]


@pytest.mark.parametrize(
    "personal",
    [
        {"resourceType": "Patient", "name": [{"family": SECRET}]},
        safr(BurnUnoccupied=1) | {"subject": {"reference": f"Patient/{SECRET}"}},
        safr(BurnUnoccupied=1) | {"subject": {"reference": f"Patient?identifier={SECRET}"}},
        safr(BurnUnoccupied=1) | {"subject": {"type": "Patient", "display": SECRET}},
        safr(id=SECRET, BurnUnoccupied=1) | {"type": "subject-list"},
        safr(id=SECRET, Diabetes=1),
        safr(id=SECRET) | {"group": 5},
    ],
    ids=range(7),
)
def test_nothing_of_a_patient_is_read_quoted_or_stored(personal):
    good = safr(id="B", BurnUnoccupied=1)
    assert inputs.storable(bundle(good)) == bundle(good)
    data = bundle(good, personal)
    reading = inputs.read(data)
    assert [each.id for each in reading.facilities] == ["B"]
    assert SECRET not in repr(reading)
    for each in (data, data[:-3], encoded(personal)):
        assert SECRET.encode() not in inputs.storable(each)


def test_every_code_of_safrs_value_set_is_mapped_as_it_is_named_or_has_a_reason():
    text = public("measures/safr-ValueSet-bed-capacity-loinc-vs.fsh").read_text()
    names = dict(re.findall(r'loinc.org#(\S+) "(.*)"', text))
    mapped = {meaning.loinc: meaning for meaning in codes.MEANINGS if meaning.loinc}
    unmapped = {code for code in codes.UNMAPPED if code[0].isdigit()}
    assert sorted([*mapped, *unmapped]) == sorted(names)
    kinds = {}
    for code, meaning in mapped.items():
        kind, _, state = names[code].partition(" [#] Facility ")
        assert state.lower().removesuffix(".total") == meaning.role
        assert kinds.setdefault(meaning.counted, kind) == kind
        assert ("plus" in kind) == ("Plus" in meaning.name)
        assert ("inactive" in kind) == (meaning.counted.section == "future_services")


def test_every_group_of_safrs_example_is_known_by_its_code_and_by_its_name():
    text = public("measures/safr-MeasureReport-BedCapacityMeasureReport.fsh").read_text()
    pairs = re.findall(r'id = "(\w+)-bed-capacity-group"\s+\* group\[=\].code = \S*#(\S+)', text)
    assert len(pairs) > 70

    def meaning(code):
        return codes.meaning_of(Concept((Coding(code=code),)))

    differing = {name for name, code in pairs if meaning(name) != meaning(code)}
    assert differing == {"NICU3Unoccupied", "NICU3PlusUnoccupied"}
    for column in zip(*pairs, strict=True):
        reading = inputs.read(encoded(safr(*(count(code, 0) for code in column))))
        assert (reading.errors, reading.warnings) == ([], [])


def test_a_published_saner_bundle_is_a_drill_whose_other_measure_is_passed_over():
    reading = inputs.read(public("measures/saner-X140008-measureReports.json").read_bytes())
    (found,) = reading.facilities
    assert beds(found) == {"inpatient": (None, 206), "intensiveCare": (7, 13)}
    assert found.resources[0].offers[0].quantity == 0
    assert "HTEST" in reading.drill
    assert "another measure" in reading.warnings[0].message


def test_damaged_reports_raise_only_our_errors_and_what_is_read_can_be_sent():
    def places(value):
        for key in value if isinstance(value, dict) else range(len(value)):
            yield value, key
            if isinstance(value[key], dict | list):
                yield from places(value[key])

    odd = [None, True, -1, 1e308, 10**400, 0.5, "", " ", "\0\x0b|", "\ud800", [], [[]], {}, [{}]]
    odd += ["9998-12-31T24:00:00-14:00", "9999-12-31", "0001-01-01", "2026-02-30", "#", "x" * 300]
    whole = json.loads(writer.collection([only(FULL_REPORT)], drill=False))
    whole["entry"].append({"resource": saner(at=NOON, numICUBeds=4, numICUBedsOcc=1, numVent=2)})
    dice, outcomes = random.Random(7), Counter()
    for _ in range(1000):
        tree = json.loads(json.dumps(whole))
        for parent, key in dice.sample(list(places(tree)), dice.randint(1, 4)):
            parent[key] = dice.choice(odd)
        data = bytearray(encoded(tree))
        if dice.random() < 0.2:
            data[dice.randrange(len(data))] = dice.randrange(256)
        assert inputs.storable(bytes(data))
        try:
            reading = inputs.read(bytes(data))
        except Refusal:
            outcomes["refused"] += 1
            continue
        outcomes["errors" if reading.errors else "read"] += 1
        if reading.facilities:
            combined = inputs.combined(reading.reports)
            assert v2.write(combined) and write_report(Sender("B"), combined)
            assert writer.collection(reading.facilities, drill=False)
    assert min(outcomes[kind] for kind in ("refused", "errors", "read")) > 30


STATE = {"reference": "Organization/state", "identifier": {"value": "DOH"}, "display": "State"}


def for_subject(subject, free=1, reporter=STATE):
    return safr(BurnUnoccupied=free) | {"subject": subject, "reporter": reporter}


@pytest.mark.parametrize("kind", ["Location", "Organization"])
@pytest.mark.parametrize("reporter", [STATE, {"identifier": {"value": "DOH"}}])
def test_a_state_reports_for_its_hospitals_together_or_one_by_one(kind, reporter):
    reports = [
        for_subject({"reference": f"{kind}/{name.lower()}", "display": name}, free, reporter)
        for name, free in (("North", 0), ("South", 9))
    ]
    together = inputs.read(bundle(*reports, type="collection")).facilities
    assert together == [only(encoded(report)) for report in reports]
    assert [(each.id, each.name.text, beds(each)) for each in together] == [
        ("north", "North", {"burnUnit": (0, None)}),
        ("south", "South", {"burnUnit": (9, None)}),
    ]


def test_a_subject_that_a_bundle_names_by_uuid_goes_by_its_resources_id():
    entries = []
    for name in ("north", "south"):
        url = f"urn:uuid:{len(entries)}"
        place = {"resourceType": "Location", "id": name, "name": name}
        entries += [
            {"fullUrl": url, "resource": place},
            {"resource": for_subject({"reference": url})},
        ]
    found = inputs.read(encoded({"resourceType": "Bundle", "type": "collection", "entry": entries}))
    assert [each.id for each in found.facilities] == ["north", "south"]


def test_subjects_that_would_share_their_reporters_id_are_refused():
    north = for_subject({"reference": "Location/north"})
    south = for_subject({"reference": "Location/south"})
    reading = inputs.read(bundle(north, south, type="collection"))
    assert reading.facilities == []
    assert "give each subject an identifier" in reading.errors[0].message


@pytest.mark.parametrize(
    "place", [{"name": "Mercy, main site"}, {"name": "Site", "managingOrganization": STATE}]
)
def test_a_hospital_that_reports_for_itself_keeps_its_reporters_id(place):
    report = for_subject({"reference": "Location/1"}, reporter=STATE | {"display": "Mercy"})
    place = {"resourceType": "Location", "id": "1", **place}
    assert only(bundle(report, place, type="collection")).id == "DOH"
