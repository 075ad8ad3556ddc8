"""HL7's XML encoding is read by the rules of ER7."""

import base64
from xml.sax.saxutils import escape

import pytest
from lxml import etree

from broker.errors import Refusal
from broker.formats import inputs
from broker.formats.hl7v2 import v2xml
from tests.formats.messages import beds, held
from tests.support.samples import msh, report


def in_xml(value, mode="P", kind="ED"):
    return f"""<ORU_R01 xmlns="urn:hl7-org:v2xml"><MSH><MSH.1>|</MSH.1><MSH.2>^~\\&amp;</MSH.2>
<MSH.3><HD.1>HIS</HD.1></MSH.3><MSH.9><MSG.1>ORU</MSG.1><MSG.2>R01</MSG.2></MSH.9>
<MSH.10>X7</MSH.10><MSH.11><PT.1>{mode}</PT.1></MSH.11><MSH.12><VID.1>2.5</VID.1></MSH.12></MSH>
<ORU_R01.PATIENT_RESULT><OBR><OBR.1>1</OBR.1></OBR><ORU_R01.OBSERVATION><OBX><OBX.2>{kind}</OBX.2>
<OBX.3><CE.1>HAVE</CE.1></OBX.3><OBX.5>{value}</OBX.5></OBX></ORU_R01.OBSERVATION>
</ORU_R01.PATIENT_RESULT></ORU_R01>"""


ENCODED = f"<ED.4>Base64</ED.4><ED.5>{base64.b64encode(report()).decode()}</ED.5>"


@pytest.mark.parametrize(
    ("value", "kind"),
    [(ENCODED, "ED"), (escape(report().decode()), "TX"), (report().decode(), "ED")],
    ids=["base64", "text", "elements"],
)
@pytest.mark.parametrize(
    "wrap",
    [str, "<Envelope><Body>{}</Body></Envelope>".format, lambda xml: f"<w>{escape(xml)}</w>"],
    ids=["bare", "wrapped", "escaped"],
)
def test_the_xml_encoding_is_read_as_er7(value, kind, wrap):
    live, test = (inputs.read(wrap(in_xml(value, m, kind)).encode()) for m in "PT")
    assert (beds(live), live.drill, test.drill) == ({"A": 1}, "", "MSH-11 is T")


def test_an_exercise_envelope_counts_around_the_xml_encoding():
    head = "<distributionStatus>Exercise</distributionStatus>"
    head += "<distributionType>Report</distributionType>"
    data = f"<EDXLDistribution>{head}{in_xml(ENCODED)}</EDXLDistribution>".encode()
    assert "Exercise" in inputs.read(data).drill


async def test_the_xml_encoding_is_answered_by_its_own_header(broker):
    peer = await broker.connect()
    ack = await peer.ask(in_xml(ENCODED, "T").encode())
    assert (ack["MSA-1"], ack["MSA-2"], held(broker)) == ("AR", "X7", {})
    ack = await peer.ask(in_xml(ENCODED).encode())
    assert (ack["MSA-1"], held(broker)) == ("AA", {"A": 1})


def test_a_report_is_not_lifted_out_of_a_message_that_a_wrapper_holds_as_text():
    header = escape(msh("ORU^R01", mode="T"))
    data = f"<Body>{header}\rOBX|1|TX|HAVE||{report().decode()}</Body>".encode()
    with pytest.raises(Refusal, match="holds an HL7 message as text"):
        inputs.read(data)


@pytest.mark.parametrize(("mode", "drill"), [("P", ""), ("T", "MSH-11 is T")])
def test_the_xml_encoding_is_read_from_an_envelopes_base64(mode, drill):
    encoded = base64.b64encode(in_xml(ENCODED, mode).encode()).decode()
    data = f"""<EDXLDistribution><distributionStatus>Actual</distributionStatus>
<distributionType>Report</distributionType>
<nonXMLContent><contentData>{encoded}</contentData></nonXMLContent></EDXLDistribution>"""
    reading = inputs.read(data.encode())
    assert (beds(reading), reading.drill) == ({"A": 1}, drill)


def test_an_escape_element_becomes_its_sequence_and_cannot_add_a_field():
    value = 'a<escape V=".br"/>b|<escape V="x|y"/>c'
    lines = v2xml.as_er7(etree.fromstring(in_xml(value, kind="TX"))).splitlines()
    assert lines[-1] == rb"OBX||TX|HAVE||a\.br\b\F\c"


@pytest.mark.parametrize(
    "misplaced",
    [
        "<Note>closed</Note>",
        "<NTE><Comment/></NTE>",
        "<NTE><NTE.3>closed<CE.1>a</CE.1></NTE.3></NTE>",
        "<NTE><NTE.3><CE.1>a</CE.1><CE.1>b</CE.1></NTE.3></NTE>",
    ],
)
def test_an_element_that_er7_would_lose_is_refused_with_its_line(misplaced):
    with pytest.raises(Refusal, match="line 4: this element has no place"):
        inputs.read(in_xml(ENCODED).replace("</OBR>", f"</OBR>{misplaced}").encode())
