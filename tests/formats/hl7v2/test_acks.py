"""ACKs that we send over HTTP, when the sender asks for one, and those that we read."""

import pytest

from broker.formats.hl7v2 import er7
from broker.formats.hl7v2.acks import plain_acceptance, read_ack
from broker.formats.inputs import storable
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


@pytest.mark.parametrize(
    ("old", "new", "is_plain"),
    [
        ("", "", True),
        ("ACK^Z09^ACK", "ACK", True),
        ("AA", "CA", True),
        ("\r", "\r\n", True),
        ("2.8", "2.5.1|||NE|NE|USA|UNICODE UTF-8", True),
        ("2.8", "2.8||||||ASCII|||", True),
        ("2.8", "2.8|||AL|NE", False),  # It asks for an answer.
        ("2.8", "2.8|DOE", False),
        ("AA", "AE", False),
        ("AA", "AR", False),
        ("Z09", "A01", False),
        ("||ACK", "|password|ACK", False),
        ("EMS|||", "EMSPID|1|DOE|", False),
        ("B2\r", "B2|Message accepted.|\r", True),
        ("B2\r", "B2|PID||\r", False),
        ("B2\r", "B2|DOE^JANE 12345\r", False),
        ("B2\r", "B2\rPID|1||DOE\r", False),
    ],
)
def test_an_ack_is_taken_unparsed_only_if_parsing_and_redacting_would_add_nothing(
    old, new, is_plain
):
    usual = "MSH|^~\\&|EMS||||20260101||ACK^Z09^ACK|1|P|2.8\rMSA|AA|B2\r"
    data = usual.replace(old, new).encode()
    assert plain_acceptance(data) == ("B2" if is_plain else "")
    if is_plain:
        ack = read_ack(er7.parse(data))
        assert (ack.accepted, ack.control_id, storable(data)) == (True, "B2", data)
