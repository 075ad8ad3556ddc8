from datetime import UTC, datetime, timedelta

import msgspec
import pytest
from lxml import etree

from broker.formats import inputs
from broker.formats.common.profile import CODES
from broker.formats.have import v2
from broker.formats.have.v1 import coverage as v1_coverage
from broker.formats.have.v1.beds import BED_TYPES
from broker.formats.hl7v2.z08.rows import facility_rows
from broker.model import Address, Beds, ListValue, Offload, Status, Text, Traffic, TriageCount
from tests.formats.documents import BURN, ICU, beds, capacity, have_1, hospital, status, tag
from tests.support.samples import DATA, ROOT, facility, public, report

STANDARD = (DATA / "have1.xml").read_bytes()
UPDATED = datetime(2018, 3, 11, 16, 40, tzinfo=UTC)
XSD = "{http://www.w3.org/2001/XMLSchema}"


def only(document):
    reading = inputs.read(status(hospital(document)) if isinstance(document, str) else document)
    assert reading.errors == []
    (found,) = reading.facilities
    return found


NEURO, CARDIAC = tag("SubCategoryBedType", "Neuro"), tag("SubCategoryBedType", "Cardiac care")


def services(found):
    """(code, isOK, available beds) for each."""
    return [
        (s.code, s.status and s.status.is_ok, s.beds and s.beds.available) for s in found.services
    ]


def parameters(extensions):
    return {
        (e.id.removeprefix("urn:have-broker:"), p.xpath or p.name): p.values[0].value
        for e in extensions
        for p in e.parameters
    }


def operations(found):
    return {o.name.text: (o.status.is_ok, o.status.comment.text) for o in found.operations}


def test_the_standards_organisation_beds_and_coverage():
    assert inputs.read(STANDARD).warnings == []
    found = only(STANDARD)
    assert (found.id, found.name.text, found.kind) == ("0412", "Côte Valley Hospital", "Hospital")
    assert (found.position, found.last_update) == ((36.61, -121.85), UPDATED)
    assert (found.address.city, found.remarks.text) == ("Anytown", "Use the east gate")
    assert services(found) == [
        ("intensiveCare.adult", True, 3),
        ("burnUnit", False, 0),
        ("pediatrics", True, None),
        ("surgery.pediatrics", False, None),
        ("surgery.hand", True, None),
        ("traumaCenter", True, None),
    ]
    assert found.services[0].beds.baseline == 12
    assert found.services[0].remarks.text == "Two have no ventilator"
    assert found.services_remarks.text == "Hand surgeon on call"
    assert (found.adult_trauma.level, found.pediatric_trauma) == ("level3", None)


def test_surge_counts_are_future_services_due_at_their_deadline():
    assert [
        (s.code, s.status, s.beds.available, s.period.start - UPDATED, s.period.end - UPDATED)
        for s in only(STANDARD).future_services
    ] == [
        ("intensiveCare.adult", None, 4, timedelta(hours=24), timedelta(hours=24)),
        ("intensiveCare.adult", None, 7, timedelta(hours=72), timedelta(hours=72)),
    ]


def test_the_emergency_department_keeps_its_census_apart_from_its_capacity():
    department = only(STANDARD).emergency_department
    assert department.status == Status(comment=Text("Busy night"))
    assert department.traffic == Traffic(
        "advisory", reason=Text("CT scanner down"), remarks=Text("Call first")
    )
    assert department.offloads == (Offload("land", 35, "delayed"), Offload("air", 10))
    assert department.triage == (TriageCount("red", 2), TriageCount("green", 0))
    assert parameters(department.offload_extensions) == {("triageCensus", "red"): "9"}


def test_status_words_are_kept_and_set_is_ok_only_when_they_settle_it():
    found = only(STANDARD)
    assert found.status == Status(
        False, comment=Text("Facility status: Compromised\nSecurity status: Lockdown")
    )
    assert operations(found) == {
        "Emergency operations center": (None, "Active"),
        "Emergency operations plan": (None, "Inactive"),
        "Clinical status": (True, "Normal"),
        "Decontamination": (True, "Open"),
        "Morgue": (False, "Full"),
        "Facility status": (None, "Compromised"),
        "Security": (False, "Lockdown"),
    }
    assert parameters(e for o in found.operations for e in o.extensions) == {
        ("decontamination", "ambulatory"): "20",
        ("decontamination", "nonAmbulatory"): "0",
        ("morgue", "availableUnits"): "0",
    }
    assert [(r.status, r.remarks) for r in found.resources] == [
        (Status(True, comment=Text("Facility supplies: Adequate")), None),
        (Status(False, comment=Text("Clinical supplies: Insufficient")), None),
        (None, Text("5 ventilators free\nSaline is short")),
    ]
    assert found.staffing[0].status.is_ok is False
    (day,) = found.activity
    assert (day.admissions, day.discharges, day.deaths) == (31, 24, 0)
    assert (day.period.start, day.period.end) == (UPDATED - timedelta(hours=24), UPDATED)
    assert b'"colour"' not in msgspec.json.encode(found)


@pytest.mark.parametrize(
    ("building", "clinical", "is_ok"),
    [
        ("Normal", "Normal", True),
        ("Normal", "Full", False),
        ("", "Normal", None),
        ("Evacuating", "Normal", False),
        ("Closed", "Full", False),
        ("Flooded", "", None),
    ],
)
def test_a_facility_is_ok_only_when_it_says_so_and_is_not_full(building, clinical, is_ok):
    words = tag("FacilityStatus", building), tag("ClinicalStatus", clinical)
    found = only(tag("HospitalFacilityStatus", *words)).status or Status()
    assert found.is_ok is is_ok
    assert building in (found.comment or Text()).text


def test_the_2006_draft():
    document = (DATA / "have1-2006.xml").read_bytes()
    assert inputs.read(document).warnings == []
    found = only(document)
    assert (found.id, found.name.text, found.position) == (
        "77-B",
        "Ridge Care Center",
        (36.7, -121.7),
    )
    assert (found.kind, found.organization.info.type) == ("", "Nursing center")
    assert found.organization.names[0].id_type == "Midland registry"
    assert found.address == Address(
        ("2 Ridge Road",), "", "", "Anytown", "Midland", "CA", "95999", "US"
    )
    assert services(found) == [
        ("psychiatric", None, 2),
        ("cardiology", True, None),
        ("infectiousDisease", False, None),
        ("obgyn", True, None),
        ("obgyn.withLaborDelivery", False, None),
        ("psychiatric.pediatric", False, None),
        ("surgery.adultGeneral", True, None),
    ]
    assert found.emergency_department.triage == (TriageCount("red", 1), TriageCount("yellow", 4))
    assert found.emergency_department.offloads == (Offload("land", 12, "normal"),)
    assert operations(found) == {
        "Emergency operations center": (None, "Inactive"),
        "Clinical status": (None, "Level1"),
        "Decontamination": (False, "Exceeded"),
        "Morgue": (True, "Open"),
    }
    assert parameters(found.resources[0].extensions) == {
        ("entity", "entityTypeName[1]"): "Oxygen cylinder",
        ("entity", "observation[1]/observationTypeName[1]"): "Full",
        ("entity", "observation[1]/observationValue[1]"): "14",
        ("entity", "observation[2]/observationTypeName[1]"): "Empty",
        ("entity", "observation[2]/observationValue[1]"): "3",
    }


@pytest.mark.parametrize(("word", "is_ok"), [("NotAvailable", False), ("Occupied", None)])
def test_beds_that_are_not_vacant_are_kept_but_never_offered(word, is_ok):
    document = status(hospital(beds(ICU + capacity(5, word))))
    found = only(document)
    assert services(found) == [("intensiveCare.adult", is_ok, None)]
    assert parameters(found.services[0].extensions) == {
        ("otherBeds", "capacityStatus"): word,
        ("otherBeds", "availableCount"): "5",
    }
    assert "do not count as available" in inputs.read(document).warnings[-1].message


def test_vacant_and_unavailable_beds_of_one_type_are_not_added():
    found = only(beds(ICU + capacity(5, "NotAvailable") + capacity(2)))
    assert services(found) == [("intensiveCare.adult", True, 2)]
    assert parameters(found.services[0].extensions)["otherBeds", "availableCount"] == "5"


@pytest.mark.parametrize(
    ("content", "parent"),
    [
        (ICU + capacity(5) + NEURO + capacity(2) + CARDIAC + capacity(3), (True, 5)),
        (ICU + capacity() + NEURO + capacity(2) + CARDIAC + capacity(3), (True, None)),
        (ICU + NEURO + capacity(2) + CARDIAC + capacity(3), (None, None)),
        (ICU + NEURO + CARDIAC + capacity(5) + capacity(2) + capacity(3), (True, 5)),
        (ICU + NEURO + CARDIAC + capacity(2) + capacity(3), (None, None)),
        (ICU + NEURO + CARDIAC + "<Capacity/>" + capacity(2) + capacity(3), (None, None)),
    ],
    ids=range(6),
)
def test_sub_categories_have_codes_of_their_own_and_are_never_summed(content, parent):
    assert services(only(beds(content))) == [
        ("intensiveCare.adult", *parent),
        ("intensiveCare.adult.neuro", True, 2),
        ("intensiveCare.adult.cardiacCare", True, 3),
    ]


def test_a_sub_category_of_an_unavailable_type_offers_no_beds():
    content = ICU + capacity("", "NotAvailable") + NEURO + tag("AvailableCount", 2)
    assert services(only(beds(content)))[1] == ("intensiveCare.adult.neuro", None, None)


def test_a_bed_type_that_is_repeated_is_counted_once():
    twice = beds(ICU + capacity(2), ICU + capacity(2))
    assert services(only(twice)) == [("intensiveCare.adult", True, 2)]


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (beds(ICU + capacity(2), ICU + capacity(3)), "given twice"),
        (beds(ICU + capacity(2) + capacity("", "NotAvailable")), "given twice"),
        (beds(ICU + BURN + capacity(2)), "which <Capacity>"),
        (beds(ICU + NEURO + CARDIAC + capacity(2)), "which <Capacity>"),
        (beds(ICU + BURN + NEURO + capacity(1) * 3), "which <Capacity>"),
        (beds(ICU + capacity(1) + NEURO + BURN + capacity(2)), "which <Capacity>"),
        (beds(capacity(1) + ICU + capacity(2) + BURN), "which <Capacity>"),
        (beds(ICU + capacity("many")), "<AvailableCount>"),
        (tag("Beds", ICU, capacity(2)), "<AvailableCount> is not where HAVE 1.0 has it"),
        (tag("ServiceCoverageStatus", tag("Burn", "maybe")), "true or false"),
        (
            tag(
                "EmergencyDepartmentStatus",
                tag("EMSCapacity", tag("TriageCode", tag("TriageCountQuantity", 2))),
            ),
            "one value for each quantity",
        ),
    ],
    ids=range(11),
)
def test_what_could_be_misread_refuses_only_its_hospital(content, cause):
    reading = inputs.read(status(hospital(content), hospital(id="B")))
    assert [f.id for f in reading.facilities] == ["B"]
    assert cause in reading.errors[0].message
    assert (reading.errors[0].facility, reading.errors[0].line) == ("A", 4)


@pytest.mark.parametrize(
    ("content", "code"), [(tag("BedType", "Step down"), "stepDown"), ("", "unspecifiedBeds")]
)
def test_beds_of_an_unknown_type_are_kept_with_a_warning(content, code):
    reading = inputs.read(status(hospital(beds(content + capacity(2)))))
    assert services(reading.facilities[0]) == [(code, True, 2)]
    assert len(reading.warnings) == 1


@pytest.mark.parametrize(
    ("word", "covered", "is_ok"),
    [
        ("Vacant/Available", "true", True),
        ("Vacant/Available", "false", False),
        ("NotAvailable", "true", False),
        ("Occupied", "true", None),
        ("", "false", False),
    ],
)
def test_beds_and_coverage_are_one_service_that_needs_both(word, covered, is_ok):
    coverage = tag("ServiceCoverageStatus", tag("Burn", covered))
    assert services(only(beds(BURN + capacity(0, word)) + coverage)) == [("burnUnit", is_ok, 0)]


def test_a_communitys_triage_list_is_not_taken_for_the_standards():
    values = tag("TriageCodeValue", "Red") + tag("TriageCodeValue", "P2")
    counts = tag("TriageCountQuantity", 1) + tag("TriageCountQuantity", 2)
    triage = tag(
        "EMSCapacity", tag("TriageCodeListURN", "urn:x"), tag("TriageCode", values, counts)
    )
    assert only(tag("EmergencyDepartmentStatus", triage)).emergency_department.triage == (
        TriageCount("", 1, (ListValue("Red", "urn:x"),)),
        TriageCount("", 2, (ListValue("P2", "urn:x"),)),
    )


def test_no_emergency_department_is_neither_closed_nor_unknown():
    traffic = tag("EMSTraffic", tag("EMSTrafficStatus", "NotApplicable"))
    department = only(tag("EmergencyDepartmentStatus", traffic)).emergency_department
    assert department.traffic == Traffic("notApplicable")


# What has been seen in the field.


@pytest.mark.parametrize(
    ("old", "new"),
    [
        (b"http://www.opengis.net/gml", b"http://opengis.net/gml"),
        (b"http://www.opengis.net/gml", b"http://www.opengis.net/gml/3.2"),
        (b"tc:ciq:xnl:3", b"tc:emergency:edxl:ciq:1.0:xnl"),
        (b"EDXL:HAVE:1.0", b"edxl:have:2.0"),
        (b"HospitalStatus", b"HAVE"),
        (b"Vacant/Available", b"VacantAvailable"),
        (b"<gml:pos>36.61 -121.85</gml:pos>", b"<gml:coordinates>36.61, -121.85</gml:coordinates>"),
        (b">AdultICU<", b">\n  adulticu\n<"),
        (b">0</AvailableCount>", b">0</AvailableCount><BaselineCount>\n</BaselineCount>"),
        (b"08:40:00-08:00", b"16:40:00.000Z"),
    ],
)
def test_other_spellings_give_the_same_report(old, new):
    assert old in STANDARD
    assert only(STANDARD.replace(old, new)) == only(STANDARD)


@pytest.mark.parametrize("wrapper", ["Organization", "Capacity"])
def test_a_wrapper_may_be_left_out(wrapper):
    bare = STANDARD.decode().replace(f"<{wrapper}>", "").replace(f"</{wrapper}>", "")
    assert only(bare.encode()) == only(STANDARD)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "latin-1"])
def test_the_bytes_may_disagree_with_the_declaration(encoding):
    assert only(("\n\n" + STANDARD.decode()).encode(encoding)) == only(STANDARD)


def test_a_stray_byte_does_not_garble_the_utf_8_around_it():
    reading = inputs.read(STANDARD.replace(b"east gate", b"caf\xe9 gate"))
    (found,), (warning,) = reading.facilities, reading.warnings
    assert (found.name.text, found.remarks.text) == ("Côte Valley Hospital", "Use the café gate")
    assert (warning.line, "not UTF-8" in warning.message) == (20, True)


def test_an_empty_count_is_unknown():
    assert services(only(beds(ICU + capacity("")))) == [("intensiveCare.adult", True, None)]


def test_hospitals_with_no_id_at_one_position_stay_distinct_and_keep_their_ids():
    wing = tag("NameElement", "Mercy") + tag("SubDivisionName", "Children")
    hospitals = [hospital(name=name, id="") for name in ("Mercy", "Hope", wing)]
    reading = inputs.read(status(*hospitals))
    ids = [f.id for f in reading.facilities]
    assert len(set(ids)) == 3
    assert ["no id" in warning.message for warning in reading.warnings] == [True] * 3
    assert [f.id for f in inputs.read(status(*hospitals[::-1])).facilities] == ids[::-1]


def test_two_hospitals_that_share_their_groups_id_do_not_overwrite_each_other():
    later = hospital(name="Hope").replace("16:40", "16:41")
    reading = inputs.read(status(hospital(), later))
    assert (reading.facilities, len(reading.errors)) == ([], 1)


def test_awkward_ids_and_names_are_kept_and_escaped():
    document = status(hospital(id="007", name=r"A&amp;B|C^D~E\F"))
    (read,) = inputs.read(document).reports
    assert r"RDT|Facility|007||A\T\B\F\C\S\D\R\E\E\F|" in facility_rows(read.facilities[0], read)
    assert b'ID="_x0030_07"' in v2.write(read)
    assert only(v2.write(read)) == read.facilities[0]


def test_each_facility_has_the_dialect_of_its_content():
    old = hospital(beds(BURN + capacity(4)), id="B")
    renamed = old.replace("Hospital>", "facility>").replace('"B"', '"C"')
    reading = inputs.read(report(facility("A", 1), old, renamed))
    assert [(f.id, f.services[0].beds.available) for f in reading.facilities] == [
        ("A", 1),
        ("B", 4),
        ("C", 4),
    ]


def test_a_facility_that_mixes_dialects_is_refused_rather_than_half_read():
    (error,) = inputs.read(report(facility(more=beds(ICU + capacity(4))))).errors
    assert "<HospitalBedCapacityStatus> belongs to HAVE 1.0" in error.message


# Other people's files.


def test_the_fixture_is_valid_have_1():
    etree.XMLSchema(file=public("have1/schema/have.xsd")).assertValid(etree.fromstring(STANDARD))


def leaves(schema, node, path=()):
    """The path to each element that holds text, with its declaration."""
    named = {(child.tag, child.get("name")): child for child in schema}
    for child in node:
        if child.tag != f"{XSD}element":
            yield from leaves(schema, child, path)
            continue
        name = child.get("name") or child.get("ref")
        body = named.get((f"{XSD}element", child.get("ref")), child)
        body = named.get((f"{XSD}complexType", body.get("type")), body)
        yield from list(leaves(schema, body, (*path, name))) or [((*path, name), body)]


def test_every_element_and_listed_value_of_the_schema_changes_the_result():
    schema = etree.parse(public("have1/schema/have.xsd")).getroot()
    declared = dict(leaves(schema, schema.find(f"{XSD}element[@name='HospitalStatus']")))
    assert {name for path in declared for name in path} == {
        e.get("name") for e in schema.iter(f"{XSD}element")
    } - {"HospitalStatus", None}
    samples = {
        "OrganizationInformation": [tag("OrganisationName", name) for name in "AB"],
        "OrganizationGeoLocation": [tag("Point", tag("pos", at)) for at in ("1 2", "3 4")],
        "LastUpdateTime": ["2018-03-11T16:40:00Z", "2019-03-11T16:40:00Z"],
    }
    beside = {  # What an element has no meaning without.
        "TriageCountQuantity": tag("TriageCodeValue", "Red"),
        "TriageCodeValue": tag("TriageCountQuantity", 1),
        "TriageCodeListURN": tag("TriageRed", 1),
    }
    for (_, *path), declaration in declared.items():
        listed = [e.get("value") for e in declaration.iter(f"{XSD}enumeration")]
        texts, results = samples.get(path[-1]) or listed or ["0", "1"], set()
        for text in texts:
            content = beside.get(path[-1], "") + tag(path[-1], text)
            for name in reversed(path[:-1]):
                has_type = name != "BedCapacity" or path[-1] == "BedType"
                content = tag(name, "" if has_type else ICU, content)
            reading = inputs.read(status(f'<Hospital ID="A">{content}</Hospital>'))
            findings = [f.message for f in (*reading.errors, *reading.warnings)]
            assert set(findings) <= {"<Hospital> has no LastUpdateTime"}, path
            results.add(reading.facilities[0])
        assert len(results) == len(texts), path


def test_every_service_has_a_standard_code_or_one_that_the_manual_lists():
    codes = {bed_type.code for bed_type in BED_TYPES.values()} | set(v1_coverage.NAMES)
    manual = (ROOT / "docs" / "reference/dialects.md").read_text(encoding="utf-8")
    assert [code for code in codes - set(CODES["service"]) if f"`{code}`" not in manual] == []


def test_the_public_sample_with_no_wrappers():
    found = only(public("have1/sample_have.xml").read_bytes())
    assert (found.name.text, found.position) == ("Foo Hospital", (45.256, -71.92))
    assert found.last_update == datetime(2010, 3, 12, 12, 12, 12, tzinfo=UTC)
    assert (found.status, found.services) == (None, ())


def test_the_public_sample_in_de_1():
    reading = inputs.read(public("have1/EDXL-HAVE1.xml").read_bytes())
    assert (reading.errors, reading.drill) == ([], "the EDXL-DE status is Test")
    first, second = reading.facilities
    assert (first.name.text, services(first)) == ("Hospital 1", [("burnUnit", True, 100)])
    assert (second.name.text, services(second)) == ("Hospital 2", [])
    assert first.id != second.id
    assert first.position == second.position == (45.256, -71.92)
    assert first.last_update.isoformat() == "2010-11-11T14:59:12.390000-05:00"


def test_the_public_sample_in_de_2():
    reading = inputs.read(public("have1/WP_Appendix_C_Example_DE_2_ver05_9.xml").read_bytes())
    assert (reading.errors, reading.drill) == ([], "the EDXL-DE status is Exercise")
    assert not any("unknown" in warning.message for warning in reading.warnings)
    (found,) = reading.facilities
    assert (found.name.text, found.position) == ("ABC Hospital", (33.3, -118.25))
    assert {s.code: s.beds for s in found.services if s.beds} == {
        "intensiveCare.adult": Beds(40, 60),
        "burnUnit": Beds(30, 50),
        "medicalSurgical": Beds(20, 30),
    }
    assert len({s.code for s in found.services}) == len(found.services) == 19
    closed = [s.code for s in found.services if not s.status.is_ok]
    assert closed == ["hyperBaricChamber", "infectiousDisease"]
    department = found.emergency_department
    assert [t.count for t in department.triage] == [20, 30, 40, 10]
    assert [t.code for t in department.triage] == ["red", "yellow", "green", "black"]
    assert department.traffic.status == "normal"
    assert department.offloads == (Offload("land", 20, "normal"),)
    assert (found.status.is_ok, found.adult_trauma.level) == (True, "level2")
    assert "20 ventilators" in found.resources[-1].remarks.text


def test_the_id_of_a_name_is_the_facilitys_unless_it_has_another():
    def with_attributes(attributes):
        xnl = 'xmlns:xnl="urn:oasis:names:tc:ciq:xnl:3"'
        return inputs.read(have_1().replace(b'OrganisationID="A"', f"{xnl} {attributes}".encode()))

    reading, (unnamed,) = with_attributes('xnl:ID="H1"'), with_attributes("").facilities
    assert ([f.id for f in reading.facilities], reading.warnings) == (["H1"], [])
    assert reading.made_ids == {"H1": unnamed.id}
    both = with_attributes('xnl:ID="H1" xnl:OrganisationID="A"')
    assert ([f.id for f in both.facilities], both.made_ids) == (["A"], {})


@pytest.mark.parametrize("content", [tag("TraumaCenterServices", "true"), "true"])
def test_a_trauma_center_indicator_is_read(content):
    found = only(have_1(tag("ServiceCoverageStatus", tag("TraumaCenterIndicator", content))))
    assert [(s.code, s.status.is_ok) for s in found.services] == [("traumaCenter", True)]
