"""A number that cannot be a count is unknown, in every format."""

import pytest

from broker import model
from broker.formats.have import v2
from tests.formats.documents import (
    BURN,
    beds,
    capacity,
    draft,
    free,
    have_1,
    read,
    tag,
)
from tests.support.samples import facility, message, msh, report
from tests.support.saner_samples import bundle, group


def rtb(count):
    return message(
        msh("RTB^Z09"),
        "RDF|3|tableLabel~ID~lastUpdate",
        "RDT|Facility|A|20260101120000+0000",
        "RDF|3|tableLabel~code~bedCapacity-availableCount",
        f"RDT|Service|burnUnit|{count}",
    )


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
