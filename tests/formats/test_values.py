"""Times with no offset, when the clocks change."""

from datetime import UTC, datetime
from zoneinfo import ZoneInfo

import pytest

from tests.formats.documents import draft, read, tag
from tests.support.samples import facility, report
from tests.support.saner_samples import bundle, group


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
