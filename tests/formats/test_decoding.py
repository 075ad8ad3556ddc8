"""The character set that a transport declares."""

import json

import pytest

from broker.errors import Refusal
from broker.formats import inputs
from broker.formats.common.context import Options
from tests.formats.messages import held, rtb
from tests.support.samples import report


@pytest.mark.parametrize("codec", ["utf-16", "utf-16-le", "utf-16-be"])
async def test_utf16_over_mllp_is_refused_by_name(broker, codec):
    ack = await (await broker.connect()).ask(rtb(name="“Alpha”").decode().encode(codec))
    assert (ack["MSA-1"], ack["MSA-2"], held(broker)) == ("AR", "1", {})
    assert "UTF-16" in ack.errors[0][2]


async def test_the_charset_of_a_request_is_honoured(broker):
    data = report().decode().replace("Hospital A", "Łódź").encode("iso-8859-2")
    headers = {"Content-Type": 'application/xml; charset="ISO-8859-2"'}
    await broker.http("POST", "/api/reports", content=data, headers=headers)
    assert broker.core.facilities.by_id["A"].known.facility.name.text == "Łódź"


def test_a_declared_charset_holds_for_every_format():
    options = Options(charset="ISO-8859-2")
    data = rtb(name="Łódź").decode().encode("iso-8859-2")
    assert inputs.read(data, options).facilities[0].name.text == "Łódź"
    assert json.loads(inputs.as_document('["Łódź"]'.encode("iso-8859-2"), options)) == ["Łódź"]
    with pytest.raises(Refusal, match="charset 'klingon' is not known"):
        inputs.read(data, Options(charset="klingon"))
