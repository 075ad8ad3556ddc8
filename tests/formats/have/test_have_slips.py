"""A sender's slip is read rightly or refused. It never leaves a wrong value standing."""

import pytest

from broker.errors import Refusal
from broker.formats import inputs

OLD = "2020-01-01T00:00:00Z"
BEDS = "<bedCapacity><availableCount>2</availableCount></bedCapacity>"


def v2(body="", attributes="", root=""):
    facility = f'<facility ID="A" {attributes}><name>A</name>{body}</facility>'
    return inputs.read(f'<HAVE>{root}{facility}<facility ID="B"/></HAVE>'.encode())


def v1(body):
    return inputs.read(
        f'<HospitalStatus><Hospital ID="A">{body}</Hospital></HospitalStatus>'.encode()
    )


def services(body, times=1):
    return "<services>" + f"<service><code>burnUnit</code>{body}</service>" * times + "</services>"


def rtb(*segments):
    head = "MSH|^~\\&|HIS|X|||20260101000000+0000||RTB^Z09^RTB_Z09|1|P|2.8"
    return inputs.read("\r".join((head, *segments, "")).encode())


def refused(reading):
    return {error.facility for error in reading.errors}


@pytest.mark.parametrize(
    "closure",
    [
        "<status>false</status>",
        "<status>Closed</status>",
        "<status>closed<comment>Flood</comment></status>",
        "<isOK>false</isOK>",
        '<status isOK="false"/>',
    ],
)
def test_a_plain_closure_is_read(closure):
    found = v2(closure + services(closure + BEDS)).facilities[0]
    assert (found.id, found.status.is_ok, found.services[0].status.is_ok) == ("A", False, False)


def test_a_closure_without_its_wrapper_is_read():
    for reading in (
        v2("<emergencyDepartment><traffic>closed</traffic></emergencyDepartment>"),
        v1(
            "<EmergencyDepartmentStatus><EMSTrafficStatus>Closed</EMSTrafficStatus></EmergencyDepartmentStatus>"
        ),
    ):
        assert reading.facilities[0].emergency_department.traffic.status == "closed"
    assert v1("<FacilityStatus>Closed</FacilityStatus>").facilities[0].status.is_ok is False


@pytest.mark.parametrize(
    "body",
    [
        services("<bedCapacity>5</bedCapacity>"),
        services("<availableCount>5</availableCount>"),
        services("<status>0</status>"),
        services("<status><is_OK>false</is_OK></status>"),
        services("<stauts><isOK>false</isOK></stauts>"),
        services("<isOK>false</isOK><status><isOK>true</isOK></status>"),
        "<emergencyDepartment>closed</emergencyDepartment>",
        "<emergencyDepartment><trafic><status>closed</status></trafic></emergencyDepartment>",
        '<emergencyDepartment><traffic status="closed"/></emergencyDepartment>',
        f"<lastUpdateDate>{OLD}</lastUpdateDate>",
    ],
)
def test_a_known_value_that_would_be_dropped_refuses_its_facility(body):
    reading = v2(body)
    assert (refused(reading), [f.id for f in reading.facilities]) == ({"A"}, ["B"])


@pytest.mark.parametrize(
    "body",
    [
        "<HospitalFacilityStatus>Closed</HospitalFacilityStatus>",
        "<EMSTrafficStatus>Closed</EMSTrafficStatus>",
        '<HospitalFacilityStatus FacilityStatus="Closed"/>',
        "<Coverage><Burn>false</Burn></Coverage>",
    ],
)
def test_the_same_holds_in_have_1(body):
    assert refused(v1(body)) == {"A"}


def test_unknown_and_empty_elements_stay_warnings():
    assert not v2("<parking><status>paved</status><count>3</count></parking><traffic/>").errors


@pytest.mark.parametrize(
    "slip",
    [
        {"attributes": f'lastUpdate="{OLD}"'},
        {"body": f"<LastUpdateTime>{OLD}</LastUpdateTime>"},
        {"body": f"<lastUpdated>{OLD}</lastUpdated>"},
        {"root": f"<lastUpdate>{OLD}</lastUpdate>"},
    ],
)
def test_old_status_keeps_its_time(slip):
    assert v2(**slip).facilities[0].last_update.year == 2020


def test_a_status_outside_any_facility_refuses_the_report():
    with pytest.raises(Refusal):
        v2(root="<isOK>false</isOK>")


def test_a_misspelt_facility_is_refused_alone():
    reading = v2(root='<facilty ID="C"><status><isOK>false</isOK></status></facilty>')
    assert (refused(reading), len(reading.facilities)) == ({"C"}, 2)


def test_doubtful_services_are_kept_with_a_warning():
    beds = BEDS.replace("</bedC", "<baselineCount>1</baselineCount></bedC")
    reading = v2(services(beds, times=2))
    assert [s.beds.available for s in reading.facilities[0].services] == [2, 2]
    said = " ".join(warning.message for warning in reading.warnings)
    assert "above its baseline of 1" in said
    assert "given 2 times" in said


FACILITY = "RDF|3|tableLabel~ID~name"
BURNS = ("RDF|3|tableLabel~Code~bedCapacity-availableCount", "RDT|Service|burnUnit|7")
ALPHA = (FACILITY, "RDT|Facility|A|Alpha", *BURNS)
GAMMA = (FACILITY, "RDT|Facility|C|Gamma", *BURNS)


@pytest.mark.parametrize(
    "beta",
    [
        (FACILITY, "RTD|Facility|B|Beta"),
        (FACILITY, "RDT|Facilty|B|Beta"),
        (FACILITY, "RDT|Service|B|Beta"),
        (FACILITY, "ZDT|Facility|B|Beta"),
        (FACILITY,),
        ("RTD|Facility|B|Beta",),
        ("RDF|2|tableLabel~title", "RDT|Hospital|Beta"),
    ],
)
def test_no_row_goes_to_the_facility_before_a_mistyped_one(beta):
    reading = rtb(*ALPHA, *beta, *BURNS, *GAMMA)
    assert refused(reading) == {"A"}
    assert [(f.id, len(f.services)) for f in reading.facilities] == [("C", 1)]


def test_a_row_is_not_read_by_the_rdf_before_a_mistyped_one():
    reading = rtb(*ALPHA, "RFD|3|tableLabel~Code~bedCapacity-baselineCount", BURNS[1])
    assert refused(reading) == {"A"}


@pytest.mark.parametrize(
    "extra", [("ZXY|1", *BURNS), ("RDF|2|tableLabel~pads", "RDT|Helipad|2"), BURNS[:1], (FACILITY,)]
)
def test_harmless_additions_stay_harmless(extra):
    reading = rtb(*ALPHA, *extra, *GAMMA, *extra, "DSC|")
    assert (reading.errors, len(reading.facilities)) == ([], 2)


def test_a_misnamed_column_is_read_or_refused():
    reading = rtb(*ALPHA[:2], "RDF|3|tableLabel~Code~isOK", "RDT|Service|burnUnit|N")
    assert reading.facilities[0].services[0].status.is_ok is False
    for column, label in (("status", "Service"), ("status-isOK", "Servce")):
        reading = rtb(*ALPHA[:2], f"RDF|3|tableLabel~Code~{column}", f"RDT|{label}|burnUnit|N")
        assert refused(reading) == {"A"}


@pytest.mark.parametrize(("count", "lost"), [(1, ""), (2, ""), (3, "C"), (4, ""), (5, "C")])
def test_a_message_cut_short_loses_its_last_facility(count, lost):
    assert refused(rtb(f"QAK|T|OK||{count}|{count}|0", *ALPHA, *GAMMA)) == set(lost)
