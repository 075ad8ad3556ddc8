"""Other sources' Groups as the model, bad JSON, and `convert`."""

import json
import random
from collections import Counter

import pytest

from broker import model
from broker.errors import Refusal
from broker.formats import inputs
from broker.formats.have import v2
from broker.formats.hl7v2.sender import Sender
from broker.formats.hl7v2.z08.rtb import write_report
from tests.support.harness import run
from tests.support.samples import DATA, FULL_REPORT, facility, oru, report
from tests.support.saner_samples import (
    ICU,
    NOON,
    bundle,
    concept,
    counts,
    exported,
    group,
    hospital,
    offering,
    only,
    quantities,
    resources,
    valid,
    written,
)


@pytest.mark.parametrize(
    ("groups", "expected"),
    [
        (
            [group("BURNU", 0), group("PHU+PEDU", 2)],
            [("burnUnit", 0), ("psychiatric.pediatric", 2)],
        ),
        ([group("PHU"), group("CCU")], [("psychiatric", 3), ("CCU", 3)]),
        (
            [group(), group(quantity=9, status="suspended"), group(quantity=4, state="H")],
            [(ICU, 3)],
        ),
        ([group(resourceType=" GROUP", state="u ")], [(ICU, 3)]),
        ([group(state="O")], [(ICU, None)]),
        ([group(quantity=None)], [(ICU, None)]),
        ([group(active=False)], [(ICU, None)]),
        ([group(quantity="4"), group(quantity=4.0)], [(ICU, 4)]),
        ([group(quantity=1, feature="NEGISO")], [(ICU, 1), ("airborneInfectionIsolation", 1)]),
        ([group(place="North"), group(quantity=1, place="South")], [(ICU, 3), (ICU, 1)]),
        ([group(quantity=1, at="2026-01-01T12:01:00Z"), group(at=NOON)], [(ICU, 1)]),
        ([group(), group("HU", type="person"), {"resourceType": "Location"}], [(ICU, 3)]),
    ],
)
def test_another_sources_groups_become_services(groups, expected):
    found = only(bundle(*groups))
    assert (found.id, found.name.text, counts(found)) == ("111", "Hospital 111", expected)


def test_the_baseline_is_the_beds_in_service_and_needs_the_occupied_count():
    others = group(quantity=2, state="K"), group(quantity=50, state="C")
    assert only(bundle(group(), *others)).services[0].beds == model.Beds(3)
    whole = bundle(group(), group(quantity=5, state="O"), *others)
    assert only(whole).services[0].beds == model.Beds(3, 10)


def test_suspended_beds_are_not_free():
    (service,) = only(bundle(group(status="suspended"))).services
    assert (service.status.is_ok, service.beds) == (False, None)


def test_another_sources_devices_are_on_offer_only_if_it_says_that_they_are_available():
    def ventilators(*traits):
        return group(code=concept("urn:example:kit", "Ventilator"), characteristic=traits)

    active = {"code": concept("", "Device.status"), "valueCodeableConcept": concept("", "active")}
    assert only(bundle(ventilators(active))).resources == offering(("Ventilator", 3))
    assert only(bundle(ventilators())).resources == ()


def test_no_count_passes_for_newer_than_it_is():
    ages = {"ICU": "12:04", "BURNU": "12:00", "HU": "09:00"}
    found = only(bundle(*(group(kind, at=f"2026-01-01T{at}:00Z") for kind, at in ages.items())))
    assert found.last_update.isoformat() == "2026-01-01T12:04:00+00:00"
    assert counts(found) == [(ICU, 3), ("burnUnit", 3), ("medicalSurgical", 3)]
    assert [s.beds.as_of and f"{s.beds.as_of:%H:%M}" for s in found.services] == [
        None,
        "12:00",
        "09:00",
    ]


def test_counts_of_different_times_make_no_baseline():
    taken = group(quantity=5, state="O", at="2026-01-01T09:00:00Z")
    assert only(bundle(group(at=NOON), taken)).services[0].beds == model.Beds(3)


def test_a_batch_dates_its_undated_groups_and_a_search_does_not():
    assert only(bundle(group(), timestamp=NOON)).last_update.isoformat() == NOON
    assert only(bundle(group(), type="searchset", timestamp=NOON)).last_update is None


@pytest.mark.parametrize(
    ("bad", "reason"),
    [
        (group(quantity=-1), "FHIR allows 0 to"),
        (group(quantity=2.5), "a whole number"),
        (group(quantity=True), "$.quantity"),
        (group(at="yesterday"), "its time is 'yesterday'"),
        (group(state="I"), "expected one of U, O"),
        (group(status="open"), "expected one of active"),
        (group(characteristic=[]), "free or taken"),
        (
            group(characteristic=[c | {"exclude": True} for c in group()["characteristic"]]),
            "exclude",
        ),
        (group(modifierExtension=[{"url": "urn:example:projected"}]), "modifierExtension"),
        (group("BURNU", 9), "two Groups count the same 'Burn' beds"),
    ],
)
def test_a_bad_group_refuses_its_facility_and_no_other(bad, reason):
    reading = inputs.read(bundle(group("BURNU"), bad, group(npi="222")))
    (error,) = reading.errors
    assert (error.facility, reason in error.message) == ("111", True)
    assert [each.id for each in reading.facilities] == ["222"]


@pytest.mark.parametrize(
    ("data", "reason"),
    [
        (bundle(group())[:-9], "not well-formed JSON"),
        (b'{"resourceType": "Group",\n}', "line 2: trailing comma"),
        (b"[]", "Expected `object`"),
        (b'{"resourceType": "MeasureReport"}', "is a 'MeasureReport'"),
        (b'{"a": ' + b"[" * 100_000, "nested too deep"),
        (b'{"resourceType": "Group",\n"name": "H\xf4pital"}', "line 2: the JSON is not in UTF-8"),
        (bundle(group(), type="history"), "Bundle.type is 'history'"),
        (bundle({"resourceType": "Patient"}), "holds no Group"),
    ],
    ids=range(8),
)
def test_unusable_json_is_refused_with_the_cause(data, reason):
    with pytest.raises(Refusal, match=reason):
        inputs.read(data)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_a_lone_group_is_a_report(encoding):
    assert counts(only(json.dumps(group(meta=None)).encode(encoding))) == [(ICU, 3)]


def test_damaged_json_raises_only_our_errors_and_what_is_read_can_be_sent():
    def places(value):
        for key in value if isinstance(value, dict) else range(len(value)):
            yield value, key
            if isinstance(value[key], dict | list):
                yield from places(value[key])

    odd = [
        None,
        True,
        -1,
        1e308,
        10**400,
        0.5,
        "",
        " ",
        "\0\x0b|",
        "\ud800",
        "O",
        [],
        [[]],
        {},
        [{}],
    ]
    odd += ["9998-12-31T24:00:00-14:00", "1900-01-01T00:00:00", "x" * 300]
    ours = exported(only(FULL_REPORT))[:2] + exported(hospital(resources=offering(("Cot", 1))))
    whole, dice, outcomes = (
        bundle(*ours, group(at=NOON), group(state="O")),
        random.Random(5),
        Counter(),
    )
    for _ in range(3000):
        tree = json.loads(whole)
        for parent, key in dice.sample(list(places(tree)), dice.randint(1, 4)):
            parent[key] = dice.choice(odd)
        data = bytearray(json.dumps(tree).encode())
        if dice.random() < 0.2:
            data[dice.randrange(len(data))] = dice.randrange(256)
        try:
            reading = inputs.read(bytes(data))
        except Refusal:
            outcomes["refused"] += 1
            continue
        outcomes["errors" if reading.errors else "read"] += 1
        combined = inputs.combined(reading.reports)
        assert v2.write(combined) and write_report(Sender("B"), combined)
        assert all(map(written, reading.facilities))
    assert min(outcomes[kind] for kind in ("refused", "errors", "read")) > 100


async def test_convert_writes_fhir_and_reads_it_back():
    status, out, _ = await run("convert", DATA / "full-report.xml", "--to", "fhir")
    expected = {"BURNU U": 2, "BURNU O": 3, "ICU U": 0, "ICU O": 13}
    assert (status, quantities(resources(valid(out)))) == (0, expected)
    status, out, err = await run("convert", "-", "--to", "hl7", stdin=out.encode())
    assert (status, err) == (0, "")
    assert "|intensiveCare.adult|N|red|||||||||-1|12" in out


async def test_convert_marks_a_drill_and_puts_each_group_once():
    twice = report(facility(beds=2, updated=NOON), facility(beds=1, updated="2025-01-01T00:00:00Z"))
    _, out, _ = await run("convert", "-", "--to", "fhir", stdin=oru(twice, mode="T"))
    (found,) = resources(valid(out))
    assert found["quantity"] == 2
    assert "HTEST" in inputs.read(json.dumps(found).encode()).drill


def test_what_a_sender_says_in_an_operation_outcome_is_passed_on():
    issue = {"severity": "error", "code": "timeout", "diagnostics": "Bed system is down"}
    outcome = {"resourceType": "OperationOutcome", "issue": [issue]}
    with pytest.raises(Refusal, match=r"not a report: .*Bed system is down"):
        inputs.read(json.dumps(outcome).encode())
    entries = [{"resource": each} for each in (outcome, group())]
    found = {"resourceType": "Bundle", "type": "searchset", "entry": entries}
    reading = inputs.read(json.dumps(found).encode())
    assert len(reading.facilities) == 1
    (said,) = (each.message for each in reading.warnings if "the sender says" in each.message)
    assert "entry 1" in said and "Bed system is down" in said
