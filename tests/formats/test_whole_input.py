"""Input is unpacked, decoded, split and checked alike on every route."""

import base64
import gzip
import json
from xml.sax.saxutils import escape

import hl7apy.parser
import pytest

import broker as library
from broker.errors import Refusal
from broker.formats import inputs
from broker.formats.context import Options
from broker.formats.hl7v2 import er7
from broker.formats.hl7v2.acks import read_ack
from broker.kit.validation import validate
from tests.support.harness import client
from tests.support.peers import Received
from tests.support.samples import facility, message, msh, oru, qsb, report

FHS, BHS = b"FHS|^~\\&|HIS\r", b"BHS|^~\\&|HIS\r"
A, B = oru(report(facility("A", 1))), oru(report(facility("B", 2)), id="2")
ER7 = "x-application/hl7-v2+er7"


def rtb(*last, name="Alpha", **header):
    return message(
        msh("RTB^Z09^RTB_Z09", **header),
        "RDF|3|tableLabel~ID~name",
        f"RDT|Facility|A|{name}",
        "RDF|4|tableLabel~Code~bedCapacity-availableCount~status-isOK",
        *(last or ["RDT|Service|burnUnit|1"]),
    )


def beds(reading):
    return {f.id: f.services[0].beds.available for f in reading.facilities}


def held(broker):
    entries = broker.core.facilities.by_id
    return {id: entry.reported.services[0].beds.available for id, entry in entries.items()}


def in_xml(value, mode="P", kind="ED"):
    return f"""<ORU_R01 xmlns="urn:hl7-org:v2xml"><MSH><MSH.1>|</MSH.1><MSH.2>^~\\&amp;</MSH.2>
<MSH.3><HD.1>HIS</HD.1></MSH.3><MSH.9><MSG.1>ORU</MSG.1><MSG.2>R01</MSG.2></MSH.9>
<MSH.10>X7</MSH.10><MSH.11><PT.1>{mode}</PT.1></MSH.11><MSH.12><VID.1>2.5</VID.1></MSH.12></MSH>
<ORU_R01.PATIENT_RESULT><OBR><OBR.1>1</OBR.1></OBR><ORU_R01.OBSERVATION><OBX><OBX.2>{kind}</OBX.2>
<OBX.3><CE.1>HAVE</CE.1></OBX.3><OBX.5>{value}</OBX.5></OBX></ORU_R01.OBSERVATION>
</ORU_R01.PATIENT_RESULT></ORU_R01>"""


ENCODED = f"<ED.4>Base64</ED.4><ED.5>{base64.b64encode(report()).decode()}</ED.5>"


def test_add_continues_a_segment():
    (service,) = inputs.read(rtb("RDT|Service|burnUnit|1", "ADD|2|N")).facilities[0].services
    assert (service.beds.available, service.status.is_ok) == (12, False)


def test_add_may_cut_a_character():
    data = rtb(name="Łódź").replace(b"\xc5\x81", b"\xc5\rADD|\x81")
    assert inputs.read(data).facilities[0].name.text == "Łódź"


@pytest.mark.parametrize(
    "data",
    [
        rtb() + b"ADD\r",
        rtb() + b"ADD|\r",
        rtb() + b"DSC|W4xy\r",
        rtb() + b"DSC||F\r",
        A + b"DSC|1|I\r",
        rtb().replace(b"|2.8||", b"|2.8||W4xy"),
        rtb().replace(b"\r", b"\rADD|2\r", 1),
        BHS + A + B,
        FHS + BHS + A + b"BTS|1\r",
        BHS + A + b"BTS|2\r",
        FHS + BHS + A + b"BTS|1\rFTS|2\r",
    ],
    ids=lambda data: repr(data[-12:]),
)
def test_a_fragment_is_never_taken_as_whole(data):
    with pytest.raises(Refusal, match=r"send .*whole"):
        inputs.read(data)
    assert validate(data).errors


def test_a_dsc_with_no_pointer_ends_the_message():
    assert beds(inputs.read(rtb() + b"DSC||I\r")) == {"A": 1}


def test_a_document_that_lacks_a_part_is_refused():
    start, end = report(facility(beds="CUT")).decode().replace("\n", " ").split("CUT")
    parts = [f"OBX|{n}|TX|HAVE||{text}" for n, text in enumerate((f"{start}1", "2", end), 1)]
    assert beds(inputs.read(message(msh("ORU^R01"), *parts))) == {"A": 12}
    with pytest.raises(Refusal, match="part of the document missing"):
        inputs.read(message(msh("ORU^R01"), parts[0], parts[2]))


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


BATCHES = {
    "bare": A + B,
    "joined": A.rstrip() + B,
    "batch": BHS + A + B + b"BTS|2\r",
    "file": FHS + BHS + A + b"BTS|1\r" + BHS + B + b"BTS\rFTS|2\r",
    "framed": b"\x0b" + A + b"\x1c\r\x0b" + B + b"\x1c\r",
    "marked": b"\xef\xbb\xbf" + A + b"\xef\xbb\xbf" + B,
    "utf-16": (A + B).decode().encode("utf-16"),
    "gzip": gzip.compress(A + B),
}


@pytest.mark.parametrize("name", BATCHES)
def test_each_message_of_a_file_is_read_and_validated(name):
    assert beds(library.read(BATCHES[name]).report) == {"A": 1, "B": 2}
    verdict = validate(BATCHES[name])
    assert (verdict.contents, verdict.errors) == (["ORU^R01"] * 2, 0)


async def test_a_batch_is_applied_without_its_test_and_foreign_messages(broker):
    test, foreign = oru(report(facility("T")), mode="T"), message(msh("ADT^A01", app="HIS"))
    ack = await (await broker.connect()).ask(BHS + A + test + foreign + B + b"BTS|4\r")
    assert (ack["MSA-1"], ack["MSA-2"], held(broker)) == ("AE", "1", {"A": 1, "B": 2})
    assert [(code, text[:9]) for code, severity, text in ack.errors if severity == "E"] == [
        ("202", "message 2"),
        ("200", "message 3"),
    ]


async def test_a_batch_does_not_lend_one_clients_rights_to_another(start):
    rights = {"networks": ["127.0.0.1"], "application": "HIS"}
    broker = await start(clients=[client("his", "publish", **rights)])
    peer = await broker.connect()
    ack = await peer.ask(A + oru(report(facility("B")), app="OTHER"))
    assert (ack["MSA-1"], held(broker)) == ("AR", {})
    assert (await peer.ask(A + B))["MSA-1"] == "AA"


@pytest.mark.parametrize(
    ("written", "charset", "text"),
    [
        ("a\\X000d\\b", "", "a\rb"),
        ("a\\X0D0A\\b", "", "a\r\nb"),
        ("Citt\\X00E0\\", "", "Città"),
        ("Mary\\X2019\\s", "", "Mary\u2019s"),
        ("\\XA3F3\\d\\XBC\\", "8859/2", "Łódź"),
        ("\\XC5\\\\X81\\", "UNICODE UTF-8", "Ł"),
        ("\\E\\XA3\\E\\", "8859/2", "\\XA3\\"),
    ],
)
def test_hexadecimal_escapes(written, charset, text):
    assert er7.parse(rtb(name=written, charset=charset)).first("RDT").text(3) == text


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


@pytest.mark.parametrize("codec", ["utf-16", "utf-16-le", "utf-16-be"])
async def test_utf16_over_mllp_is_refused_by_name(broker, codec):
    ack = await (await broker.connect()).ask(rtb(name="“Alpha”").decode().encode(codec))
    assert (ack["MSA-1"], ack["MSA-2"], held(broker)) == ("AR", "1", {})
    assert "UTF-16" in ack.errors[0][2]


async def test_a_long_header_is_read_or_refused_for_its_length(broker):
    peer = await broker.connect()
    large = report(more=" " * 600_000)
    for app in ("é" * 3000, "x" + "é" * 3000, "病" * 3000):
        data = oru(large, app=f"{app}|{app}", charset="UNICODE UTF-8").replace(b"||", b"|", 1)
        assert (await peer.ask(data))["MSA-1"] == "AA"
    ack = await peer.ask(oru(report(), charset="UNICODE UTF-8|" + "é" * 40_000))
    assert "MSH segment is over" in ack.errors[0][2]


async def test_a_frame_is_answered_whatever_its_parser_raises(broker, monkeypatch, caplog):
    peer = await broker.connect()
    with monkeypatch.context() as patch:
        patch.setattr(er7, "_check_whole", lambda message: 1 / 0)
        ack = await peer.ask(qsb())
    assert (ack["MSA-1"], ack["MSA-2"]) == ("AR", "1")
    assert "mllp.bug" in caplog.text
    caplog.clear()


async def test_gzip_is_read_within_the_limit(start):
    broker = await start(limits={"message_size": 100_000})
    for data, status in ((report(), 200), (report(more=" " * 200_000), 413)):
        options = {"content": gzip.compress(data), "headers": {"Content-Encoding": "gzip"}}
        assert (await broker.http("POST", "/api/reports", **options)).status_code == status
    assert held(broker) == {"A": 1}


async def test_the_charset_of_a_request_is_honoured(broker):
    data = report().decode().replace("Hospital A", "Łódź").encode("iso-8859-2")
    headers = {"Content-Type": 'application/xml; charset="ISO-8859-2"'}
    await broker.http("POST", "/api/reports", content=data, headers=headers)
    assert broker.core.facilities.by_id["A"].reported.name.text == "Łódź"


def test_a_declared_charset_holds_for_every_format():
    options = Options(charset="ISO-8859-2")
    data = rtb(name="Łódź").decode().encode("iso-8859-2")
    assert inputs.read(data, options).facilities[0].name.text == "Łódź"
    assert json.loads(inputs.as_document('["Łódź"]'.encode("iso-8859-2"), options)) == ["Łódź"]
    with pytest.raises(Refusal, match="charset 'klingon' is not known"):
        inputs.read(data, Options(charset="klingon"))


@pytest.mark.parametrize(
    ("data", "code"), [(B, "AA"), (oru(report(), id="2", mode="T"), "AR")], ids=["live", "test"]
)
async def test_hl7_over_http_is_answered_with_an_ack(broker, data, code):
    answer = await broker.http("POST", "/api/reports", content=data, headers={"Accept": ER7})
    assert (answer.status_code, answer.headers["content-type"]) == (200, f"{ER7}; charset=utf-8")
    ack = Received(answer.content)
    assert (ack["MSA-1"], ack["MSA-2"]) == (code, "2")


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


def test_gzip_may_be_padded_with_zeros():
    assert beds(inputs.read(gzip.compress(A) + bytes(100))) == {"A": 1}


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


@pytest.mark.parametrize("codec", ["iso-8859-2", "utf-8", "utf-16"])
def test_base64_that_names_no_encoding_may_be_in_that_of_the_message(codec):
    document = report().decode().replace("Hospital A", "Łódź").encode(codec)
    assert inputs.read(oru(document, charset="8859/2")).facilities[0].name.text == "Łódź"
