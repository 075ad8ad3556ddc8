"""The model as Groups, and what a second broker makes of them."""

import json
from collections import Counter

import pytest
from hypothesis import given, settings

from broker import model
from broker.formats import inputs
from broker.formats.fhir.groups import codes
from broker.formats.have import v2
from tests.support import strategies
from tests.support.samples import FULL_REPORT, public
from tests.support.saner_samples import (
    ICU,
    NOON,
    NPI,
    bundle,
    counts,
    exported,
    hospital,
    offering,
    only,
    quantities,
    valid,
    values,
    ward,
    written,
)


def test_group_ids_never_change():
    assert [each["id"] for each in exported(only(FULL_REPORT))] == [
        "7bdc5c1b-c819-5fd3-91a5-922b2511f76a",
        "7c7fc585-4d04-5165-8dbc-6a164a0274ea",
        "11af049a-d083-541b-8377-f4d0dde3960d",
        "c5c04629-3697-56bc-aa41-7b29ed52563b",
    ]
    assert (
        exported(hospital(resources=offering(("Ventilator", 1))))[0]["id"]
        == "3c85b4ee-5f01-50cc-af57-6a780025c76f"
    )
    assert exported(hospital())[0]["id"] == "0b65d25e-ac64-51ea-96d9-9f383f4d56a5"


@pytest.mark.parametrize(
    ("services", "expected"),
    [
        ([ward(ICU, 2, 5)], {"ICU U": 2, "ICU O": 3}),
        ([ward(ICU, 0)], {"ICU U": 0}),
        ([ward(ICU, -2, 10)], {"ICU U": 0, "ICU O": 12}),
        ([ward(ICU, 7, 5)], {"ICU U": 7}),
        ([ward(ICU, 4, 10, ok=False)], {"ICU U": 0, "ICU O": 6}),
        ([ward(ICU, 2, 5), ward(ICU, 1, 5), ward(ICU, 4, 5, ok=False)], {"ICU U": 3, "ICU O": 8}),
        ([ward(ICU, 2, 5), ward(ICU, None, 5)], {"ICU U": 2}),
        ([ward(ICU, 5), ward(f"{ICU}.cardiac", 2)], {"ICU U": 5}),
        ([ward(f"{ICU}.cardiac", 2)], {f"{ICU}.cardiac U": 2}),
        ([ward("psychiatric", 5), ward("psychiatric.adult", 3)], {"PHU U": 5}),
        ([ward("burnUnit", 1), ward("dialysis", 2)], {"BURNU U": 1, "dialysis U": 2}),
    ],
)
def test_a_group_counts_each_usable_bed_once_and_a_broker_gets_the_original(services, expected):
    original = hospital(*services)
    assert quantities(exported(original)) == expected
    assert only(written(original)) == original


def test_what_is_closed_offers_no_beds():
    wards = ward("emergencyDepartment", 4), ward(ICU, 2)
    diverting = model.EmergencyDepartment(traffic=model.Traffic("closed"))
    for original, expected in (
        (hospital(*wards, emergency_department=diverting), {"ER U": 0, "ICU U": 2}),
        (hospital(*wards, status=model.Status(False)), {"ER U": 0, "ICU U": 0}),
    ):
        assert quantities(exported(original)) == expected
        assert only(written(original)) == original
    shut = hospital(ward("surgery", None, ok=False), ward("surgery.hand", 2))
    assert quantities(exported(shut)) == {"surgery.hand U": 0}


def test_unknown_is_never_0_yet_still_replaces_what_a_broker_had():
    assert quantities(exported(hospital(ward(ICU, None, 9), ward("nursery", 1)))) == {
        "NURSERY U": 1
    }
    (placeholder,) = exported(hospital(ward(ICU, None, 9)))
    assert not {"quantity", "code"} & placeholder.keys()
    assert only(written(hospital(ward(ICU, None, 9)))) == hospital()


def test_an_overdue_facility_is_inactive_and_keeps_its_time():
    original = hospital(ward(ICU, 2))
    (stale,) = exported(original, overdue=True)
    assert (stale["active"], stale["meta"]["lastUpdated"]) == (False, NOON)
    stale["meta"]["lastUpdated"] = "2026-06-01T00:00:00Z"  # As a server that stores it does.
    assert only(bundle(stale)) == original


def test_resources_on_offer_are_device_groups():
    original = hospital(resources=offering(("Ventilator", 2), ("Ventilator", 1), ("Oxygen", 2.5)))
    found = [(g["code"]["coding"][0]["code"], g["quantity"]) for g in exported(original)]
    assert found == [("Ventilator", 3), ("Oxygen", 2)]
    assert only(written(original)) == original


def test_only_an_npi_is_called_an_npi():
    assert exported(hospital())[0]["managingEntity"]["identifier"] == {"value": "A"}
    organization = model.Organization((model.OrganizationName("A", "1234567893", "NPI"),))
    original = hospital(ward(ICU, 1), organization=organization)
    identifier = exported(original)[0]["managingEntity"]["identifier"]
    assert identifier == {"system": NPI, "value": "1234567893"}
    assert only(written(original)) == original


def test_a_quantity_that_was_changed_outranks_our_extension():
    (edited,) = exported(hospital(ward(ICU, 5)))
    reading = inputs.read(bundle(edited | {"quantity": 1}))
    assert counts(reading.facilities[0]) == [(ICU, 1)]
    assert "was changed" in reading.warnings[0].message


@settings(max_examples=50)
@given(strategies.reports)
def test_any_report_is_valid_fhir_and_keeps_its_id_time_and_counts(original):
    def known(facility):
        counted = (s for s in facility.services if s.beds and s.beds.available is not None)
        return Counter((s.code, s.beds.available, s.beds.baseline) for s in counted)

    for each in inputs.read(v2.write(original)).facilities:
        valid(data := written(each))
        copy = only(data)
        assert (copy.id, copy.last_update) == (each.id, each.last_update)
        if all(available < 2**30 for _, available, _ in known(each)):
            assert known(copy) == known(each)


def published(name):
    return json.loads(public(f"saner/{name}.json").read_text())


def test_bed_groups_meet_the_published_profile():
    profile = published("StructureDefinition-saner-bed-group")
    rules = {e["id"].removeprefix("Group."): e for e in profile["differential"]["element"]}
    slices = [name for name, rule in rules.items() if "sliceName" in rule]
    features = published("ValueSet-BedFeature")["compose"]["include"][0]
    (barred,) = published("ValueSet-BedLocationOperationalStatus")["compose"]["exclude"]
    groups = [g for kind in codes.BED_TYPES for g in exported(hospital(ward(kind.service, 1, 2)))]
    for each in groups:
        assert each["meta"]["profile"] == [profile["url"]]
        assert each["type"] == rules["type"]["fixedCode"]
        assert each["actual"] is rules["actual"]["fixedBoolean"]
        assert each["code"] == rules["code"]["patternCodeableConcept"]
        assert {n for n, rule in rules.items() if rule.get("min") and "." not in n} - {*slices} <= {
            *each
        }
        fixed = rules["managingEntity.identifier.system"]["fixedUri"]
        assert each["managingEntity"]["identifier"].get("system", NPI) == fixed
        found = {}
        for name in slices:
            pattern = rules[f"{name}.code"]["patternCodeableConcept"]
            (trait,) = (c for c in each["characteristic"] if c["code"] == pattern)
            assert trait["exclude"] is False
            found[rules[name]["sliceName"]] = trait[
                "value" + rules[f"{name}.value[x]"]["type"][0]["code"]
            ]
        assert len(found) == 5
        (feature,), (state,) = found["Feature"]["coding"], found["OperationalStatus"]["coding"]
        assert feature["system"] == features["system"]
        assert {"code": feature["code"]} in features["concept"]
        assert state["system"] == barred["system"]
        assert {"code": state["code"]} not in barred["concept"]
    included = published("ValueSet-BedType")["compose"]["include"]
    types = [c for g in groups for c in g["characteristic"][2]["valueCodeableConcept"]["coding"]]
    assert {(c["system"], c["code"]) for c in types if c["system"] != codes.SERVICE_CODES} == {
        (part["system"], each["code"]) for part in included for each in part["concept"]
    }


def test_have_1_bed_types_follow_the_published_concept_map():
    pairs = [
        e
        for part in published("ConceptMap-HAvBED2toFHIR-2020-03-26")["group"]
        for e in part["element"]
    ]
    pairs = [(e["code"], e["target"][0]["code"]) for e in pairs if e["code"] != "N/A"]
    assert len(pairs) == 13
    for name, code in pairs:
        document = f"""<HospitalStatus><Hospital><OrganizationInformation>
          <OrganisationName>A</OrganisationName></OrganizationInformation>
          <HospitalBedCapacityStatus><BedCapacity>
          <BedType>{"EmergencyDepartment" if name == "ED" else name}</BedType>
          <AvailableCount>1</AvailableCount></BedCapacity></HospitalBedCapacityStatus>
          </Hospital></HospitalStatus>"""
        (found,) = exported(only(document.encode()))
        assert code in values(found, "Location.type") + values(found, "Location.Feature")
