import pytest
from lxml import etree

from broker.formats import inputs
from broker.model import Beds, ListValue, Status, Text, TraumaCenter
from tests.support.samples import DATA, facility, public, report

DRAFT = (DATA / "draft.xml").read_bytes()


def only(document):
    reading = inputs.read(document)
    assert reading.errors == []
    (found,) = reading.facilities
    return found


def test_the_report_and_its_facility():
    reading = inputs.read(DRAFT)
    assert reading.warnings == []
    (read,) = reading.reports
    assert (read.organization.name, read.remarks.text) == ("Midland Health", "Evening report")
    found = only(DRAFT)
    assert (found.id, found.parent_id, found.kind) == ("LAKE", "COMM-HOSP", "longTermCare")
    assert (found.position, found.last_update) == ((36.5, -121.8), None)
    assert found.status == Status(colour="red", description=Text("Flooded"))
    assert found.emergency_department.traffic.status == "closed"
    assert (found.activity[0].discharges, found.remarks.text) == (6, "Road works outside")


def test_services_keep_their_taxonomy_and_their_future_states():
    found = only(DRAFT)
    lab, trauma = found.services
    assert (lab.code, lab.name.text) == ("cardiology.invasive", "Catheter lab")
    assert lab.external_codes == (ListValue("Cardiology.Invasive", "urn:example:services"),)
    assert lab.status == Status(True, "yellow", stability="improving")
    assert lab.beds == Beds(1, 4, Text("Availability: Open"))
    assert lab.extensions[0].parameters[0].values[0].value == "2"
    (later,) = found.future_services
    assert (later.code, later.status, later.beds) == (lab.code, Status(False), None)
    assert later.period.start.day == 12
    assert trauma.code == "trauma.level2.pediatric"
    assert found.pediatric_trauma == TraumaCenter("level2", Status(False))
    assert found.adult_trauma is None


def test_operations_and_resources():
    found = only(DRAFT)
    assert [(o.name.text, o.status.is_ok, o.status.comment.text) for o in found.operations] == [
        ("Emergency operations plan", None, "Active"),
        ("Clinical status", True, "Normal"),
        ("Morgue", True, "Open"),
        ("Security", None, "Elevated"),
        ("Helipad", None, "Present"),
    ]
    assert found.operations[3].remarks.text == "Crowd at the door"
    needs, supplies = found.resources
    assert [(n.kind.value, n.quantity, n.size) for n in needs.needs] == [("Saline", 2.5, "Pallet")]
    assert supplies.status == Status(False, comment=Text("Clinical supplies: Insufficient"))


def test_beds_marked_not_available_are_not_offered():
    marked = b"<TO_BE_DELETED><capacityStatus>NotAvailable</capacityStatus></TO_BE_DELETED>"
    lab = only(DRAFT.replace(b"<availability>Open</availability>", marked)).services[0]
    assert lab.beds == Beds(None, 4)


def test_two_trauma_levels_for_one_age_group_name_no_level():
    found = only(DRAFT.replace(b"Cardiology.Invasive", b"trauma.level1.pediatric"))
    assert (found.pediatric_trauma, len(found.services)) == (None, 2)


@pytest.mark.parametrize(
    ("more", "cause"),
    [
        ("<serviceList/>", "<serviceList> belongs to the 2013 draft"),
        ("<facilityColourStatus/>", "<facilityColourStatus> belongs to the 2013 draft"),
    ],
)
def test_draft_status_inside_a_final_facility_is_refused(more, cause):
    (error,) = inputs.read(report(facility(more=more))).errors
    assert cause in error.message


def test_beds_in_no_known_vocabulary_are_never_accepted_as_no_services():
    reading = inputs.read(report(facility().replace("service>", "serviceListItem>")))
    assert reading.facilities == []
    assert "<availableCount> is not where HAVE 2.0 has it" in reading.errors[0].message


def test_the_public_sample_gives_the_values_in_the_file():
    document = public("have2-draft-2013/HAVE.xml").read_bytes()
    reading = inputs.read(document)
    assert (reading.errors, reading.warnings) == ([], [])
    elements = etree.fromstring(document).findall("{*}facility")
    assert len(elements) == 7

    def text(element, *path):
        return element.findtext(".//" + "//".join(f"{{*}}{name}" for name in path))

    for found, element in zip(reading.facilities, elements, strict=True):
        assert found.id == text(element, "facilityID")
        assert found.name.text == text(element, "facilityName")
        assert found.position == tuple(map(float, text(element, "pos").split()))
        assert found.status.colour == text(element, "facilityColourStatus", "Value")
        assert found.status.is_ok is None
        triage = found.emergency_department.triage if found.emergency_department else ()
        assert [str(t.count) for t in triage] == [
            e.text for e in element.iter("{*}triageCountQuantity")
        ]
        for service, item in zip(found.services, element.iter("{*}serviceListItem"), strict=True):
            status, beds = service.status or Status(), service.beds or Beds()
            assert service.code == text(item, "serviceTaxonomyKeyValue")
            assert status.is_ok is {"true": True, None: None}[text(item, "isAvailable")]
            assert (status.colour or None) == text(item, "Value")
            assert (status.stability or None) == text(item, "stability")
            assert str(beds.available) == str(text(item, "availableCount"))
            assert str(beds.baseline) == str(text(item, "baselineCount"))
        assert found.adult_trauma.level in found.services[0].code
