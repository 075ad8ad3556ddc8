"""The short way with the usual ORU keeps and reads exactly what the long way does."""

import base64

import pytest

from broker.errors import Refusal
from broker.formats import inputs
from broker.formats.hl7v2 import oru
from broker.formats.inputs import privacy

REPORT = b'<HAVE><facility ID="A"/></HAVE>'


def usual(document=REPORT):
    header = b"MSH|^~\\&|HIS||||20260101||ORU^R01|1|P|2.8\rOBR|1|||HAVE\r"
    return header + b"OBX|1|ED|HAVE||^TEXT^XML^Base64^%b||||||F\r" % base64.b64encode(document)


OTHERS = {
    "a patient in the report": usual(b"<HAVE><patient>Doe</patient></HAVE>"),
    "a letter": usual(b"Dear Dr Doe"),
    "a password": usual().replace(b"||ORU", b"|secret|ORU"),
    "another type": usual().replace(b"ORU^R01", b"MDM^T02"),
    "a PID after it": usual() + b"PID|1||Doe\r",
    "a PID run into the OBX": usual().replace(b"|F\r", b"|FPID|1||Doe\r"),
    "a PID run into the OBR": usual().replace(b"HAVE\r", b"HAVEPID|1||Doe\r"),
    "a second OBX": usual() + b"OBX|2|TX|NOTE||Doe\r",
}


def test_the_usual_oru_is_kept_whole_the_short_way():
    assert privacy._is_usual_oru(usual())
    assert privacy.storable(usual()) == usual()


@pytest.mark.parametrize("name", OTHERS)
def test_anything_more_is_judged_the_long_way(name, monkeypatch):
    kept = privacy.storable(OTHERS[name])
    assert kept != OTHERS[name]
    monkeypatch.setattr(privacy, "_is_usual_oru", lambda _: False)
    assert privacy.storable(OTHERS[name]) == kept


READ_ALIKE = OTHERS | {
    "the usual": usual(),
    "withdrawn": usual().replace(b"|F\r", b"|W\r"),
    "a drill": usual().replace(b"|P|", b"|T|"),
    "a fragment": usual().replace(b"2.8\r", b"2.8||more\r"),
    "Greek": usual('<HAVE><facility ID="Ω"/></HAVE>'.encode("iso8859-7")).replace(
        b"2.8\r", b"2.8||||||8859/7\r"
    ),
    "cut short": usual(REPORT[:-3]),
    "joined to another": usual().replace(b"HAVE\r", b"HAVEMSH|^~\\&|HIS\r"),
}


def outcome(data):
    try:
        return inputs.read(data)
    except Refusal as refusal:
        return type(refusal), str(refusal), refusal.code


@pytest.mark.parametrize("name", READ_ALIKE)
def test_both_ways_read_the_same(name, monkeypatch):
    short = outcome(READ_ALIKE[name])
    monkeypatch.setattr(oru, "split_usual", lambda _: None)
    assert outcome(READ_ALIKE[name]) == short
