"""The short way with the usual ORU keeps exactly what the long way keeps."""

import base64

import pytest

from broker.formats import privacy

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
