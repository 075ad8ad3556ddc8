"""Words for ED traffic that are on no list."""

import pytest

from broker.rules.availability import ed_state
from tests.formats.documents import have_1, tag
from tests.support.samples import facility, report
from tests.support.saner_samples import only, written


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
