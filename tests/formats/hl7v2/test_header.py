"""The version and length of an MSH."""

import hl7apy.parser
import pytest

from broker.formats.hl7v2 import er7
from broker.formats.hl7v2.acks import read_ack
from tests.formats.messages import held
from tests.support.samples import oru, report


@pytest.mark.parametrize("version", ["2.3", "2.3.1", "2.4"])
async def test_an_old_oru_is_answered_in_its_version(broker, version):
    peer = await broker.connect()
    ack = await peer.ask(oru(report(), version=version))
    assert (ack["MSA-1"], ack["MSH-12"], held(broker)) == ("AA", version, {"A": 1})
    ack = await peer.ask(oru(report(), version=version, mode="T"))
    ((_, err),) = ack.segments("ERR")
    assert err.startswith("MSH^1^11^202&MSH-11 is T")
    assert ack["MSA-3"].startswith("MSH-11 is T")
    assert read_ack(er7.parse(ack.raw)).reason.startswith("MSH-11 is T")
    assert hl7apy.parser.parse_message(ack.raw.decode()).err.err_1.value == err


async def test_a_long_header_is_read_or_refused_for_its_length(broker):
    peer = await broker.connect()
    large = report(more=" " * 600_000)
    for app in ("é" * 3000, "x" + "é" * 3000, "病" * 3000):
        data = oru(large, app=f"{app}|{app}", charset="UNICODE UTF-8").replace(b"||", b"|", 1)
        assert (await peer.ask(data))["MSA-1"] == "AA"
    ack = await peer.ask(oru(report(), charset="UNICODE UTF-8|" + "é" * 40_000))
    assert "MSH segment is over" in ack.errors[0][2]
