"""What is lost, and what must not be, when an input is written in another format."""

import pytest

import broker
from broker.rules.marks import Marks
from tests.support.harness import run
from tests.support.samples import report

TABLE = b"""id,updated,ed_status,service,available
A,2026-01-01T12:00:00Z,closed,,
A,2026-01-01T12:01:00Z,,burnUnit,2
"""


@pytest.mark.parametrize("write", [broker.write_have, broker.write_rtb])
def test_a_writer_warns_that_an_update_becomes_a_whole_report(write):
    reading = broker.read(b"id,service,available\nA,burnUnit,2\n")
    assert reading.is_update
    with pytest.warns(UserWarning, match="may erase what the update leaves out") as caught:
        write(reading)
    assert caught[0].filename == __file__
    assert not broker.read(report()).is_update


def test_reading_an_update_keeps_the_parts_of_its_earlier_rows():
    table = b"""id,updated,service,available
A,2026-01-01T12:00:00Z,nursery,0
A,2026-01-01T12:01:00Z,burnUnit,2
"""
    (found,) = broker.read(table).report.facilities
    assert {s.code: s.beds.available for s in found.services} == {"nursery": 0, "burnUnit": 2}


@pytest.mark.parametrize("to", ["have", "hl7", "json", "fhir", "csv", "safr"])
async def test_convert_warns_unless_the_update_stays_one(to):
    status, _, err = await run("convert", "-", "--to", to, stdin=TABLE)
    assert (status, "warning: the input is an update" in err) == (0, to != "safr")


@pytest.mark.parametrize("to", ["have", "hl7", "fhir"])
async def test_convert_keeps_a_brokers_marks(to):
    plain = broker.read(report()).report
    marks = {"A": Marks(left_scope=True)}
    push = broker.write_rtb(broker.Reading(report=plain, marks=marks))
    _, out, _ = await run("convert", "-", "--to", to, stdin=push)
    again = broker.read(out.encode())
    assert (again.marks, again.overdue) == (marks, {"A"})
