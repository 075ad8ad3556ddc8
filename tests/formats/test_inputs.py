"""A report that is refused whole still names its facilities."""

import pytest

from tests.formats.messages import A, B, held
from tests.support.samples import facility, message, msh, oru, qsb, report

SPOILED = report(facility("A", 0), more="<lastUpdate>soon</lastUpdate>")


SECOND_OBX = oru(SPOILED).partition(b"OBX|1|ED|HAVE")[2]


@pytest.mark.parametrize(
    ("data", "marked"),
    [
        (B + oru(SPOILED), {"A"}),
        (message(msh("ORU^R01")) + oru(SPOILED), {"A"}),
        (B + b"OBX|2|ED|OTHER" + SECOND_OBX, {"A", "B"}),
        (B + oru(SPOILED, mode="T"), set()),
        (oru(SPOILED, mode="T") * 2, set()),
    ],
    ids=["beside a good one", "beside a bad one", "second document", "a test", "only tests"],
)
async def test_a_spoiled_report_among_others_marks_the_status_that_stays(broker, data, marked):
    await broker.http("POST", "/api/reports", content=A + B)
    answer = await broker.http("POST", "/api/reports", content=data)
    assert answer.status_code in (400, 422)
    rows = (await (await broker.connect()).ask(qsb())).raw.decode().split("RDT|Facility|")[1:]
    assert {row[0] for row in rows if "NEWER REPORT REFUSED" in row} == marked
    assert held(broker) == {"A": 1, "B": 2}
