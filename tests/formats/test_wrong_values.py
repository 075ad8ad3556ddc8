"""Closures, hidden counts and times at a change of clocks, in each format that can hold them."""

from datetime import UTC, datetime
from zoneinfo import ZoneInfo

import pytest

from broker import model
from broker.errors import Malformed, TooLarge
from broker.formats import inputs
from broker.formats.context import Options
from broker.formats.have import v2
from broker.model.availability import availability, ed_state
from tests.formats.have.test_have1 import BURN, beds, capacity, hospital, status, tag
from tests.support.samples import facility, message, msh, report
from tests.support.saner_samples import bundle, group, only, written

FIVE_BEDS = beds(BURN + capacity(5))


def read(data, **options):
    reading = inputs.read(data, Options(**options))
    assert reading.errors == []
    (found,) = reading.facilities
    return found, [w.message for w in reading.warnings if "real count" in w.message]


def free(found):
    return [(each.state, each.free) for each in availability(found)]


def have_1(*sections):
    return status(hospital("".join(sections)))


def draft(information="", counts="<availableCount>5</availableCount>"):
    service = tag("serviceTaxonomyKeyValue", "burnUnit") + tag("serviceBedCapacity", counts)
    about = tag("facilityInformation", tag("facilityID", "A"), information)
    services = tag("serviceList", tag("serviceListItem", service))
    return tag("HAVE", tag("facility", about, services)).encode()


def rtb(count):
    return message(
        msh("RTB^Z09"),
        "RDF|3|tableLabel~ID~lastUpdate",
        "RDT|Facility|A|20260101120000+0000",
        "RDF|3|tableLabel~code~bedCapacity-availableCount",
        f"RDT|Service|burnUnit|{count}",
    )


@pytest.mark.parametrize(
    ("element", "word", "is_ok"),
    [
        ("ClinicalStatus", "Closed", False),
        ("ClinicalStatus", "Full", False),
        ("ClinicalStatus", "on diversion", False),
        ("SecurityStatus", "CLOSED", False),
        ("SecurityStatus", "Lockdown", False),
        ("SecurityStatus", "Quarantine", False),
        ("SecurityStatus", "Flooded", None),
        ("SecurityStatus", "RestrictedAccess", True),
        ("SecurityStatus", "Unknown", True),
        ("ClinicalStatus", "NotApplicable", True),
        ("ClinicalStatus", "Level-2", True),
        ("MorgueCapacity", "Closed", True),
    ],
)
def test_a_closure_beside_a_normal_building_leaves_no_free_bed(element, word, is_ok):
    words = tag("HospitalFacilityStatus", tag("FacilityStatus", "Normal"), tag(element, word))
    found = only(have_1(FIVE_BEDS, words))
    assert found.status.is_ok is is_ok
    expected = [("not_ok", None)] if is_ok is False else [("counted", 5)]
    assert free(found) == free(only(written(found))) == expected


@pytest.mark.parametrize(
    "data",
    [
        have_1(FIVE_BEDS, tag("HospitalFacilityStatus", tag("FacilityStatus", "Evacuated"))),
        have_1(FIVE_BEDS, tag("ClinicalStatus", "Closed")),
        have_1(FIVE_BEDS, tag("ServiceCoverageStatus", tag("Burn", "Closed"))),
        have_1(beds(BURN + capacity(5, "Closed"))),
        draft(tag("clinicalStatus", "Closed")),
        draft(tag("OBSOLETE_securityStatus", tag("status", "Lockdown"))),
        draft(counts=tag("availableCount", 5) + tag("capacityStatus", "NotAvailable")),
        draft(counts=tag("availableCount", 5) + tag("availability", "Full")),
        draft(counts=tag("availableCount", 5) + tag("availability", "Inactive")),
    ],
    ids=range(9),
)
def test_other_ways_to_say_closed(data):
    assert free(only(data)) == [("not_ok", None)]


@pytest.mark.parametrize(
    ("word", "state"),
    [
        ("Unknown", "unknown"),
        ("not reported", "unknown"),
        ("Diversion", "closed"),
        ("NotApplicable", "other"),
        ("Busy", "other"),
    ],
)
def test_traffic_words_outside_the_list(word, state):
    old = tag("EmergencyDepartmentStatus", tag("EMSTraffic", tag("EMSTrafficStatus", word)))
    new = tag("emergencyDepartment", tag("traffic", tag("status", word)))
    for data in (have_1(old), report(facility(more=new))):
        assert ed_state(only(data)) == ed_state(only(written(only(data)))) == state


WITH_COUNT = {
    "2.0": lambda count: report(facility(beds=count)),
    "1.0": lambda count: have_1(beds(BURN + capacity(count))),
    "draft": lambda count: draft(counts=tag("availableCount", count)),
    "rtb": rtb,
    "fhir": lambda count: bundle(group(quantity=count)),
}


@pytest.mark.parametrize("format", WITH_COUNT)
@pytest.mark.parametrize("count", [-999999, "-999999.0", -999, 9999, 999999, 32767, -(2**63)])
def test_a_number_that_cannot_be_a_count_is_unknown(format, count):
    found, warnings = read(WITH_COUNT[format](count))
    assert (free(found), len(warnings)) == ([("unknown", None)], 1)


@pytest.mark.parametrize("format", ["2.0", "1.0", "draft", "rtb"])
@pytest.mark.parametrize("count", [-1, -150, 0, 999, 5000])
def test_a_real_count_or_overflow_stays(format, count):
    found, warnings = read(WITH_COUNT[format](count))
    assert (found.services[0].beds.available, warnings) == (count, [])


def with_every_count(number):
    service = model.Service(code="burnUnit", beds=model.Beds(2, number))
    supplies = model.Resources(offers=(model.ResourceQuantity(model.ListValue("vent"), number),))
    return model.Facility(
        "A",
        services=(service,),
        future_services=(service,),
        activity=(model.Activity(None, number, number, 1),),
        resources=(supplies,),
        staffing=(supplies,),
        emergency_department=model.EmergencyDepartment(
            offloads=(model.Offload("land", number),), triage=(model.TriageCount("red", number),)
        ),
    )


@pytest.mark.parametrize("number", [-999999, 999999])
def test_every_other_count_is_judged_too(number):
    found, warnings = read(v2.write(model.Report(facilities=(with_every_count(number),))))
    assert (found, len(warnings)) == (with_every_count(None), 8)
    morgue = tag("MorgueCapacity", tag("MorgueCapacityUnits", number))
    found, warnings = read(have_1(tag("HospitalFacilityStatus", morgue)))
    assert (found.operations[0].extensions, len(warnings)) == ((), 1)


def test_a_hidden_count_of_occupied_beds_gives_no_baseline():
    found, _ = read(bundle(group(), group(quantity=9999, state="O")))
    assert found.services[0].beds == model.Beds(3)


def envelope(time):
    header = tag("distributionStatus", "Actual") + tag("distributionType", "Report")
    return tag("EDXLDistribution", header, tag("dateTimeSent", time), draft().decode()).encode()


WITH_TIME = {
    "have": lambda time: report(facility(updated=time)),
    "envelope": envelope,
    "fhir": lambda time: bundle(group(at=time)),
}


@pytest.mark.parametrize("format", WITH_TIME)
@pytest.mark.parametrize(
    ("day", "local", "arrived", "meant"),
    [
        ("2025-11-02", "01:50", "08:50", "08:50"),
        ("2025-11-02", "01:10", "09:10", "09:10"),
        ("2025-11-02", "01:14", "09:10", "09:14"),  # The sender's clock is fast.
        ("2025-11-02", "01:50", "09:25", "08:50"),  # It was held up, and is not from the future.
        ("2025-11-02", "01:55", "10:05", "09:55"),
        ("2025-11-02", "01:30", "20:00", "08:30"),  # Arrival tells nothing, so it is the older.
        ("2025-11-02", "00:30", "09:10", "07:30"),
        ("2025-03-09", "02:30", "10:30", "10:30"),  # The clock has not been put forward.
        ("2025-03-09", "02:30", "09:30", "09:30"),  # It was put forward too soon.
    ],
)
def test_arrival_tells_which_hour_is_meant(format, day, local, arrived, meant):
    def utc(clock):
        return datetime.fromisoformat(f"{day}T{clock}").replace(tzinfo=UTC)

    data = WITH_TIME[format](f"{day}T{local}:00")
    found, _ = read(data, timezone=ZoneInfo("America/Los_Angeles"), arrived=utc(arrived))
    assert found.last_update == utc(meant)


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


@pytest.mark.parametrize(
    ("template", "cause"),
    [
        (b"<HAVE>%s</HAVE>", "one text in the XML is over 10 MB"),
        (b"<HAVE><![CDATA[%s]]></HAVE>", "CDATA section in the XML is over 10 MB"),
        (b"<HAVE><!--%s--></HAVE>", "comment in the XML is over 10 MB"),
        (b"<HAVE><?p %s?></HAVE>", "instruction in the XML is over 10 MB"),
        (b'<HAVE a="%s"/>', "attribute in the XML is over 10 MB"),
        (b"<%.60000s/>", "name in the XML is over 50,000 bytes"),
    ],
)
def test_a_limit_of_the_parser_is_named(template, cause):
    with pytest.raises(TooLarge, match=cause):
        inputs.read(template % (b"x" * 10_500_000))


def test_an_element_called_depth_is_not_taken_for_the_limit():
    with pytest.raises(Malformed, match="not well-formed"):
        inputs.read(b"<depth></HAVE>")
