"""Each way in which HAVE 1.0 and the drafts say that a facility is closed."""

import pytest

from tests.formats.documents import BURN, beds, capacity, draft, free, have_1, tag
from tests.support.saner_samples import only, written

FIVE_BEDS = beds(BURN + capacity(5))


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
