import base64

import hl7
import pytest
from hypothesis import given
from hypothesis import strategies as st

from broker.errors import ApplicationReject, Refusal
from broker.formats import inputs
from broker.formats.hl7v2 import charsets, er7
from broker.formats.hl7v2.acks import Problem
from broker.formats.hl7v2.escapes import escape, unescape
from broker.formats.hl7v2.framing import Framer, FramingFault, frame
from broker.formats.hl7v2.z08.cells import write_nm
from broker.kit.validation import validate
from tests.formats.messages import BHS, FHS, A, B, beds, rtb
from tests.support.samples import FULL_REPORT, SUBSCRIBE, message, msh, qsb

AWKWARD = st.text(
    st.sampled_from('|^~\\&#"\r\n\x0b\x1c.XFEbr0Aé漢') | st.characters(exclude_categories=["Cs"])
)


@given(AWKWARD)
def test_any_text_survives_escaping_and_back(text):
    escaped = escape(text)
    assert not set(escaped) & set("|^~&\r\n\x0b\x1c")
    parsed = er7.parse(message(msh("ACK"), f"NTE|{escaped}|end"))
    assert unescape(parsed.segments[1].raw(1)) == text


@given(st.text(st.sampled_from("|^~\\&abc \n")))
def test_python_hl7_reads_our_escapes(text):
    peer = hl7.parse(message(msh("ACK")).decode())
    assert peer.unescape(escape(text)) == text


def frames(chunks, limit=8):
    framer = Framer(limit)
    events = [event for chunk in chunks for event in framer.feed(chunk)]
    stray = sum(e.size for e in events if isinstance(e, FramingFault) and e.kind == "stray")
    rest = [e if isinstance(e, bytes) else (e.kind, e.sample) for e in events]
    return [e for e in rest if e[:1] != ("stray",)], stray


@given(st.lists(st.lists(st.sampled_from(b"\x0b\x1c\r\naaaaab")).map(bytes)))
def test_any_way_of_splitting_the_bytes_gives_the_same_frames(chunks):
    whole = b"".join(chunks)
    assert frames(chunks) == frames([whole]) == frames([bytes([b]) for b in whole])


def test_the_framer_skips_junk_forgives_a_missing_cr_and_survives_bad_frames():
    stream = b"log\n" + frame(b"a") + b"\0\x0bb\x1c\x0bcut" + frame(b"123456789") + frame(b"")
    assert frames([stream]) == (
        [b"a", b"b", ("abandoned", b"cut"), ("oversize", b"12345678"), b""],
        5,
    )


def test_an_endless_frame_holds_no_more_than_the_limit():
    framer = Framer(100)
    framer.feed(b"\x0b")
    events = [event for _ in range(50) for event in framer.feed(b"x" * 60)]
    assert (len(events), framer.buffered, framer.in_frame) == (1, 0, True)


@pytest.mark.parametrize(
    "variant",
    [
        SUBSCRIBE.replace(b"\r", b"\n"),
        SUBSCRIBE.replace(b"\r", b"\r\n\r\n"),
        b"\xef\xbb\xbf\n" + SUBSCRIBE.rstrip(),
        SUBSCRIBE.replace(b"^~\\&", b"^~\\&#"),
        SUBSCRIBE.translate(bytes.maketrans(b"|^~\\&", b"!@%$*")),
    ],
    ids=["LF", "blank lines", "BOM and no last CR", "five characters", "other delimiters"],
)
def test_variants_of_a_message_parse_alike(variant):
    assert "".join(f"{s}\r" for s in er7.parse(variant).segments).encode() == SUBSCRIBE


def test_other_delimiters_keep_their_meaning():
    parsed = er7.parse(b"MSH!@%$*?!A\rNTE!a|b^c\\d $F$ $X0A$ $P$@second")
    assert parsed.segments[1].text(1) == "a|b^c\\d ! \n ?"
    assert parsed.segments[1].text(1, 2) == "second"


@pytest.mark.parametrize(
    ("charset", "codec", "text"),
    [
        ("8859/1", "latin-1", "Hôpital"),
        ("", "utf-8", "Hôpital 漢"),
        ("", "cp1252", "Hôpital €"),
        ("8859/7", "iso8859-7", "Νοσοκομείο"),
        ("UTF-8", "utf-8", "Hôpital"),
        ("BIG-5", "big5", "會功"),  # Their second bytes are | and \.
    ],
)
def test_text_is_decoded_before_it_is_split(charset, codec, text):
    data = (msh("ACK", app=text, charset=charset) + f"\rNTE|{text}|x").encode(codec)
    assert er7.parse(data).segments[1].fields == ["NTE", text, "x"]


def test_transliteration_never_makes_a_delimiter_or_a_number():
    assert charsets.encode("Łódź \uff5c 1½", "ASCII") == b"Lodz \\F\\ 1(1/2)"


@pytest.mark.parametrize(
    ("data", "cause"),
    [
        (b"", "is empty"),
        (b"PID|1", "must start with an MSH"),
        (b"MSH|^^\\&|", "five different delimiters"),
        (message(msh("ACK", charset="EBCDIC")), "MSH-18"),
        (SUBSCRIBE * 2, "second MSH"),
        (SUBSCRIBE.replace(b"||QSB", b"||\n  QSB"), "wrapped"),
    ],
    ids=range(6),
)
def test_a_broken_message_is_rejected_with_its_cause(data, cause):
    with pytest.raises(ApplicationReject, match=cause):
        er7.parse(data)


@pytest.mark.parametrize(
    ("number", "text"),
    [(40.0, "40"), (1e-7, "0.0000001"), (-0.0, "0"), (-80.069978430999981, "-80.069978431")],
)
def test_nm_has_no_exponent_and_at_most_16_characters(number, text):
    assert write_nm(number) == text


@given(AWKWARD, st.integers(0, 400))
def test_err_8_always_fits(text, times):
    assert len(Problem(text * times, Refusal.default_code).segment.split("|")[8]) <= 250


@pytest.mark.parametrize("lead", [b"", b"junk\n", b"\xef\xbb\xbf", b"\x0b", b"\0\0\1\0", b"sent: "])
@pytest.mark.parametrize("uac", [b"", b"UAC|KERB|^^^Base64^s3cret\r", b"uac|s3cret\r"])
def test_credentials_are_redacted(lead, uac):
    redacted = er7.redact(lead + b"MSH|^~\\&|A||||2026|s3cret|QSB^Z08|1\r" + uac + b"QPD|Z08\r")
    assert b"s3cret" not in redacted
    assert b"|2026|***|QSB^Z08|1\r" in redacted


B64 = base64.b64encode(FULL_REPORT).decode()
ESCAPED = escape(FULL_REPORT.decode())
HALVES = [base64.b64encode(half).decode() for half in (FULL_REPORT[:100], FULL_REPORT[100:])]


@pytest.mark.parametrize(
    ("kind", "values"),
    [
        ("ED", [f"^text^xml^BASE64^{B64}"]),
        ("ED", [f"^TEXT^XML^Base64^{base64.encodebytes(FULL_REPORT).decode()}"]),
        ("ED", [f"^TEXT^XML^Base64^{B64[:101]}", f"^TEXT^XML^Base64^{B64[101:]}"]),
        ("ED", [f"^TEXT^XML^Base64^{half}" for half in HALVES]),
        ("ED", [f"^TEXT^XML^Hex^{FULL_REPORT.hex()}"]),
        ("ED", [f"^TEXT^XML^A^{ESCAPED}"]),
        ("TX", [ESCAPED.replace("\\X0A\\", "~")]),
        ("FT", [ESCAPED.replace("\\X0A\\", "\\.br\\")]),
        ("ST", [ESCAPED[start : start + 41] for start in range(0, len(ESCAPED), 41)]),
    ],
    ids=range(9),
)
def test_every_way_of_carrying_xml_in_an_oru(kind, values):
    obxs = [f"OBX|{n}|{kind}|HAVE||{value}||||||F" for n, value in enumerate(values, 2)]
    oru = message(msh("ORU^R01"), "OBR|1", "OBX|1|ST|NOTE||Sent by night staff", *obxs)
    assert inputs.read(oru).reports == inputs.read(FULL_REPORT).reports


@pytest.mark.parametrize(
    ("obx", "cause"),
    [
        ("OBX|1|NM|HAVE||3", "no OBX-5 holds XML"),
        ("OBX|1|ED|HAVE||^TEXT^XML^Base64^!!!!", "not valid Base64"),
        ("OBX|1|ED|HAVE||^TEXT^XML^Zip^AAAA", "OBX-5.4"),
        (f"OBX|1|ED|HAVE||^TEXT^XML^Base64^{B64}||||||W", "withdraws"),
    ],
    ids=range(4),
)
def test_an_oru_without_a_usable_report_is_refused(obx, cause):
    with pytest.raises(Refusal, match=cause):
        inputs.read(message(msh("ORU^R01"), obx))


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


async def test_a_frame_is_answered_whatever_its_parser_raises(broker, monkeypatch, caplog):
    peer = await broker.connect()
    with monkeypatch.context() as patch:
        patch.setattr(er7, "_check_whole", lambda message: 1 / 0)
        ack = await peer.ask(qsb())
    assert (ack["MSA-1"], ack["MSA-2"]) == ("AR", "1")
    assert "mllp.bug" in caplog.text
    caplog.clear()
