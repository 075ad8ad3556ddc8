"""Hexadecimal escapes, in the character set of the message."""

import pytest

from broker.formats.hl7v2 import er7
from tests.formats.messages import rtb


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
