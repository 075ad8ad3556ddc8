"""No patient data reaches the store, the log or an answer, however it arrives."""

import base64
import gzip
import json

import pytest

from broker.core.commit.store import MessageFilter
from broker.errors import Refusal, quoted, unquoted
from broker.formats import inputs
from tests.feeds.test_feeds import folder_feed
from tests.support.measure_samples import safr
from tests.support.peers import until
from tests.support.samples import FULL_REPORT, SUBSCRIBE, facility, message, msh, oru, report

NAME = "ZEBEDEE"
PID = f"PID|1||4711||{NAME}^ANN||19500101|F|||{NAME} ST||||||{NAME}|{NAME}"
ADT = message(msh("ADT^A01"), "EVN|A01", PID, f"ZPI|{NAME}")
CDA = f"<ClinicalDocument><patient><name>{NAME}</name></patient></ClinicalDocument>".encode()
PATIENT = {"resourceType": "Patient", "id": NAME, "name": [{"family": NAME}]}
PEOPLE = {"resourceType": "Group", "type": "person", "member": [{"entity": {"display": NAME}}]}
V2XML = f"""<ADT_A01 xmlns="urn:hl7-org:v2xml"><MSH><MSH.9><MSG.1>ADT</MSG.1></MSH.9></MSH>
<PID><PID.5><XPN.1><FN.1>{NAME}</FN.1></XPN.1></PID.5></PID></ADT_A01>""".encode()


def bundle(*resources):
    request = {"method": "PUT", "url": f"Patient/{NAME}"}
    entries = [{"fullUrl": f"Patient/{NAME}", "resource": r, "request": request} for r in resources]
    return json.dumps({"resourceType": "Bundle", "type": "batch", "entry": entries}).encode()


def embedded(xml):
    return b"<embeddedXMLContent>" + xml + b"</embeddedXMLContent>"


INPUTS = {
    "adt": ADT,
    "adt with no header": ADT.partition(b"\r")[2],
    "adt on one line": ADT.replace(b"\r", b" "),
    "adt with a short header on one line": ADT.replace(b"|||||||", b"").replace(b"\r", b""),
    "adt continued": ADT + f"ADD|{NAME}\r{NAME}\r".encode(),
    "adt in utf-16": ADT.decode().encode("utf-16"),
    "adt in xml": V2XML,
    "adt in xml, cut": V2XML[:-30],
    "adt in soap": b"<Envelope><![CDATA[" + ADT + b"]]></Envelope>",
    "our oru with a pid": oru(report()).replace(b"OBR|1|", f"{PID}\rOBR|1|{NAME}".encode()),
    "lab oru": message(msh("ORU^R01"), f"OBR|1|{NAME}", f"OBX|1|TX|NOTE||{NAME} is ill"),
    "lab oru with a bad ed": message(msh("ORU^R01"), f"OBX|1|ED|NOTE||^^^{NAME}^x"),
    "oru with a cda": oru(CDA),
    "another table": message(msh("RTB^K13"), "RDF|1|name", f"RDT|{NAME}"),
    "another table under our trigger": message(
        msh("RTB^Z09"), f"QPD|Q22|1|{NAME}", "RDF|3|PatientName~MRN~DOB", f"RDT|{NAME}|1|19500101"
    ),
    "another table with no columns": message(msh("RTB^Z09"), f"RDT|{NAME}", f"ADD|{NAME}"),
    "another query": message(msh("QBP^Q22"), f"QPD|Q22|1|@PID.5.1^{NAME}"),
    "batch": b"BHS|^~\\&\r" + oru(report()) + ADT + b"BTS|2\r",
    "cda": CDA,
    "cda, cut": f"<ClinicalDocument><![CDATA[{NAME} is ill".encode(),
    "report beside a cda": b"<both>" + report() + CDA + b"</both>",
    "report beside another payload": b"<EDXLDistribution>"
    + embedded(report())
    + embedded(f"<Person><Surname>{NAME}</Surname></Person>".encode())
    + b"</EDXLDistribution>",
    "fhir patient": json.dumps(PATIENT).encode(),
    "fhir bundle": bundle(PATIENT, PEOPLE),
    "csv": f"{NAME},ANN,19500101\n".encode(),
}


def shows_the_name(data):
    text = data.replace(b"\0", b"").upper()
    return NAME.encode() in text or base64.b64encode(CDA).upper() in text


@pytest.mark.parametrize("name", INPUTS)
def test_neither_what_is_kept_nor_what_is_said_names_the_patient(name):
    for data in (INPUTS[name], gzip.compress(INPUTS[name]), INPUTS[name][:-9]):
        kept = inputs.storable(data)
        assert not shows_the_name(kept)
        assert not kept.startswith(b"\x1f\x8b")
        assert inputs.storable(kept) == kept
        try:
            reading = inputs.read(data)
            said = repr((reading.errors, reading.warnings))
        except Refusal as refusal:
            said = str(refusal)
        assert NAME not in said


def test_of_a_foreign_message_the_header_and_the_names_are_kept():
    assert inputs.storable(ADT) == message(msh("ADT^A01"), "EVN", "PID", "ZPI")


def test_our_own_input_is_kept_as_it_came():
    remark = "<remarks>MSH|^~\\&amp;|a|b|c|d|e|word|\nUAC|word MSH|^~|a|b|c|d|e|word|</remarks>"
    lookalike = report(facility(more=remark))
    enveloped = b"<EDXLDistribution>" + embedded(report()) * 2 + b"</EDXLDistribution>"
    assert inputs.storable(enveloped) == enveloped
    for data in (FULL_REPORT, oru(FULL_REPORT), oru(FULL_REPORT)[:999], SUBSCRIBE, lookalike):
        assert inputs.storable(data) == data


async def test_no_route_keeps_or_repeats_patient_data(broker, caplog):
    peer, seen = await broker.connect(), []
    foreign_ack = message(msh("ACK^A01"), "MSA|AE|9", f"ERR|||204|E||||no patient {NAME}")
    peer.send(foreign_ack)
    peer.writer.write(ADT + b"\x0b" + ADT[:-9])  # Stray bytes, and a frame that is given up.
    for data in INPUTS.values():
        seen.append((await peer.ask(data)).raw)
        for path in ("/api/reports", "/fhir"):
            seen.append((await broker.http("POST", path, content=data)).content)
    assert len(await broker.core.record.find(MessageFilter(limit=1000))) > 4 * len(INPUTS)
    seen += await recorded(broker)
    assert list(filter(shows_the_name, [*seen, caplog.text.encode()])) == []


@pytest.mark.parametrize("stray", [b"\x1c", b"\x0b", b"\r", b"\0"])
def test_what_is_kept_of_a_header_with_a_stray_byte_is_scrubbed_no_further(stray):
    for data in (ADT, SUBSCRIBE):
        for place in range(12):
            kept = inputs.storable(data[:place] + stray + data[place:])
            assert inputs.storable(kept) == kept


FACILITY_ROW = ("RDF|3|tableLabel~ID~Name", "RDT|Facility|A|Mercy")
TABLE = f"id,service,available\nA,burnUnit,{NAME}\n".encode()
# Each of these earns an error or a warning that quotes the name.
QUOTED = {
    "a count cell": TABLE,
    "a status cell": f"id,ed_status\nA,O'{NAME}\n".encode(),
    "an unknown table": message(msh("RTB^Z09"), *FACILITY_ROW, f"RDT|{NAME}|1|Ann"),
    "an unknown column": message(
        msh("RTB^Z09"), "RDF|4|tableLabel~ID~Status~Name", f"RDT|Facility|A|{NAME}|Mercy"
    ),
    "beside a patient": b"<both>" + report(facility(beds=NAME)) + CDA + b"</both>",
    "for an old peer": oru(report(facility(beds=NAME), more=CDA.decode()), version="2.3"),
    "a measure": bundle(safr(BurnUnoccupied=NAME), PATIENT),
}


async def recorded(broker):
    """The reasons and bytes of every message in the record."""
    found = []
    for id, _ in await broker.core.record.find(MessageFilter(limit=1000)):
        ((_, record),) = await broker.core.record.find(MessageFilter(id=id))
        found += (record.head, record.body, record.reason.encode())
    return found


async def test_the_sender_is_told_a_value_that_the_record_does_not_quote(broker, caplog):
    peer = await broker.connect()
    for case, data in QUOTED.items():
        assert NAME in (await broker.http("POST", "/api/reports", content=data)).text, case
        if data.startswith((b"MSH", b"<")):
            assert shows_the_name((await peer.ask(data)).raw), case
    query = message(msh("QSB^Z08"), f"QPD|Q22|1|@PID.5.1^{NAME}")
    assert shows_the_name((await peer.ask(query)).raw)  # HL7 has the answer echo the QPD.
    seen = await recorded(broker)
    assert list(filter(shows_the_name, [*seen, caplog.text.encode()])) == []
    assert any(b"row 2, column 'available' is (not kept); expected" in each for each in seen)
    assert any(b"\rERR|" in each and b"has (not kept); expected" in each for each in seen)


async def test_a_feed_does_not_quote_a_cell_in_its_health_or_the_log(start, tmp_path, caplog):
    folder = tmp_path / "drop"
    folder.mkdir()
    (folder / "beds.csv").write_bytes(TABLE)
    broker = await start(feeds=[folder_feed(folder)])
    await until(lambda: (folder / "failed/beds.csv").exists())
    (health,) = await broker.get("/api/feeds")
    assert "row 2, column 'available' is (not kept)" in health["last_error"]
    logged = str([getattr(record, "details", "") for record in caplog.records])
    assert "is (not kept)" in logged
    assert not any(map(shows_the_name, [*await recorded(broker), logged.encode()]))
    assert NAME in (folder / "failed/beds.csv.reason.txt").read_text()


@pytest.mark.parametrize("value", ["Ann", "O'Neil", 'say "no"', "a' \"b", "\\", "' x"])
@pytest.mark.parametrize("start", ["the facility's count", "facility 't Zand"])
def test_any_quotation_is_blanked(start, value):
    message = f"{start}: it is {quoted(value + NAME)}; expected a number"
    assert NAME not in unquoted(message)
    assert NAME not in unquoted(message.partition(NAME)[0] + NAME)
    assert unquoted(message).endswith("(not kept); expected a number")
