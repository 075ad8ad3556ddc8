"""`validate`: all that we send is right, and each kind of fault is found, placed and explained."""

import json
import sys

import pytest
from hl7apy.consts import VALIDATION_LEVEL
from hl7apy.parser import parse_segment
from hypothesis import Phase, given, settings
from hypothesis import strategies as st

from broker.formats import inputs
from broker.formats.hl7v2.oru import write_oru
from broker.formats.hl7v2.sender import Sender
from broker.formats.hl7v2.z08.queries import write_cancel, write_query
from broker.formats.hl7v2.z08.rtb import write_report
from broker.kit import hl7file
from broker.kit.validation import validate
from broker.rules.query import Circle, Header, Limit, Query
from tests.support import strategies
from tests.support.harness import client, run
from tests.support.samples import (
    CANCEL,
    DATA,
    FULL_REPORT,
    SUBSCRIBE,
    Z08,
    facility,
    message,
    msh,
    oru,
    qsb,
    qsx,
    report,
)

ROWS = (DATA / "full-report.rows").read_text("utf-8").splitlines()
HEAD = [
    msh("RTB^Z09^RTB_Z09", charset="UNICODE UTF-8"),
    *("MSA|AA|1", f"QAK|T|OK|{Z08}", f"QPD|{Z08}|T"),
]
RTB = message(*HEAD, *ROWS)
PASTED = (DATA / "pasted.hl7").read_bytes()


def errors(data):
    return [finding for finding in validate(data).findings if finding.is_error]


def as_rtb(document):
    return write_report(Sender("US"), inputs.combined(inputs.read(document).reports))


def changed(old, new):
    assert old.encode() in RTB
    return RTB.replace(old.encode(), new.encode(), 1)


def group(label):
    """The RDF and the RDT of the last row with this label."""
    at = max(n for n, row in enumerate(ROWS) if row.startswith(f"RDT|{label}|"))
    return f"{ROWS[at - 1]}\r{ROWS[at]}\r"


# What is right.


@pytest.mark.parametrize(
    "data", [RTB, SUBSCRIBE, CANCEL, FULL_REPORT, oru(FULL_REPORT)], ids=range(5)
)
def test_the_full_samples_have_no_finding(data):
    assert validate(data).findings == []


@pytest.mark.parametrize("name", ["have1.xml", "have1-2006.xml", "draft.xml"])
def test_an_rtb_from_an_older_dialect_has_warnings_only(name):
    document = (DATA / name).read_bytes()
    verdict = validate(as_rtb(document))
    assert (errors(document), verdict.errors, verdict.warnings > 0) == ([], 0, True)


@settings(max_examples=25, phases=[Phase.generate])  # Shrinking a report takes minutes.
@given(strategies.reports)
def test_any_report_that_we_render_has_no_error(any_report):
    assert errors(write_report(Sender("US"), any_report)) == []


def test_the_requests_that_our_commands_send_have_no_finding():
    sender, to = Sender("CLI"), Header()
    query = Query(
        to, "A^B", "", ("A", "B"), ("surgery",), Circle(1, -2, 3), 60, limit=Limit(5, "RD")
    )
    for data in (write_query(sender, query), write_cancel(sender, to, "T")):
        assert validate(data).findings == []
    assert validate(write_oru(sender, to, FULL_REPORT)).findings == []


@pytest.mark.parametrize("habits", [{}, {"msa": False, "charset": "8859/1", "ack_first": True}])
async def test_nothing_that_the_broker_sends_has_an_error(start, habits):
    broker = await start(clients=[client("EMS", "subscribe", **habits), client("HIS", "publish")])
    peer = await broker.connect()
    sparse = '<facility ID="S"><kind>tent</kind></facility>'
    for request in (
        *(qsb("empty"), qsx("empty"), oru(FULL_REPORT), oru(report(facility(), sparse))),
        *(oru(report(facility(beds="x"))), oru(report(), acks="AL|AL"), qsb(app="STRANGER")),
        *(
            qsb("parts", rcp="I|1^RD"),
            qsb("x" * 200, "A~S|burnUnit|36^-121^900|60|2999"),
            qsb(version="2.4"),
        ),
        *(qsb(""), qsb("a^b"), qsb(filters="||north"), qsb().replace(b"|Z08^", b"|Z01^")),
        *(qsb("later", rcp="D|||2999"), qsx("unknown"), b"junk", b"MSH|^~\\&|EMS", qsb(id="")),
        message(msh("ADT^A01", id="LAST")),
    ):
        peer.send(request)
    replies = []
    while not (replies and b"|LAST\r" in replies[-1]):
        replies.append((await peer.receive()).raw)
    assert [(error, reply[:400]) for reply in replies for error in errors(reply)] == []
    everything = b"".join(replies)
    for mark in (b"|NF|", b"|AE|", b'|""\r', b"|3|1|2\r", b"|tent|"):
        assert mark in everything


def test_trauma_centres_may_come_in_either_order_and_an_older_version_keeps_its_fields():
    adult, pediatric = group("Adult"), group("Pediatric")
    assert validate(changed(adult + pediatric, pediatric + adult)).findings == []
    ack = message(msh("ACK^Z09", version="2.4"), "MSA|AE|1|No room")
    assert errors(ack) == []
    assert [error.place for error in errors(ack.replace(b"2.4", b"2.8"))] == ["MSH-9.3", "MSA-3"]


# What is wrong.


def test_rows_with_the_slips_of_appendix_bs_example_are_wrong_with_column_and_fix():
    lines = PASTED.decode().splitlines()
    found = [(lines[e.line - 1][4:10], e.place, e.column.split()[1], e.fix) for e in errors(PASTED)]
    organisation = ("Organi", "RDT-2", "OrganisationName", found[0][3])
    assert "the id in XON.10" in organisation[3]
    assert found[:5] == [
        organisation,
        ("Facili", "RDT-3", "parentID", "move it to RDT-7 (kind)"),
        organisation,
        ("GeoLoc", "RDT-4", "Point-srsName", "move it to RDT-8 (Point-pos)"),
        ("Servic", "RDT-9", "Status-description-alttxt", "move it to RDT-11 (Status-stability)"),
    ]
    assert found[5][:3] == ("Servic", "RDT-14", "Status-comment-altlang")
    assert "RDT-17 (bedCapacity-baselineCount)" in found[5][3]


FAULTS = [
    (changed("|2|5\r", "|two|5\r"), "error", "RDT-16", "bedCapacity-availableCount"),
    (changed("|2|5\r", "|2~3|5\r"), "error", "RDT-16", "repeats"),
    (changed("burnUnit|Y", "burnUnit|yes"), "error", "RDT-6", "Y or N"),
    (changed("Adult ICU", "A&E"), "error", "RDT-2", "\\T\\"),
    (changed("Adult ICU", "A\\B"), "warning", "RDT-2", "\\E\\"),
    (changed("Y|yellow", "Y|Yellow"), "warning", "RDT-11", "write yellow"),
    (changed("Y|yellow", "Y|amber"), "warning", "RDT-11", "green, yellow"),
    (changed("|Hospital|2018", "||2018"), "warning", "RDT-7", "required"),
    (changed("71~-121", "71 -121"), "warning", "RDT-8", "with ~"),
    (changed("36.578871~-121.913183", "-121.9~36.5"), "error", "", "latitude comes first"),
    (changed("|^EMR^PH", "|555^EMR^PH"), "error", "RDT-5.1", "withdrawn"),
    (changed("|31|24|0", "|31|24|0|7"), "error", "RDT-6", "past its last column"),
    (changed("RDF|5|", "RDF|6|"), "error", "RDF", "RDF-1 says 6"),
    (changed("Deaths^NM", "Deaths^ST"), "warning", "RDF-2", "write Deaths^NM"),
    (changed(group("GeoLocation"), ""), "error", "RDT", "no GeoLocation row"),
    (RTB + group("Service").encode(), "error", "RDT-1", "Service comes after"),
    (RTB + group("Value").encode(), "error", "RDT-1", "after its Parameter"),
    (RTB + group("Pediatric").encode(), "error", "RDT-1", "a second Pediatric"),
    (message(*HEAD, *ROWS[:-1]), "error", "RDF", "cut short"),
    (message(*HEAD), "error", "QAK-2", "send NF"),
    (changed("QAK|T|", "QAK|U|"), "error", "QAK-1", "QPD-2 is 'T'"),
    (changed("MSA|AA|1\r", ""), "warning", "MSA", "missing"),
    (changed("UNICODE UTF-8", ""), "warning", "RDT", "MSH-18"),
    (qsb().replace(b"20260101120000", b"2026-01-01"), "error", "MSH-7", "DTM"),
    (qsb().replace(b"^QSB_Q16", b"^QSB_Z08"), "error", "MSH-9", "send QSB^Z08^QSB_Q16"),
    (qsb().replace(b"2.0 Sub", b"2 Sub"), "error", "QPD-1", f"send {Z08}"),
    (qsb().replace(b"RCP|I\r", b""), "error", "RCP", "missing"),
    (qsb() + b"RCP|I\r", "error", "RCP", "only one"),
    (qsb() + b"NTE|1\r", "warning", "NTE", "no such segment"),
    (qsb(id=""), "error", "MSH-10", "message control id"),
    (qsb(version="2.2"), "error", "MSH-12", "send 2.8"),
    (qsb(charset="EBCDIC"), "error", "MSH-18", "UNICODE UTF-8"),
    (qsb(rcp="X"), "error", "RCP-1", "one of D, I"),
    (qsb("x" * 33), "warning", "QPD-2", "over 32"),
    (qsb(filters="||north"), "error", "QPD-5", "latitude^longitude^km"),
    (qsx(""), "error", "QID-1", "required"),
    (message(msh("ACK^Z09^ACK"), "MSA|OK|1"), "error", "MSA-1", "one of AA"),
    (message(msh("ACK^Z09^ACK"), "MSA|AE|1"), "warning", "MSA", "add an ERR"),
    (message(msh("ORM^O01^ORM_O01")), "error", "MSH-9", "send QSB"),
    (oru(FULL_REPORT, mode="T"), "warning", "OBX-5", "not live data"),
    (oru(FULL_REPORT.replace(b"Count>2<", b"Count>x<")), "error", "OBX-5", "of the XML"),
    (FULL_REPORT.replace(b"Count>2<", b"Count>x<"), "error", "", "<availableCount> has 'x'"),
    (FULL_REPORT[:500], "error", "", "not well-formed"),
    (b"", "error", "", "is empty"),
    (b"\xff\xfeM", "error", "", "damaged"),
]


@pytest.mark.parametrize(("data", "severity", "place", "words"), FAULTS, ids=[f[3] for f in FAULTS])
def test_one_fault_gives_one_finding(data, severity, place, words):
    findings = validate(data).findings
    assert [(f.severity, f.place) for f in findings] == [(severity, place)], findings
    assert words in str(findings[0])


def test_a_misspelt_table_is_named_and_so_is_the_refusal_that_follows():
    warning, error = validate(changed("RDT|Activity", "RDT|Activities")).findings
    assert "did you mean Activity?" in str(warning)
    assert error.is_error
    assert "follows the unknown table" in str(error)


def test_a_misspelt_column_is_named_with_the_right_spelling():
    findings = validate(changed("~Deaths^", "~Death^")).findings
    assert {"did you mean Deaths?", "add Deaths^NM"} <= {finding.fix for finding in findings}


@pytest.mark.parametrize(
    "segment", ["SFT|Maker", "SFT|M|1|N|2||soon", "SFT|M^^7|1|N|2", "SFT|M|1~2|N|2"]
)
def test_what_hl7apys_strict_parser_refuses_is_an_error(segment):
    with pytest.raises(Exception, match=r"SFT|soon|length"):
        parse_segment(segment, "2.8", validation_level=VALIDATION_LEVEL.STRICT).validate()
    found = errors(qsb().replace(b"QPD", f"{segment}\rQPD".encode()))
    assert {error.place[:3] for error in found} == {"SFT"}


@settings(max_examples=150)
@given(st.sampled_from([RTB, SUBSCRIBE, CANCEL, oru(report()), PASTED]), st.data())
def test_damage_gives_findings_on_real_lines_and_never_a_crash(data, choices):
    junk = st.sampled_from([b"", b"|", b"^", b"~", b"&", b"\\", b"\r", b"\xff", b"\x1c", b'""'])
    for _ in range(3):
        at = choices.draw(st.integers(0, choices.draw(st.sampled_from([200, len(data)]))))
        data = data[:at] + choices.draw(junk) + data[at + choices.draw(st.integers(0, 9)) :]
    assert all((f.line or 0) <= len(data.splitlines()) for f in validate(data).findings)


# Files as people save them.

SAVED = {
    "LF": lambda data: data.replace(b"\r", b"\n"),
    "CRLF and blank lines": lambda data: data.replace(b"\r", b"\r\n\r\n") + b"\x1a",
    "UTF-8 mark": lambda data: b"\xef\xbb\xbf" + data,
    "UTF-16": lambda data: data.decode().encode("utf-16"),
    "MLLP": lambda data: b"\x0b" + data.replace(b"\rMSH", b"\x1c\r\x0bMSH") + b"\x1c\r",
    "batch": lambda data: b"FHS|^~\\&\rBHS|^~\\&\r" + data + b"BTS|2\rFTS|1\r",
    "indented": lambda data: b"```\n\t" + data.replace(b"\r", b"  \n\xc2\xa0 ") + b"```",
    "coloured": lambda data: data.replace(b"RDT", b"\x1b[01;31mRDT\x1b[m"),
    "wrapped": lambda data: data.replace(b"~", b"~\n  ").replace(b"~\n  \\&", b"~\\&"),
    "wrapped at a word like a segment": lambda data: data.replace(
        b"Adult ICU", b"Adult\nICU"
    ).replace(b"Morning ", b"Morning\n"),
}


@pytest.mark.parametrize("saved", SAVED.values(), ids=SAVED)
def test_messages_come_out_of_a_file_as_they_went_in(saved):
    contents = hl7file.read(saved(SUBSCRIBE + RTB))
    assert ([m.data for m in contents.messages], contents.skipped) == ([SUBSCRIBE, RTB], [])


def test_a_file_saved_as_unicode_is_sent_in_the_character_set_that_it_declares():
    text = qsb("Łódź", charset="8859/2").decode()
    assert hl7file.read(text.encode("utf-16")).messages[0].data == text.encode("iso8859-2")


def test_wrapped_base64_is_joined_and_reported():
    data = oru(FULL_REPORT)
    (finding,) = validate(data[:300] + b"\n" + data[300:376] + b"\n" + data[376:]).findings
    assert (finding.line, finding.problem) == (4, "2 wrapped lines joined to the line before")


def test_a_time_needs_an_offset_only_if_msh_7_has_none():
    def unzoned(data):
        return [(f.place, f.facility) for f in validate(data).findings if "no offset" in f.problem]

    rtb = RTB.replace(b"20180311084000-0800", b"20180311084000").replace(b"-0800^", b"^", 1)
    assert unzoned(rtb) == []
    assert unzoned(rtb.replace(b"+0000", b"", 1)) == [("RDT-3", ""), ("RDT-9", "COMM-HOSP")]


def test_repeated_warnings_are_counted_and_left_out():
    verdict = validate(as_rtb(report(*(facility(f"F{n}") for n in range(20)))))
    assert verdict.errors == 0
    assert len(list(verdict.lines("file"))) < 5 < verdict.warnings


@pytest.mark.parametrize(
    ("table", "fix"),
    [
        ("id,name,phone,regions\nA,Mercy,555 0100,Coast", "give a list of facilities to"),
        ("id,name,ed_statos\nA,Mercy,closed", "did you mean ed_status?"),
        ("id,name,ed_status\nA,Mercy,ajar", "expected"),
    ],
)
def test_only_a_table_with_no_status_is_pointed_to_the_registry(table, fix):
    (finding,) = (each for each in validate(table.encode()).findings if each.is_error)
    assert "if it is known" not in str(finding)
    assert ("registry import" in finding.fix) == ("regions" in table)
    assert finding.fix.startswith(fix)


# The command.


async def test_the_exit_status_tells_errors_from_warnings_and_from_trouble(tmp_path):
    good, bad, warned = DATA / "cancel.hl7", DATA / "pasted.hl7", qsb("x" * 33)
    assert (await run("validate", good, "-", stdin=warned))[0] == 0
    assert (await run("validate", "-", "--strict", stdin=warned))[0] == 1
    assert (await run("validate", bad, good))[0] == 1
    status, out, err = await run("validate", tmp_path / "absent", good)
    assert (status, out) == (2, f"{good}: QSX^J99: 0 errors, 0 warnings\n")
    assert "cannot read" in err


async def test_json_has_every_key_in_every_finding():
    _, out, _ = await run("validate", "-", "--format=json", stdin=changed("|31|24|", "|31|x|"))
    verdict = json.loads(out)
    assert "whole number" in verdict["findings"][0].pop("fix")
    finding = {"severity": "error", "problem": "it has 'x'", "line": 46, "place": "RDT-4"}
    finding |= {"column": "Activity Discharges", "facility": "COMM-HOSP"}
    assert verdict == {"file": "-", "errors": 1, "warnings": 0, "findings": [finding]}


async def test_help_loads_no_server_web_or_hl7apy_code():
    program = (sys.executable, "-X", "importtime", "-m", "broker")
    status, _, imports = await run("check", "publisher", "--help", program=program)
    assert (status, "broker.cli.checks" in imports) == (0, True)
    assert [
        m for m in ("hl7apy", "fastapi", "broker.app.server", "broker.kit") if m in imports
    ] == []
    assert "broker.formats.hl7v2.er7" not in imports


async def test_the_dispatch_view_is_valid_named_as_ours_and_checked(broker):
    await (await broker.connect()).ask(oru(FULL_REPORT))
    ems = await broker.connect()
    full = (await ems.ask(query := qsb(filters="|||||DISPATCH"))).raw
    broker.clock.advance(30)
    alive = (await ems.receive()).raw
    for sent in (query, full, alive, alive.replace(b"ALIVE", b"FAILING")):
        verdict = validate(sent)
        assert verdict.errors == 0, verdict.findings
        assert "dispatch view, our extension" in verdict.contents[0]
    for sent, old, new, place in (
        (full, b"ZSB|FULL", b"ZSB|ALL", "ZSB-1"),
        (full, b"ZSB|FULL", b"ZSB|ALIVE", "ZSB-1"),
        (full, b"ZSB|FULL|2", b"ZSB|FULL|1", "ZSB-2"),
        (full, b"ZST|COMM-HOSP", b"ZST|OTHER", "ZST-1"),
        (full, b"|unknown|overdue", b"|open|overdue", "ZST-2"),
        (full, b"|overdue|2", b"|overdue|x", "ZST-4"),
        (full, b"ZST|", b"ZXX|", "ZST"),
        (alive, b"|OK|", b"|NF|", "QAK-2"),
    ):
        findings = validate(sent.replace(old, new)).findings
        assert [each.place for each in findings if each.is_error] == [place], new
