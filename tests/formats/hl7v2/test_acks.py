"""An ACK is the answer over HTTP too, when the sender asks for one."""

import pytest

from tests.formats.messages import B
from tests.support.peers import Received
from tests.support.samples import oru, report

ER7 = "x-application/hl7-v2+er7"


@pytest.mark.parametrize(
    ("data", "code"), [(B, "AA"), (oru(report(), id="2", mode="T"), "AR")], ids=["live", "test"]
)
async def test_hl7_over_http_is_answered_with_an_ack(broker, data, code):
    answer = await broker.http("POST", "/api/reports", content=data, headers={"Accept": ER7})
    assert (answer.status_code, answer.headers["content-type"]) == (200, f"{ER7}; charset=utf-8")
    ack = Received(answer.content)
    assert (ack["MSA-1"], ack["MSA-2"]) == (code, "2")
