"""What one input may hold."""

import base64

import pytest

from broker.errors import ApplicationError, TooLarge
from broker.formats import inputs
from broker.formats.common.context import Options
from tests.support.samples import facility, oru, qsb, report

SMALLEST = Options(max_size=4 * 2**20)
MSH = "MSH|^~\\&|HIS||||20260101120000+0000||RTB^Z09|1|P|2.8\r"
RTB = MSH + "RDF|2|tableLabel^ST~ID^ST\rRDT|Facility|A\r"
BUNDLE = '{"resourceType":"Bundle","type":"collection","entry":[%s{}]}'


def have(inside):
    return f'<HAVE><facility ID="A">{inside}</facility></HAVE>'


def envelope(*documents):
    content = "<nonXMLContent><mimeType>text/xml</mimeType><contentData>%s</contentData>"
    encoded = (base64.b64encode(document.encode()).decode() for document in documents)
    return "<a>" + "".join(content % each + "</nonXMLContent>" for each in encoded) + "</a>"


def wards(count):
    return "".join(f"<service><code>w{n}</code></service>" for n in range(count))


CASES = {
    "262144 XML tags": lambda: have("<a/>" * 140_000),
    "262144 XML tags and": lambda: envelope(*[have("<a/>" * 40_000)] * 4),
    "262144 XML tags and attributes": lambda: have('<a b="" c=""/>' * 45_000),
    "65536 elements": lambda: have("<remarks/>" * 65_537),
    "50000 unknown elements": lambda: have("<a/>" * 50_001),
    "43690 lines of HL7": lambda: (RTB + "ZZZ|\r" * 30_000) * 2,
    "524288 HL7 delimiters": lambda: RTB + "ZZZ" + "|" * 530_000,
    "524288 HL7": lambda: f"<M><MSH><MSH.9>ORU</MSH.9></MSH>{'<OBX><OBX.999/></OBX>' * 600}</M>",
    "1398101 bytes of HL7": lambda: RTB + "ZZZ|\N{AMBULANCE}" + "x" * 1_400_000,
    "2097152 bytes of facilities": lambda: (
        "<HAVE>"
        + f'<facility ID="A"><remarks>é{"x" * 700_000}</remarks></facility>' * 3
        + "</HAVE>"
    ),
    "174762 JSON objects": lambda: BUNDLE % ("{}," * 175_000),
    "262144 JSON values": lambda: "[" + "1," * 263_000 + "1]",
    "16384 Bundle entries": lambda: BUNDLE % ("{}," * 16_384),
    "6553 statuses": lambda: "<HAVE>" + '<facility ID="A"/>' * 6554 + "</HAVE>",
    "16384 errors": lambda: have("<lastUpdate>x</lastUpdate>" * 16_385),
    "1048576 bytes": lambda: have(f"<remarks>{'x' * 2**20}</remarks>"),
}


@pytest.mark.parametrize("limit", CASES)
def test_too_many_small_things_are_refused_by_name(limit):
    with pytest.raises(TooLarge, match=f"over {limit}"):
        inputs.read(CASES[limit]().encode(), SMALLEST)


def test_a_batch_of_countless_headers_is_refused_before_it_is_split():
    with pytest.raises(ApplicationError, match="over 100000 messages"):
        inputs.read(b"BTS\r".join([MSH.encode(), *[b""] * 300_010]))


@pytest.mark.parametrize(
    "pack",
    [
        lambda ids: report(*map(facility, ids)),
        lambda ids: b"".join(oru(report(facility(id))) for id in ids),
        lambda ids: "".join(RTB.replace("|A\r", f"|{id}\r") for id in ids).encode(),
        lambda ids: ("id,ed_status\n" + "".join(f"{id},normal\n" for id in ids)).encode(),
    ],
    ids=["HAVE", "ORU batch", "RTB batch", "table"],
)
def test_the_facilities_of_a_report_are_limited(pack):
    options = Options(max_facilities=2)
    assert {each.id for each in inputs.read(pack("AB"), options).facilities} == {"A", "B"}
    with pytest.raises(TooLarge, match=r"over 2 facilities \(limits.facilities_per_report\)"):
        inputs.read(pack("ABC"), options)


@pytest.mark.parametrize(
    "excess",
    [
        f"<services>{wards(4)}</services>",
        f"<services>{wards(2)}</services><futureServices>{wards(2)}</futureServices>",
    ],
    ids=["in one section", "in two"],
)
def test_too_many_services_refuse_only_their_facility(excess):
    most = f'<facility ID="B"><services>{wards(3)}<remarks>x</remarks></services></facility>'
    document = f'<HAVE><facility ID="A">{excess}</facility>{most}</HAVE>'
    reading = inputs.read(document.encode(), Options(max_services=3))
    assert [(each.id, len(each.services)) for each in reading.facilities] == [("B", 3)]
    (error,) = reading.errors
    assert error.facility == "A"
    assert "over 3 services (limits.services_per_facility)" in error.message


def test_the_rows_of_a_facility_with_too_many_services_are_not_read():
    header = "MSH|^~\\&|HIS||||20260101120000+0000||RTB^Z09|1|P|2.8\r"
    facility = "RDF|2|tableLabel~ID\rRDT|Facility|{}\rRDF|2|tableLabel~bedCapacity-availableCount\r"
    rtb = header + facility.format("A") + "RDT|Service|unreadable\r" * 4
    rtb += facility.format("B") + "RDT|Service|1\r" * 3
    reading = inputs.read(rtb.encode(), Options(max_services=3))
    assert [(each.id, len(each.services)) for each in reading.facilities] == [("B", 3)]
    (error,) = reading.errors
    assert (error.facility, reading.refused_facilities[0].services) == ("A", ())
    assert "over 3 services" in error.message


async def test_only_a_report_may_have_very_many_lines(broker):
    peer = await broker.connect()
    answer = await peer.ask(qsb() + b"ZZZ|\r" * 13_000)
    assert answer["MSA-1"] == "AR"
    assert "12000 lines" in str(answer.lines)
